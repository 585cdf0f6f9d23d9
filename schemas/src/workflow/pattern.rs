//! The regular expressions of conditions, and what matching one may cost.

use regex_lite::{Regex, RegexBuilder};

use crate::limits;

/// What format 1 lets a pattern compile to.
const SMALL_BYTES: usize = 1 << 14;
/// Enough for any pattern of [`limits::EXPRESSION_BYTES`] that has no counted repeat.
const LARGE_BYTES: usize = 1 << 17;

const WORK_OF_STEP: usize = 4;

#[derive(Debug, Clone)]
pub struct Pattern {
    regex: Regex,
    /// It compiles to more than format 1 allows.
    pub is_large: bool,
    /// The most steps that matching can take for each byte of text.
    width: usize,
    groups: usize,
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        let build = |most| RegexBuilder::new(text).size_limit(most).build();
        let (regex, is_large) = match build(SMALL_BYTES) {
            Ok(regex) => (regex, false),
            Err(_) => (build(LARGE_BYTES).map_err(|error| explain(&error))?, true),
        };
        Ok(Self { regex, is_large, width: width_of(text), groups: text.matches('(').count() })
    }

    pub fn is_match(&self, text: &str) -> bool {
        // A `Regex` keeps the tables that a match needed, which can take megabytes. A clone has its own.
        self.regex.clone().is_match(text)
    }

    /// The most work that matching so many bytes can be; see [`limits::WORK_PER_ENTRY`].
    pub fn work(&self, bytes: usize) -> usize {
        (bytes + self.groups).saturating_mul(self.width * WORK_OF_STEP)
    }

    /// Roughly what it has compiled to.
    pub fn bytes(&self) -> usize {
        self.width * 48
    }
}

fn explain(error: &regex_lite::Error) -> String {
    match error.to_string() {
        why if why.contains("size limit") => {
            format!("with its counted repeats written out, it is over {} characters long", limits::EXPRESSION_BYTES)
        }
        why => why,
    }
}

/// The pattern's length with each counted repeat written out. It is counted here and not asked of the library, because
/// replicas of different releases must agree on it. A rough count will do, as long as it is not far too low.
fn width_of(pattern: &str) -> usize {
    const MOST: usize = LARGE_BYTES / 16;
    // With the flag `x`, comments and spaces would mislead the count.
    if pattern.split("(?").skip(1).any(|rest| rest.chars().take_while(|c| !":)<".contains(*c)).any(|flag| flag == 'x'))
    {
        return MOST;
    }
    // The widths so far of the groups that are open, of the innermost, and of its last item.
    let (mut outer, mut width, mut last) = (Vec::new(), 0, 0);
    let mut chars = pattern.chars();
    while let Some(next) = chars.next() {
        match next {
            '(' => outer.push(std::mem::take(&mut width)),
            ')' => (last, width) = (width + 1, width + 1 + outer.pop().unwrap_or(0)),
            '{' => {
                let counts: String = chars.by_ref().take_while(|c| *c != '}').collect();
                let most = counts.split(',').filter_map(|count| count.trim().parse::<usize>().ok()).max();
                last *= most.unwrap_or(1).clamp(1, MOST);
                width += last;
            }
            // They add a step, and leave `last` for a count that may follow.
            '*' | '+' | '?' => (width, last) = (width + 1, last.max(1)),
            _ => {
                let rest = chars.as_str().len();
                match next {
                    '\\' => drop(chars.next()),
                    '[' => skip_class(&mut chars),
                    _ => {}
                }
                // A class's ranges are tried one by one, but each quickly.
                last = 1 + (rest - chars.as_str().len()) / 16;
                width += last;
            }
        }
        (width, last) = (width.min(MOST), last.min(MOST));
    }
    (width + outer.iter().sum::<usize>()).clamp(1, MOST)
}

fn skip_class(chars: &mut std::str::Chars) {
    while chars.find(|c| matches!(c, ']' | '\\')) == Some('\\') {
        chars.next();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_width_counts_repeats_written_out() {
        let widths = [
            ("refund", 6),
            ("[a-z]{300}!", 302),
            (r"\d{3}-\d{2}", 8),
            ("(ab{2,5}){10}", 88),
            (r"[{]\{9\}", 4),
            ("(?x)#[\na{400}", 8_192),
        ];
        for (pattern, width) in widths {
            assert_eq!(width_of(pattern), width, "{pattern}");
        }
    }

    #[test]
    fn any_pattern_of_the_documented_length_compiles_unless_it_counts() {
        for piece in ["a", ".", "a?", "a*", "a|", "(a)", "()", r"\w", r"\W+", "[^a]", "(?i:k)", "é", "|", "$"] {
            let pattern = piece.repeat(limits::EXPRESSION_BYTES / piece.len());
            assert!(Pattern::new(&pattern).is_ok(), "{piece}");
        }
        assert!(Pattern::new("(a{100}){100}").unwrap_err().contains("repeats written out"));
    }

    /// Replicas refuse a workflow by these sizes, so a new version of the library must not move them.
    #[test]
    fn the_sizes_stay_where_they_are() {
        const SMALL: usize = 508;
        const LARGE: usize = 4_092;
        let is_large = |count: usize| Pattern::new(&format!("a{{{count}}}")).map(|pattern| pattern.is_large).ok();
        assert_eq!([SMALL, SMALL + 1, LARGE, LARGE + 1].map(is_large), [Some(false), Some(true), Some(true), None]);
    }
}
