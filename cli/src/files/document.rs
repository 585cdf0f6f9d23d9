//! From text to values, in JSON, YAML or TOML. Every error names its file and line.

use std::{
    collections::BTreeMap,
    fmt,
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::{Result, anyhow, bail};
use pinion_schemas::{Error, json, limits};
use schemars::JsonSchema;
use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeOwned},
};
use serde_json::Value;
use serde_saphyr::Spanned;

use super::{pasted, spelling::respell};

/// Larger files get errors without a line number, since finding the line parses the file again into a larger tree.
const LOCATED_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Json,
    Yaml,
    Toml,
}

impl Format {
    fn of(path: &Path, text: &str) -> Self {
        let first =
            text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
        let is_table = first.starts_with('[')
            && first.ends_with(']')
            && first.contains(char::is_alphabetic)
            && !first.contains(['"', ',', '{']);
        let is_assignment = first.split_once('=').is_some_and(|(key, _)| !key.contains([':', '{', '[']));
        match path.extension().and_then(|extension| extension.to_str()).map(str::to_ascii_lowercase).as_deref() {
            Some("json") => Self::Json,
            Some("yaml" | "yml") => Self::Yaml,
            Some("toml") => Self::Toml,
            _ if json::parse_value(pasted::plain_json(text).as_bytes()).is_ok() => Self::Json,
            _ if is_table || is_assignment => Self::Toml,
            _ => Self::Yaml,
        }
    }
}

fn yaml_options() -> serde_saphyr::Options {
    serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        reject_unsupported_tags: true,
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_events: limits::BUNDLE_VALUES,
            max_nodes: limits::BUNDLE_VALUES / 2,
            max_documents: limits::BUNDLE_ITEMS,
            max_merge_keys: limits::BUNDLE_ITEMS,
            enforce_alias_anchor_ratio: false,
        },
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

pub struct Document {
    pub value: Value,
    /// If the document was wrapped in a larger value for validation, its path in that value, such as `workflows[0]`. It
    /// is stripped from an error's field before the line is looked up.
    pub prefix: &'static str,
    path: PathBuf,
    format: Format,
    text: Rc<str>,
    /// Which of the file's documents this is; a YAML file may hold several.
    index: usize,
}

impl Document {
    /// A JSON file's own text, which keeps the digits of its numbers.
    pub fn into_json(self) -> json::Json {
        let text = (self.format == Format::Json).then(|| json::Json::read(self.text.to_string().into()).ok());
        text.flatten().unwrap_or_else(|| self.value.into())
    }

    pub fn all(path: &Path) -> Result<Vec<Self>> {
        let text = pasted::unfenced(super::text(path)?);
        let format = Format::of(path, &text);
        let text: Rc<str> = if format == Format::Json { pasted::plain_json(&text) } else { text }.into();
        Self::parse(path, format, &text).map_err(|error| anyhow!("{error}{}", pasted::suspect(&text)))
    }

    fn parse(path: &Path, format: Format, text: &Rc<str>) -> Result<Vec<Self>> {
        let shown = path.display();
        let values = match format {
            _ if text.trim().is_empty() => Vec::new(),
            Format::Json => {
                let read = json::count_values(text.as_bytes(), limits::BUNDLE_VALUES)
                    .and_then(|()| json::parse_value(text.as_bytes()));
                vec![read.map_err(|error| {
                    anyhow!(
                        "{shown}{}: {error}",
                        error.details.get("line").map(|line| format!(", line {line}")).unwrap_or_default()
                    )
                })?]
            }
            Format::Yaml => serde_saphyr::from_multiple_with_options(text, yaml_options()).map_err(|error| {
                let (line, cause) = (
                    error.location().map(|at| format!(", line {}", at.line())).unwrap_or_default(),
                    error.without_snippet().to_string(),
                );
                let cause = cause
                    .split(" at line ")
                    .next()
                    .unwrap_or_default()
                    .split(", set DuplicateKeyPolicy")
                    .next()
                    .unwrap_or_default();
                let is_bomb = ["budget", "alias replay", "alias expansion"].iter().any(|sign| cause.contains(sign));
                anyhow!(
                    "{shown}{line}: {}",
                    if is_bomb { "it is too large or too deep, once its aliases are expanded" } else { cause }
                )
            })?,
            Format::Toml => vec![toml::from_str(text).map_err(|error| {
                let line = line_at(text, error.span().map_or(0, |span| span.start));
                let key = text
                    .lines()
                    .nth(line - 1)
                    .and_then(|line| line.split_once('='))
                    .map(|(key, _)| format!(" ({})", key.trim().chars().take(80).collect::<String>()));
                anyhow!("{shown}, line {line}{}: {}", key.unwrap_or_default(), error.message())
            })?],
        };
        let document =
            |(index, value)| Self { value, prefix: "", path: path.to_owned(), format, text: Rc::clone(text), index };
        Ok(values
            .into_iter()
            .enumerate()
            .map(document)
            .filter(|document| format == Format::Json || !document.value.is_null())
            .collect())
    }

