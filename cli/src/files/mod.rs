//! Reads the files that users give to commands, in any of the supported formats and encodings.

mod desired;
mod document;
mod pasted;
mod spelling;
mod text;

use std::path::Path;

use anyhow::{Result, anyhow};
use pinion_schemas::json::Json;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

pub use self::{
    desired::{desired, desired_schema, name_manifest},
    document::Document,
    spelling::respell_workflow,
    text::{lines, open, text},
};

/// A file of one document, in JSON, YAML or TOML.
pub fn read<T: DeserializeOwned + JsonSchema>(path: &Path) -> Result<T> {
    Document::only(path)?.typed()
}

/// Like [`read`], and then runs `check`. Its error is reported with the file and line of the field at fault.
pub fn read_checked<T: DeserializeOwned + JsonSchema>(
    path: &Path,
    check: impl Fn(&T) -> Result<(), pinion_schemas::Error>,
) -> Result<T> {
    let mut document = Document::only(path)?;
    let value = document.typed()?;
    check(&value).map_err(|error| document.locate_error(&error)).map(|()| value)
}

/// Reads an argument that is JSON itself, or `@FILE`, or `-`.
pub fn json_argument(argument: &str) -> Result<Json> {
    match argument.strip_prefix('@').or((argument == "-").then_some("-")) {
        Some(path) => Ok(Document::only(Path::new(path))?.into_json()),
        None => Json::read(argument.to_owned().into()).map_err(|error| {
            anyhow!("the input is not JSON ({error}); write it as '{{\"text\": \"hello\"}}', or give @FILE")
        }),
    }
}
