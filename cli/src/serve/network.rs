//! The settings by which outbound calls find their way through a company's network.

use anyhow::{Result, ensure};
use pinion_gateway::{ForwardProxy, Network};

use super::settings::Settings;

/// Either spelling of a usual variable.
fn variable(name: &str) -> Option<String> {
    let read =
        |name: String| std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
    read(name.to_lowercase()).or_else(|| read(name.to_owned()))
}

pub fn from_settings(settings: &Settings) -> Result<Network> {
    let except = settings.no_proxy.as_ref().map(|hosts| hosts.0.join(","));
    let proxy = match settings.forward_proxy.as_deref().map(str::trim) {
        None => {
            ensure!(except.is_none(), "--no-proxy needs --forward-proxy");
            ForwardProxy::default()
        }
        Some("env") => {
            let [http, https] =
                ["HTTP_PROXY", "HTTPS_PROXY"].map(|name| variable(name).or_else(|| variable("ALL_PROXY")));
            if http.is_none() && https.is_none() {
                tracing::warn!("no forward proxy is used, since neither HTTPS_PROXY nor HTTP_PROXY is set");
            }
            ForwardProxy { http, https, except: except.or_else(|| variable("NO_PROXY")).unwrap_or_default() }
        }
        Some(url) => {
            ForwardProxy { http: Some(url.to_owned()), https: Some(url.to_owned()), except: except.unwrap_or_default() }
        }
    };
    Ok(Network::new(settings.outbound_ca.as_deref(), proxy)?)
}
