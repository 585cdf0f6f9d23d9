//! What a load is asked to do, from flags, from a file, or from both.

use std::{collections::BTreeMap, marker::PhantomData, str::FromStr, time::Duration};

use clap::{Args, value_parser};
use pinion_loadtest::{Limits, MOST_PINS, Plan, Play, Rate, Verdict, Via};
use pinion_schemas::{Error, MetricName, Reference, Version};
use serde::{Deserialize, Deserializer, de};

use crate::units::{Fraction, Millis};

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const MOST_CONNECTIONS: u16 = 10_000;
const MOST_BATCH: u16 = 1_000;
const MOST_TURNS: u16 = 1_000;

/// A value that a file spells as a flag does, with or without quotes.
#[derive(Clone)]
pub struct Spelled<T>(pub T);

impl<T: FromStr<Err = String>> FromStr for Spelled<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self)
    }
}

impl<'de, T: FromStr<Err = String>> Deserialize<'de> for Spelled<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        value.as_str().map_or_else(|| value.to_string().parse(), |text| text.trim().parse()).map_err(de::Error::custom)
    }
}

/// Reads one value alone as a list of it.
fn one_or_more<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    struct Visitor<T>(PhantomData<T>);
    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Visitor<T> {
        type Value = Vec<T>;

        fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
            formatter.write_str("a name, or a list of them")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
            text.split(',').map(|each| T::deserialize(de::value::StrDeserializer::new(each.trim()))).collect()
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(de::value::SeqAccessDeserializer::new(list))
        }
    }
    deserializer.deserialize_any(Visitor(PhantomData))
}

/// A time that may be none at all.
#[derive(Clone, Copy)]
pub struct Wait(pub Duration);

impl FromStr for Wait {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(Duration::ZERO) => Ok(Self(Duration::ZERO)),
            _ => text.parse().map(|Millis(millis)| Self(Duration::from_millis(millis))),
        }
    }
}

#[derive(Clone, Copy)]
struct Mean(f64);

impl FromStr for Mean {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mean = text.trim().parse().ok().filter(|mean| (0.0..=1e12).contains(mean));
        mean.map(Self).ok_or_else(|| "expected a mean from 0 to 1e12".to_owned())
    }
}

