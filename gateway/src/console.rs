//! The web console's files. They hold no data: the page gets that from the API, with its user's key.

use hyper::{Method, StatusCode};

use crate::response::{self, Response, with_header};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! embedded {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../console/", $name)))),*] };
}

static FILES: &[(&str, &str)] = &embedded!(
    "index.html",
    "console.css",
    "icon.svg",
    "main.js",
    "api.js",
    "chart.js",
    "confirm.js",
    "dom.js",
    "dossier.js",
    "health.js",
    "lists.js",
    "parts.js",
    "release.js",
    "start.js",
    "pages/agent.js",
    "pages/agents.js",
    "pages/approvals.js",
    "pages/audit.js",
    "pages/cluster.js",
    "pages/evidence.js",
    "pages/rollout.js",
    "pages/run.js",
    "pages/runs.js",
    "pages/search.js"
);

/// `None` if the request is not for the console. A path under `/console` that names no file gets `index.html`, whose
/// script draws the page for that path.
pub(crate) fn serve(method: &Method, path: &str) -> Option<Response> {
    if !matches!(*method, Method::GET | Method::HEAD) {
        return None;
    } else if path == "/" {
        return Some(with_header(response::empty(StatusCode::FOUND), "location", "console"));
    }
    let wanted = if path == "/console" { "" } else { path.strip_prefix("/console/")? };
    let (name, content) = *FILES.iter().find(|(name, _)| *name == wanted).unwrap_or(&FILES[0]);
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let headers = [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cross-origin-opener-policy", "same-origin"),
        ("cache-control", "no-cache"),
    ];
    // The page finds its files by relative paths, so that it works under any prefix.
    let response = match name {
        "index.html" => {
            let up = "../".repeat(path.matches('/').count() - 1);
            response::bytes(StatusCode::OK, content_type, content.replace("\"/console/", &format!("\"{up}console/")))
        }
        _ => response::bytes(StatusCode::OK, content_type, content),
    };
    Some(headers.into_iter().fold(response, |response, (name, value)| with_header(response, name, value)))
}
