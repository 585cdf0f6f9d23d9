//! All printing. Control characters in text from a server or an agent are escaped, so they cannot drive the terminal.

use std::{
    io::{self, IsTerminal, Write},
    path::Path,
};

use comfy_table::{ColumnConstraint, ContentArrangement, Table, presets::NOTHING};
use pinion_schemas::json::{Json, Kind};
use serde::{Serialize, Serializer};
use terminal_size::{Width, terminal_size_of};

use crate::atomic_file::AtomicFile;

/// Escapes control characters and bidirectional overrides, except those in `keep`.
pub fn plain(text: &str, keep: &[char]) -> String {
    let is_safe = |c: char| {
        keep.contains(&c) || !(c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'))
    };
    text.chars().map(|c| if is_safe(c) { c.to_string() } else { format!("\\u{:04x}", u32::from(c)) }).collect()
}

pub fn say(text: &str) {
    check(writeln!(io::stdout(), "{}", plain(text, &['\n'])));
}

/// Exits if a write failed: quietly if the reader has closed the pipe, as `head` does.
fn check(written: io::Result<()>) {
    match written {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(141),
        Err(error) => {
            note(&format!("error: cannot write the output: {error}"));
            std::process::exit(1);
        }
    }
}

/// Writes a document to `path` or to standard output. It is escaped only when it goes to a terminal.
pub fn data(text: &str, path: Option<&Path>) -> anyhow::Result<()> {
    let end = if text.ends_with('\n') { "" } else { "\n" };
    match path {
        Some(path) => {
            let partial = AtomicFile::beside(path)?;
            write!(partial.reopen()?, "{text}{end}")?;
            return partial.finish();
        }
        None if io::stdout().is_terminal() => say(text.trim_end()),
        None => check(write!(io::stdout(), "{text}{end}")),
    }
    Ok(())
}

/// One line on standard error, so that it stays out of pipes.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", plain(text, &[]));
}

pub fn json(value: &impl Serialize) {
    say(&serde_json::to_string_pretty(value).unwrap_or_default());
}

/// For what may hold users' JSON. It is spaced as any other value, and its numbers and its order of keys stay.
pub struct Spaced(pub Json);

impl Serialize for Spaced {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut children = Vec::new();
        self.0.for_each_child(|name, child| children.push((name.to_owned(), Self(child))));
        match self.0.kind() {
            Kind::Object => out.collect_map(children),
            Kind::Array => out.collect_seq(children.into_iter().map(|(_, child)| child)),
            _ => self.0.serialize(out),
        }
    }
}

impl Spaced {
    pub fn on_one_line(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

pub fn table<const COLUMNS: usize>(
    header: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> String {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| plain(&cell, &[]))).collect();
    fitted(header, &rows, terminal_size_of(io::stdout()).map(|(Width(width), _)| width))
}

/// Fits a table to `width`. Cells wrap only between words, so that ids stay whole and can be copied. If the table is
/// still too wide, each row is printed as a list.
fn fitted<const COLUMNS: usize>(header: [&str; COLUMNS], rows: &[[String; COLUMNS]], width: Option<u16>) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(header).add_rows(rows);
    if let Some(width) = width {
        table.set_content_arrangement(ContentArrangement::Dynamic).set_width(width);
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        let words = rows.iter().flat_map(|row| row[index].split(' ')).chain([header[index]]);
        let least = words.map(|word| word.chars().count().min(1_000) as u16).max().unwrap_or_default() + 2;
        column.set_padding((0, 2)).set_constraint(ColumnConstraint::LowerBoundary(comfy_table::Width::Fixed(least)));
    }
    let text = table.trim_fmt();
    if width.is_none_or(|width| text.lines().all(|line| line.chars().count() <= width.into())) {
        return text;
    }
    let indent = header.iter().map(|name| name.len()).max().unwrap_or_default();
    let listed = |row: &[String; COLUMNS]| {
        let cells = header.iter().zip(row).filter(|(_, cell)| !cell.is_empty());
        cells.map(|(name, cell)| format!("{name:<indent$}  {cell}")).collect::<Vec<_>>().join("\n")
    };
    rows.iter().map(listed).collect::<Vec<_>>().join("\n\n")
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_become_text_and_json_stays_json() {
        assert_eq!(plain("a\u{1b}[2J\u{9b}\u{202e}é\n", &['\n']), "a\\u001b[2J\\u009b\\u202eé\n");
        let value = serde_json::json!("\u{9b}\u{7f}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&plain(&value.to_string(), &[])).unwrap(), value);
    }

    #[test]
    fn a_table_fits_any_terminal_and_keeps_its_ids_whole() {
        let row = ["1a2997ab05400000f4adf782", "2026-12-21T17:16:06Z", "it was too slow today"].map(str::to_owned);
        let at = |width| fitted(["RUN", "AT", "WHY"], std::slice::from_ref(&row), width);
        for width in [30, 45, 60, 100] {
            let text = at(Some(width));
            assert!(
                text.lines().all(|line| line.len() <= width.into()) && text.contains(&row[0]) && text.contains(&row[1]),
                "{text}"
            );
        }
        assert_eq!((at(None).lines().count(), at(Some(60)).starts_with("RUN     ")), (2, true));
    }
}