#[derive(Args, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Scenario {
    /// Each AGENT, AGENT@CHANNEL, AGENT@VERSION or AGENT@latest; they take turns
    #[arg(value_name = "AGENT", required_unless_present = "scenario")]
    #[serde(alias = "agent", deserialize_with = "one_or_more")]
    agents: Vec<Reference>,
    /// How runs start: pins, invoke or proxy [default: pins]
    #[arg(long, value_name = "WAY")]
    via: Option<Spelled<Via>>,
    /// Runs a second, on schedule, or a ramp such as 100..2000; latency then counts the wait behind earlier ones [default: flat out]
    #[arg(long)]
    rate: Option<Spelled<Rate>>,
    /// [default: 10s, unless --pins is given]
    #[arg(long, value_name = "TIME")]
    duration: Option<Spelled<Millis>>,
    /// Stop after this many runs
    #[arg(long, value_parser = value_parser!(u64).range(1..=MOST_PINS))]
    pins: Option<u64>,
    /// Requests under way at once, spread over the nodes in --url [default: 64]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(MOST_CONNECTIONS)))]
    connections: Option<u16>,
    /// Pins in each request [default: 1]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(MOST_BATCH)))]
    batch: Option<u16>,
    /// Give each conversation one of this many routing keys [default: none]
    #[arg(long, value_name = "N")]
    users: Option<u32>,
    /// How much more often the busiest users come: 0 is evenly, and 1 is Zipf's law [default: 1]
    #[arg(long, value_name = "POWER")]
    skew: Option<f64>,
    /// Runs in each conversation, as one session [default: 1]
    #[arg(long, value_name = "N")]
    turns: Option<u16>,
    /// Decides the users and the played outcomes [default: a new one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Check only the pins of this last stretch, for a load that outlasts the server's retention [default: all]
    #[arg(long, value_name = "TIME")]
    reread: Option<Spelled<Millis>>,

    /// With --via invoke or proxy: answer at each version's own endpoint, which must be on loopback
    #[arg(long, help_heading = "Playing the agent")]
    serve: bool,
    /// This share of its runs fail; these five may be repeated
    #[arg(long, value_name = "[VERSION=]SHARE", value_parser = by_version::<Fraction>, help_heading = "Playing the agent")]
    #[serde(skip)]
    fail: Vec<(Option<Version>, Fraction)>,
    /// Each run takes this long
    #[arg(long, value_name = "[VERSION=]TIME", value_parser = by_version::<Wait>, help_heading = "Playing the agent")]
    #[serde(skip)]
    delay: Vec<(Option<Version>, Wait)>,
    /// Each run reports this, such as tokens, cost or score, scattered around its mean
    #[arg(long, value_name = "NAME=[VERSION=]MEAN", value_parser = metric, help_heading = "Playing the agent")]
    #[serde(skip)]
    metric: Vec<(MetricName, (Option<Version>, Mean))>,
    /// Until this long into the load, a version acts as the others do
    #[arg(long, value_name = "[VERSION=]TIME", value_parser = by_version::<Wait>, help_heading = "Playing the agent")]
    #[serde(skip)]
    harm_after: Vec<(Option<Version>, Wait)>,
    /// Before this turn, a version acts as the others do
    #[arg(long, value_name = "[VERSION=]N", value_parser = by_version::<u16>, help_heading = "Playing the agent")]
    #[serde(skip)]
    harm_from_turn: Vec<(Option<Version>, u16)>,
    /// By version, or `default`.
    #[arg(skip)]
    play: BTreeMap<String, Option<Part>>,
    #[arg(skip)]
    pub steps: Vec<WrittenStep>,

    /// How the rollouts must end, in order: promoted or rolled-back; the load then stops 2 s after the last
    #[arg(long, value_name = "VERDICT", value_delimiter = ',', help_heading = "Limits")]
    #[serde(deserialize_with = "one_or_more")]
    expect: Vec<Spelled<Verdict>>,
    /// 99% of requests must be answered within this
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    max_p99: Option<Spelled<Millis>>,
    /// The share of runs that may fail or go unanswered [default: any may fail, and none go unanswered]
    #[arg(long, value_name = "SHARE", help_heading = "Limits")]
    max_errors: Option<Spelled<Fraction>>,
    /// How many runs may go to versions that end withdrawn, or still a canary
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_exposed: Option<u64>,
    /// The most chance that a sound server fails the check of the split [default: 0.01%]
    #[arg(long, value_name = "SHARE", help_heading = "Limits")]
    false_alarm: Option<Spelled<Fraction>>,
}

/// How one version acts.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Part {
    fail: Option<Spelled<Fraction>>,
    delay: Option<Spelled<Wait>>,
    metrics: BTreeMap<MetricName, Spelled<Mean>>,
    harm_after: Option<Spelled<Wait>>,
    harm_from_turn: Option<u16>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenStep {
    pub at: Option<Spelled<Wait>>,
    pub after: Option<Spelled<Verdict>>,
    #[serde(rename = "do")]
    pub command: String,
}

fn metric(text: &str) -> Result<(MetricName, (Option<Version>, Mean)), String> {
    let (name, rest) = text.split_once('=').ok_or("expected NAME=MEAN, such as tokens=800 or tokens=2.0.0=1600")?;
    Ok((name.trim().parse()?, by_version(rest)?))
}

fn by_version<T: FromStr<Err: ToString>>(text: &str) -> Result<(Option<Version>, T), String> {
    let (version, value) = text.split_once('=').map_or((None, text), |(version, value)| (Some(version), value));
    Ok((version.map(str::parse).transpose()?, value.parse().map_err(|error: T::Err| error.to_string())?))
}

fn within(field: &str, value: Option<u16>, most: u16) -> Result<Option<u16>, Error> {
    match value {
        Some(value) if !(1..=most).contains(&value) => Err(Error::invalid(field, format!("expected 1 to {most}"))),
        value => Ok(value),
    }
}

impl Scenario {
    /// These flags, and from the file whatever they leave out.
    pub fn over(self, file: Self) -> Self {
        macro_rules! either {
            ($($field:ident),*) => { Self { $($field: self.$field.or(file.$field),)* ..self } };
        }
        let mut both = either!(
            via,
            rate,
            duration,
            pins,
            connections,
            batch,
            users,
            skew,
            turns,
            seed,
            reread,
            max_p99,
            max_errors,
            max_exposed,
            false_alarm
        );
        (both.serve, both.play, both.steps) = (both.serve || file.serve, file.play, file.steps);
        if both.agents.is_empty() {
            both.agents = file.agents;
        }
        if both.expect.is_empty() {
            both.expect = file.expect;
        }
        both
    }

