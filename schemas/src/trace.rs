//! W3C Trace Context, level 2. A malformed header never fails a request: it is ignored.

use serde::{Deserialize, Serialize};

const SAMPLED: u8 = 0x01;
/// The trace id's last seven bytes are random.
const RANDOM: u8 = 0x02;
const MEMBERS: usize = 32;
const SPACE: [char; 2] = [' ', '\t'];

/// A caller's place in a trace, as it is stored with a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TraceContext {
    trace_id: u128,
    /// Absent when the trace began here.
    parent_id: Option<u64>,
    flags: u8,
    /// The members of `tracestate`, joined by commas.
    state: String,
}

impl TraceContext {
    /// A new trace, which is not sampled.
    pub fn begin(random: u128) -> Self {
        Self { trace_id: random.max(1), parent_id: None, flags: RANDOM, state: String::new() }
    }

    /// Takes every value of each header, in order.
    pub fn read(traceparent: &[&str], tracestate: &[&str]) -> Option<Self> {
        let [only] = traceparent else { return None };
        let mut fields = only.trim_matches(SPACE).splitn(5, '-');
        let mut hex = |digits: usize| {
            let field = fields.next().filter(|field| field.len() == digits)?;
            field
                .bytes()
                .all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
                .then(|| u128::from_str_radix(field, 16).ok())?
        };
        let (version, trace_id, parent_id, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        // Only a later version may have more fields.
        if version == 0xff || trace_id == 0 || parent_id == 0 || (version == 0 && fields.next().is_some()) {
            return None;
        }
        let (flags, state) = (flags as u8 & (SAMPLED | RANDOM), read_state(tracestate).unwrap_or_default());
        Some(Self { trace_id, parent_id: Some(parent_id as u64), flags, state })
    }

    /// The header for one outbound call, whose span id is made from `random`.
    pub fn traceparent(&self, random: u64) -> String {
        format!("00-{:032x}-{:016x}-{:02x}", self.trace_id, random.max(1), self.flags)
    }

    pub fn tracestate(&self) -> Option<&str> {
        Some(self.state.as_str()).filter(|state| !state.is_empty())
    }
}

/// One bad member, or too many, voids the whole list. Of a repeated key, the first counts.
fn read_state(headers: &[&str]) -> Option<String> {
    let members = headers.iter().flat_map(|header| header.split(',')).map(|member| member.trim_matches(SPACE));
    let mut kept: Vec<(&str, &str)> = Vec::new();
    for (index, member) in members.filter(|member| !member.is_empty()).enumerate() {
        let (key, value) = member.split_once('=')?;
        let is_plain = |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit();
        let is_key = key.len() <= 256
            && is_plain(key.bytes().next()?)
            && key.bytes().all(|b| is_plain(b) || b"_-*/@".contains(&b));
        let is_value = (1..=256).contains(&value.len()) && value.bytes().all(|b| matches!(b, b' '..=b'~') && b != b'=');
        if index == MEMBERS || !is_key || !is_value {
            return None;
        }
        if kept.iter().all(|(earlier, _)| *earlier != key) {
            kept.push((key, member));
        }
    }
    Some(kept.into_iter().map(|(_, member)| member).collect::<Vec<_>>().join(","))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const IDS: &str = "0af7651916cd43dd8448eb211c80319c-00000000000000b7";

    fn passed_on(header: &str) -> Option<String> {
        TraceContext::read(&[header], &[]).map(|context| context.traceparent(0xb7))
    }

    #[test]
    fn traceparent_is_read_strictly() {
        for (version, rest, flags) in [
            ("00", "01", "01"),
            ("00", "03", "03"),
            ("00", "fe", "02"),
            ("cc", "01", "01"),
            ("cc", "01-more-to-come", "01"),
        ] {
            assert_eq!(
                passed_on(&format!(" \t{version}-{IDS}-{rest}\t ")),
                Some(format!("00-{IDS}-{flags}")),
                "{version} {rest}"
            );
        }
        let (trace, parent) = IDS.split_once('-').unwrap();
        for bad in [
            format!("ff-{IDS}-01"),
            format!("0-{IDS}-01"),
            format!("000-{IDS}-01"),
            format!("00-{IDS}-1"),
            format!("00-{IDS}-001"),
            format!("00-{IDS}-+1"),
            format!("00-{IDS}-01-"),
            format!("cc-{IDS}-01.more"),
            format!("00-{}-01", IDS.to_uppercase()),
            format!("00-{}-{parent}-01", &trace[1..]),
            format!("00-{trace}-{parent}0-01"),
            format!("00-{}-{parent}-01", "0".repeat(32)),
            format!("00-{trace}-{}-01", "0".repeat(16)),
            String::new(),
        ] {
            assert_eq!(passed_on(&bad), None, "{bad}");
        }
        let good = format!("00-{IDS}-01");
        assert_eq!(TraceContext::read(&[&good, &good], &[]), None);
        assert_eq!(TraceContext::read(&[], &["a=1"]), None);
    }

    #[test]
    fn tracestate_is_kept_whole_or_not_at_all() {
        let state = |headers: &[&str]| {
            TraceContext::read(&[&format!("00-{IDS}-01")], headers).unwrap().tracestate().map(str::to_owned)
        };
        assert_eq!(state(&["a=1 \t, ,b@c/d= 2", "", "a=3,0_*-=~"]).as_deref(), Some("a=1,b@c/d= 2,0_*-=~"));
        let members = |count| (0..count).map(|n| format!("k{n}=v")).collect::<Vec<_>>().join(",");
        let (longest, too_long) = ("x".repeat(256), "x".repeat(257));
        for good in [members(32), format!("{longest}={longest}")] {
            assert_eq!(state(&[&good]), Some(good));
        }
        for bad in [
            &members(32),
            &format!("{too_long}=1"),
            &format!("a={too_long}"),
            "A=1",
            "@a=1",
            "a.b=1",
            "a =1",
            "a=",
            "=1",
            "a",
            "a=b=c",
            "a=é",
        ] {
            assert_eq!(state(&["fine=1", bad]), None, "{bad}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

        #[test]
        fn what_is_passed_on_reads_back_the_same(parent in "0[01f]-[01]{32}-[0-9a-f]{16}-[0-9a-f]{2}(-\\PC{0,3})?", state in "[ab=, \t@é]{0,12}") {
            if let Some(first) = TraceContext::read(&[&parent], &[&state]) {
                let header = first.traceparent(first.parent_id.unwrap());
                prop_assert_eq!(TraceContext::read(&[&header], first.tracestate().as_slice()), Some(first.clone()));
            }
        }
    }
}
