//! The one reader of files that a person hands us.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use pinion_schemas::{json, limits};
use serde_json::Value;

pub fn open(path: &Path) -> Result<Box<dyn Read>> {
    Ok(match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?),
    })
}

/// For a file of any length, in UTF-8, or in UTF-16 with its mark.
pub fn lines(source: Box<dyn Read>) -> impl Iterator<Item = Result<String, String>> {
    let mut reader = BufReader::new(encoding_rs_io::DecodeReaderBytes::new(source));
    std::iter::from_fn(move || {
        let mut line = String::new();
        let length =
            (&mut reader).take(limits::BODY_BYTES as u64).read_line(&mut line).map_err(|error| error.to_string());
        length.map(|length| (length > 0).then_some(line)).transpose()
    })
}

/// A file that takes its place only once it is whole.
pub struct Partial<'a>(tempfile::NamedTempFile, &'a Path);

impl<'a> Partial<'a> {
    pub fn beside(path: &'a Path) -> Result<Self> {
        Ok(Self(
            tempfile::NamedTempFile::new_in(folder_of(path))
                .with_context(|| format!("cannot write {}", path.display()))?,
            path,
        ))
    }

    pub fn reopen(&self) -> Result<File> {
        Ok(self.0.reopen()?)
    }

    pub fn finish(self) -> Result<()> {
        let Self(file, path) = self;
        let stored = file.as_file().sync_all().and_then(|()| file.persist(path).map_err(|failed| failed.error));
        stored
            .and_then(|_| pinion_raft::sync_directory(folder_of(path)))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn read<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    json::from_value("", &json(path)?).with_context(|| path.display().to_string())
}

/// Reads text in UTF-8 or UTF-16, with or without a byte-order mark. `-` is standard input.
pub fn text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let source = open(path)?;
    // UTF-16 takes twice the room of what is sent.
    let most = 2 * limits::BODY_BYTES;
    source.take(most as u64 + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() > most {
        bail!("{} is larger than the {} bytes that a request may have", path.display(), limits::BODY_BYTES);
    }
    decode(&bytes).map_err(|why| anyhow!("{}: {why}", path.display()))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // Every format that we read starts with an ASCII character, so a zero beside it gives UTF-16 away.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_damaged || text.contains('\0') {
        let line = text.split(['\u{fffd}', '\0']).next().unwrap_or_default().matches('\n').count() + 1;
        return Err(format!(
            "line {line} is not valid {}, and a code page cannot be guessed; save the file as UTF-8",
            encoding.name()
        ));
    }
    // Old Macs end a line with CR alone, and DOS ends a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n"))
}

pub fn json(path: &Path) -> Result<Value> {
    json::parse_value(text(path)?.as_bytes()).with_context(|| path.display().to_string())
}

/// Reads an argument that is JSON itself, or `@FILE`, or `-`.
pub fn json_argument(argument: &str) -> Result<Value> {
    match argument.strip_prefix('@').or((argument == "-").then_some("-")) {
        Some(path) => json(Path::new(path)),
        None => json::parse_value(argument.as_bytes()).map_err(|error| {
            anyhow!("the input is not JSON ({error}); write it as '{{\"text\": \"hello\"}}', or give @FILE")
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_way_of_saving_reads_the_same() {
        let clean = "{\"persona\":\n\"Zoë\"}\n";
        let windows = clean.replace('\n', "\r\n");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for saved in [
            format!("\u{feff}{windows}").into_bytes(),
            utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            format!("{}\u{1a}", clean.replace('\n', "\r")).into_bytes(),
        ] {
            assert_eq!(decode(&saved).as_deref(), Ok(clean));
        }
    }

    #[test]
    fn a_code_page_is_refused_by_line() {
        assert!(decode(b"{\n\"Zo\xeb\"}").unwrap_err().starts_with("line 2 is not valid UTF-8"));
    }
}
