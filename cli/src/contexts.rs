//! Named hosts, each with its key, in a file that only its owner can read.

use std::{
    collections::BTreeMap,
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow};
use clap::Subcommand;
use pinion_schemas::{RemoteName, closest};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    connection::Connection,
    files::{self, Document, Partial},
    output::{self, table},
};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Context {
    pub urls: Vec<String>,
    pub key: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_cert: Option<PathBuf>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Contexts {
    pub current: Option<String>,
    contexts: BTreeMap<String, Context>,
}

fn location() -> Option<PathBuf> {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    Some(set("XDG_CONFIG_HOME").or_else(|| Some(std::env::home_dir()?.join(".config")))?.join("pinion/contexts.json"))
}

impl Contexts {
    pub fn read() -> Result<Self> {
        let Some(path) = location().filter(|path| path.exists()) else { return Ok(Self::default()) };
        let document = Document::only(&path)?;
        pinion_schemas::json::from_value("", &document.value).map_err(|error| document.blame(&error))
    }

    pub fn named(&self, name: &str) -> Result<&Context> {
        self.contexts.get(name).ok_or_else(|| match closest(name, self.contexts.keys()) {
            Some(meant) => anyhow!("there is no context {name:?}; did you mean {meant}?"),
            None => anyhow!("there is no context {name:?}; add it: pinion context add NAME URL"),
        })
    }

    fn write(&self) -> Result<()> {
        let path = location().context("there is no home directory; set XDG_CONFIG_HOME")?;
        path.parent()
            .map(std::fs::create_dir_all)
            .transpose()
            .with_context(|| format!("cannot write {}", path.display()))?;
        let partial = Partial::beside(&path)?;
        writeln!(partial.reopen()?, "{:#}", json!(self))?;
        partial.finish()
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Remember a host, with a key that is read from standard input, and any --ca-cert
    Add {
        name: RemoteName,
        /// The server, or several nodes separated by commas
        #[arg(required = true, value_delimiter = ',', value_name = "URL")]
        nodes: Vec<String>,
    },
    /// Send commands there from now on; with no name, to the local server again
    Use { name: Option<String> },
    /// List contexts, without their keys
    List,
    /// Forget one
    Delete { name: String },
}

impl Command {
    pub fn run(self, at: &Connection) -> Result<()> {
        let (mut all, is_change) = (Contexts::read()?, !matches!(self, Self::List));
        match self {
            Self::Add { name, nodes } => {
                if std::io::stdin().is_terminal() {
                    output::note("Paste the key, and end with Enter and Ctrl-D.");
                }
                let key = files::text(Path::new("-"))?.trim().to_owned();
                anyhow::ensure!(!key.is_empty(), "no key came on standard input");
                at.client_of(nodes.iter().map(String::as_str).collect(), &key)?;
                let ca_cert = at.ca_cert.as_ref().map(std::path::absolute).transpose()?;
                all.contexts.insert(name.to_string(), Context { urls: nodes, key, ca_cert });
            }
            Self::Use { name } => {
                name.as_deref().map(|name| all.named(name)).transpose()?;
                all.current = name;
            }
            Self::Delete { name } => {
                all.named(&name)?;
                all.contexts.remove(&name);
                all.current.take_if(|current| *current == name);
            }
            Self::List => {}
        }
        if is_change {
            all.write()?;
        }
        let urls: BTreeMap<_, _> = all.contexts.iter().map(|(name, context)| (name, &context.urls)).collect();
        let row = |(name, urls): (&&String, &&Vec<String>)| {
            [(*name).clone(), urls.join(","), if all.current.as_ref() == Some(name) { "yes" } else { "" }.to_owned()]
        };
        at.show(&json!({"current": all.current, "contexts": urls}), |_| match urls.is_empty() {
            true => "There are no contexts yet. Add one: pinion context add NAME URL".to_owned(),
            false => table(["CONTEXT", "URL", "IN USE"], urls.iter().map(row)),
        });
        Ok(())
    }
}
