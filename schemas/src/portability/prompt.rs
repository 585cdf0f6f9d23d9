//! Prompt templates, and references to them.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{Error, Version, agent::Manifest, error::quoted, json::Json, limits};

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Template {
    template_id: String,
    pub version: Version,
    #[serde(alias = "template", alias = "body")]
    text: String,
    #[serde(default)]
    variables: Vec<Variable>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Variable {
    name: String,
    #[serde(default)]
    required: bool,
    source: Option<String>,
    extract_path: Option<String>,
    default_value: Option<Value>,
}

/// Replaces each `{{name}}` that `value_of` knows, in one pass, so that a value is never read as a template.
pub(super) fn fill(text: &str, mut value_of: impl FnMut(&str) -> Result<Option<Json>, Error>) -> Result<String, Error> {
    let (mut filled, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("{{")
        && let Some((name, after)) = after.split_once("}}")
    {
        filled += before;
        match value_of(name.trim())? {
            Some(value) if value.is_null() => {}
            Some(value) => filled += &value.as_str().unwrap_or_else(|| value.to_string().into()),
            None => filled.extend(["{{", name, "}}"]),
        }
        if filled.len() > limits::PROMPT_BYTES.1 {
            return Err(Error::invalid("text", format!("filled in, it has over {} bytes", limits::PROMPT_BYTES.1)));
        }
        rest = after;
    }
    Ok(filled + rest)
}

/// The parameter's name, if `value` is exactly one `{{params.NAME}}` placeholder.
pub(super) fn parameter(value: &Value) -> Option<&str> {
    let name = value.as_str()?.strip_prefix("{{")?.strip_suffix("}}")?.trim().strip_prefix("params.")?;
    (!name.contains('}')).then_some(name)
}

/// Replaces each `{{params.NAME}}` in the texts of `value`. One that is a whole text keeps its parameter's type.
pub fn fill_parameters(value: &Value, value_of: &mut dyn FnMut(&str) -> Result<Json, Error>) -> Result<Json, Error> {
    Ok(match (value, parameter(value)) {
        (_, Some(name)) => value_of(name)?,
        (Value::String(text), _) => {
            fill(text, |name| name.strip_prefix("params.").map(&mut *value_of).transpose())?.as_str().into()
        }
        (Value::Array(items), _) => {
            Json::array(items.iter().map(|item| fill_parameters(item, value_of)).collect::<Result<_, _>>()?)
        }
        (Value::Object(fields), _) => {
            let filled = fields.iter().map(|(key, field)| Ok((key.as_str(), fill_parameters(field, value_of)?)));
            Json::of(filled.collect::<Result<Vec<_>, Error>>()?)
        }
        (other, _) => other.clone().into(),
    })
}

impl Template {
    pub(super) fn validate(&self) -> Result<(), Error> {
        if self.template_id.is_empty() || self.template_id.contains('@') {
            return Err(Error::invalid("templateId", "expected a name with no '@'"));
        } else if self.text.chars().count() > limits::PROMPT_BYTES.0 {
            return Err(Error::invalid("text", format!("expected at most {} characters", limits::PROMPT_BYTES.0)));
        }
        Ok(())
    }

    /// A variable comes from the reference's overrides, else from the call's input, else from its default.
    pub fn compose(&self, reference: &PromptRef, input: &Json) -> Result<String, Error> {
        fill(&self.text, |name| {
            let Some(variable) = self.variables.iter().find(|variable| variable.name == name) else {
                return Ok(reference.variable_overrides.get(name).cloned().map(Json::from));
            };
            let path = variable.extract_path.as_deref().unwrap_or(name).trim_start_matches("$.");
            let given = path
                .split('.')
                .try_fold(input.clone(), |value, part| value.get(part))
                .filter(|_| variable.source.as_deref() != Some("secret"));
            let overridden = reference.variable_overrides.get(name).cloned().map(Json::from);
            match overridden.or(given).or(variable.default_value.clone().map(Json::from)) {
                None if variable.required => {
                    Err(Error::invalid("input", format!("the template needs a value for {}", quoted(name))))
                }
                value => Ok(Some(value.unwrap_or_default())),
            }
        })
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PromptRef {
    pub template_id: String,
    pub version: Option<Version>,
    #[serde(default)]
    variable_overrides: Map<String, Value>,
}

impl PromptRef {
    /// Reads a `prompt:ID[@VERSION]` string or a reference object. `None` for anything else, such as a file path, which
    /// the agent resolves itself.
    fn read(written: &Value) -> Option<Self> {
        let Some(text) = written.as_str() else { return serde_json::from_value(written.clone()).ok() };
        let name = text.strip_prefix("prompt:")?;
        let (id, version) = name.split_once('@').map_or((name, None), |(id, version)| (id, Some(version)));
        Some(Self {
            template_id: id.to_owned(),
            version: version.map(str::parse).transpose().ok()?,
            variable_overrides: Map::new(),
        })
    }

    /// A manifest's references, each with its key in `promptOverrides`, or with none for the system prompt.
    pub fn all_in(manifest: &Manifest) -> Vec<(Option<String>, Self)> {
        let system = manifest.system_prompt_ref.iter().map(|text| (None, Value::from(text.as_str())));
        let overrides =
            manifest.prompt_overrides.iter().flatten().map(|(kind, written)| (Some(kind.clone()), written.clone()));
        let read = |(kind, written)| {
            Some((kind, Self::read(&written).filter(|read| read.template_id.len() <= 2 * limits::KEY_BYTES)?))
        };
        system.chain(overrides).filter_map(read).collect()
    }
}
