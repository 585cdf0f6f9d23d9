//! What text picks up when it is copied from a chat, a web page or an editor's settings. Lines keep their numbers.

/// Spaces that are not ASCII's, with their names.
const ODD_SPACES: [(char, &str); 6] = [
    ('\u{a0}', "a no-break space"),
    ('\u{202f}', "a narrow no-break space"),
    ('\u{2007}', "a figure space"),
    ('\u{2009}', "a thin space"),
    ('\u{3000}', "an ideographic space"),
    ('\u{200b}', "a zero-width space"),
];

/// Takes off a Markdown fence that is around the whole text.
pub(super) fn unfenced(text: String) -> String {
    let is_fence = |line: &str| line.starts_with("```") || line.starts_with("~~~");
    let inside = text.trim().split_once('\n').and_then(|(first, rest)| {
        let (inside, last) = rest.rsplit_once('\n')?;
        (is_fence(first) && is_fence(last.trim())).then_some(inside)
    });
    let lines_before = text[..text.len() - text.trim_start().len()].matches('\n').count() + 1;
    inside.map(|inside| format!("{}{inside}\n", "\n".repeat(lines_before))).unwrap_or(text)
}

/// Turns the comments and odd spaces between JSON's values into plain spaces. A comment that never ends is left.
pub(super) fn plain_json(text: &str) -> String {
    let (mut plain, mut rest, mut is_in_string) = (String::with_capacity(text.len()), text, false);
    while let Some(next) = rest.chars().next() {
        let blank = match next {
            _ if is_in_string => None,
            '/' if rest.starts_with("//") => Some(rest.find('\n').unwrap_or(rest.len())),
            '/' if rest.starts_with("/*") => match rest[2..].find("*/") {
                Some(end) => Some(end + 4),
                None => return plain + rest,
            },
            _ => ODD_SPACES.iter().any(|(odd, _)| *odd == next).then(|| next.len_utf8()),
        };
        let escaped = rest[next.len_utf8()..].chars().next().filter(|_| is_in_string && next == '\\');
        let (taken, after) = rest.split_at(blank.unwrap_or(next.len_utf8() + escaped.map_or(0, char::len_utf8)));
        match blank {
            Some(_) => plain.extend(taken.chars().map(|each| if each == '\n' { each } else { ' ' })),
            None => plain += taken,
        }
        (rest, is_in_string) = (after, is_in_string != (next == '"'));
    }
    plain
}

/// What to add to an error, if the text has something that may well be its cause and is hard to see.
pub(super) fn suspect(text: &str) -> String {
    let found = text.lines().zip(1..).find_map(|(line, number)| {
        let odd = ODD_SPACES.iter().find(|(odd, _)| line.contains(*odd) && !line.trim_start().starts_with('#'));
        let odd = odd.map(|(odd, name)| format!("{name} (U+{:04X}); type a plain space there", u32::from(*odd)));
        let fence = || line.starts_with("```").then(|| "a Markdown fence; keep only what is inside it".to_owned());
        let is_bare = || line.split_once(": ${").is_some_and(|(before, _)| before.contains('{'));
        let variable = || is_bare().then(|| "a variable inside braces; put it in quotes".to_owned());
        Some(format!(" (line {number} has {})", odd.or_else(fence).or_else(variable)?))
    });
    found.unwrap_or_default()
}
