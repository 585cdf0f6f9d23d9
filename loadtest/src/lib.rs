//! Loads a Pinion server from outside, and checks what it answered.
//!
//! Internal to the `pinion` binary, as `pinion load`.

mod drive;
mod line;
mod play;
mod report;
mod split;
mod verify;

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use pinion_client::{Client, Error};
use pinion_schemas::{Reference, UserKey, pin::PinRequest};

pub use self::{
    line::Direct,
    play::{ByVersion, Play, Reported},
    report::{Check, Latency, Report},
    split::{Share, interval},
};

/// Every acknowledged pin is remembered for the re-read, in 24 bytes.
pub const MOST_PINS: u64 = 50_000_000;

#[derive(Debug, Clone)]
pub struct Plan {
    pub agent: Reference,
    /// Pins a second, sent on schedule whether or not earlier ones were answered. Absent means flat out.
    pub rate: Option<u32>,
    pub duration: Option<Duration>,
    pub pins: Option<u64>,
    pub connections: usize,
    pub batch: usize,
    pub direct: Option<Direct>,
    /// Only the pins of this last stretch are read again. Absent means all.
    pub reread: Option<Duration>,
    /// With this, every pin's outcome is reported.
    pub play: Option<Play>,
}

/// Makes the request for each pin's number, the same each time.
struct Keys {
    agent: Reference,
    prefix: u64,
}

impl Keys {
    fn request(&self, number: u64) -> Result<PinRequest, Error> {
        let key: UserKey = format!("load-{:016x}-{number}", self.prefix).parse().map_err(Error::Local)?;
        Ok(PinRequest::new(self.agent.clone(), key))
    }
}

/// A bar on standard error, drawn only if that is a terminal.
fn progress(length: u64, doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:>10} [{bar:40}] {percent:>3}%  {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length).with_style(style.progress_chars("=> ")).with_prefix(doing)
}

pub async fn run(client: &Client, plan: &Plan) -> Result<Report, Error> {
    let before = client.agent(&plan.agent.agent).await?;
    let keys = Keys { agent: plan.agent.clone(), prefix: rand::random() };
    let idle = Play::default();
    let players = play::Players::new(plan.play.as_ref().unwrap_or(&idle));
    let drive = async {
        let driven = drive::drive(client, plan, &keys, plan.play.as_ref().map(|_| &players)).await;
        players.is_last_pinned.set(true);
        driven
    };
    let report = async { if plan.play.is_some() { players.report(client).await } else { Ok(()) } };
    let (driven, ()) = tokio::try_join!(drive, report)?;
    let after = client.agent(&plan.agent.agent).await?;
    let configured = (before.revision == after.revision).then(|| split::configured(&before, &plan.agent.selector));
    let reread = verify::reread(client, &keys, &driven, plan.reread).await?;
    Ok(Report { outcomes: players.reported.take(), ..Report::new(plan, &driven, configured, &reread) })
}