    pub fn only(path: &Path) -> Result<Self> {
        let mut all = Self::all(path)?.into_iter();
        match (all.next(), all.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), Some(second)) => {
                bail!("{}: a second document starts here, and one is expected", second.place(""))
            }
            (None, _) => bail!("{} is empty", path.display()),
        }
    }

    /// Reads it as `T`, taking `10%`, `v1.2.0` and `30s` where `T` has a share, a version or milliseconds.
    pub fn typed<T: DeserializeOwned + JsonSchema>(&mut self) -> Result<T> {
        let schema = schemars::schema_for!(T).to_value();
        let read = respell(&mut self.value, &schema).and_then(|()| json::from_value("", &self.value));
        read.map_err(|error| self.locate_error(&error))
    }

    /// Prefixes `error` with the file and line of the field that it names.
    pub fn locate_error(&self, error: &Error) -> anyhow::Error {
        let field = error.details.get("field").and_then(Value::as_str).unwrap_or_default();
        // A workflow's errors name a node by its id.
        let path = error.details.get("nodeId").map(|id| {
            let top = field
                .split_once('.')
                .map_or(field, |(top, _)| top)
                .strip_prefix("workflows[")
                .and_then(|rest| rest.trim_end_matches(']').parse::<usize>().ok());
            let (place, workflow) = top.map_or((String::new(), &self.value), |index| {
                (format!("workflows[{index}]."), &self.value["workflows"][index])
            });
            workflow["nodes"]
                .as_array()
                .and_then(|nodes| nodes.iter().position(|node| node["id"] == *id))
                .map_or(place.clone(), |index| format!("{place}nodes[{index}]"))
        });
        let hint = if error.message.contains("expected a string") { "; put it in quotes" } else { "" };
        anyhow!("{}: {error}{hint}{}", self.place(path.as_deref().unwrap_or(field)), pasted::suspect(&self.text))
    }

    /// The file name and the line of `field`, or of its closest parent that is in the file.
    pub fn place(&self, field: &str) -> String {
        let steps =
            field.strip_prefix(self.prefix).unwrap_or(field).split(['.', '[', ']']).filter(|step| !step.is_empty());
        let line = match self.format {
            _ if self.text.len() > LOCATED_BYTES => None,
            Format::Toml => toml::de::DeTable::parse(&self.text).ok().map(|top| {
                let top = toml::Spanned::new(0..0, toml::de::DeValue::Table(top.into_inner()));
                let found = descend(&top, steps, |at, step| {
                    step.parse::<usize>()
                        .ok()
                        .and_then(|index| at.get_ref().get(index))
                        .or_else(|| at.get_ref().get(step))
                });
                line_at(&self.text, found.span().start) as u64
            }),
            Format::Json | Format::Yaml => {
                let trees = serde_saphyr::from_multiple_with_options::<Spanned<Tree>>(&self.text, yaml_options())
                    .unwrap_or_default();
                trees.get(self.index).map(|top| {
                    descend(top, steps, |at, step| {
                        at.value.0.get(step).or_else(|| at.value.0.get(step.strip_suffix("Ms")?))
                    })
                    .referenced
                    .line()
                })
            }
        };
        format!("{}{}", self.path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())
    }
}

fn descend<'a, 'b, T>(
    top: &'a T,
    steps: impl Iterator<Item = &'b str>,
    child: impl Fn(&'a T, &str) -> Option<&'a T>,
) -> &'a T {
    let (Ok(found) | Err(found)) = steps.into_iter().try_fold(top, |at, step| child(at, step).ok_or(at));
    found
}

/// A document's keys and indexes with their positions, without the values.
#[derive(Default)]
struct Tree(BTreeMap<String, Spanned<Tree>>);

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

macro_rules! leaves {
    ($($method:ident($($kind:ty)?)),*) => { $(fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> { Ok(self) })* };
}

impl<'de> de::Visitor<'de> for Tree {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("anything")
    }

    leaves!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str),
        visit_unit(),
        visit_none()
    );

    fn visit_seq<A: de::SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.insert(self.0.len().to_string(), item);
        }
        Ok(self)
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<Spanned<String>, Spanned<Self>>()? {
            self.0.insert(key.value, Spanned { referenced: key.referenced, ..value });
        }
        Ok(self)
    }
}