    fn play(&mut self) -> Result<Option<Play>, Error> {
        let (mut play, mut is_played) = (Play::default(), self.serve || !self.play.is_empty());
        for (name, part) in std::mem::take(&mut self.play) {
            let named = (name != "default").then(|| name.trim_start_matches('v').parse::<Version>()).transpose();
            let version =
                named.map_err(|why| Error::invalid(&format!("play.{name}"), format!("{why}, or \"default\"")))?;
            let Part { fail, delay, metrics, harm_after, harm_from_turn } = part.unwrap_or_default();
            if version.is_some() && fail.is_none() && delay.is_none() && metrics.is_empty() {
                return Err(Error::invalid(
                    &format!("play.{name}"),
                    "give it `fail`, `delay` or `metrics`, or leave it out",
                ));
            }
            play.failure_rates.extend(fail.map(|share| (version.clone(), share.0.0)));
            play.delays.extend(delay.map(|time| (version.clone(), time.0.0)));
            play.harm_after.extend(harm_after.map(|time| (version.clone(), time.0.0)));
            play.harm_from_turn.extend(harm_from_turn.map(|turn| (version.clone(), turn)));
            metrics
                .into_iter()
                .for_each(|(name, mean)| play.metrics.entry(name).or_default().push((version.clone(), mean.0.0)));
        }
        is_played |= !(self.fail.is_empty() && self.delay.is_empty() && self.metric.is_empty());
        is_played |= !(self.harm_after.is_empty() && self.harm_from_turn.is_empty());
        play.failure_rates.extend(self.fail.drain(..).map(|(version, share)| (version, share.0)));
        play.delays.extend(self.delay.drain(..).map(|(version, time)| (version, time.0)));
        play.harm_after.extend(self.harm_after.drain(..).map(|(version, time)| (version, time.0)));
        play.harm_from_turn.append(&mut self.harm_from_turn);
        for (name, (version, mean)) in self.metric.drain(..) {
            play.metrics.entry(name).or_default().push((version, mean.0));
        }
        Ok(is_played.then_some(play))
    }

    /// Without its steps.
    pub fn plan(mut self) -> Result<Plan, Error> {
        let (play, via) = (self.play()?, self.via.map_or(Via::Pins, |via| via.0));
        if self.serve && via == Via::Pins {
            return Err(Error::invalid("serve", "pins call no agent; set `via` to invoke or proxy"));
        } else if !self.serve && via != Via::Pins && play.is_some() {
            return Err(Error::invalid("serve", "set it, or the real agents answer and nothing is played"));
        } else if self.skew.is_some() && self.users.is_none() {
            return Err(Error::invalid("skew", "it needs `users`"));
        } else if self.pins.is_some_and(|pins| !(1..=MOST_PINS).contains(&pins)) {
            return Err(Error::invalid("pins", format!("expected 1 to {MOST_PINS}")));
        }
        let (time, usual) = (|time: Spelled<Millis>| Duration::from_millis(time.0.0), Plan::new(self.agents));
        Ok(Plan {
            via,
            play,
            rate: self.rate.map(|rate| rate.0),
            duration: self.duration.map(time).or(self.pins.is_none().then_some(DEFAULT_DURATION)),
            pins: self.pins,
            connections: within("connections", self.connections, MOST_CONNECTIONS)?
                .map_or(usual.connections, usize::from),
            batch: within("batch", self.batch, MOST_BATCH)?.map_or(usual.batch, usize::from),
            users: self.users,
            skew: self.skew.unwrap_or(usual.skew),
            turns: within("turns", self.turns, MOST_TURNS)?.unwrap_or(usual.turns),
            seed: self.seed.unwrap_or(usual.seed),
            reread: self.reread.map(time),
            limits: Limits {
                expect: self.expect.into_iter().map(|verdict| verdict.0).collect(),
                p99: self.max_p99.map(time),
                errors: self.max_errors.map(|share| share.0.0),
                exposed: self.max_exposed,
                false_alarm: self.false_alarm.map_or(usual.limits.false_alarm, |share| share.0.0),
            },
            ..usual
        })
    }
}
