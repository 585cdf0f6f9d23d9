//! What a terminal shows meanwhile. It goes to standard error, and only if that is a terminal.

use std::{convert::Infallible, time::Duration};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use itertools::Itertools;

use crate::{drive::Driver, observer::Observer};

const SHOW_EVERY: Duration = Duration::from_millis(500);

/// It is cleared when dropped.
pub(crate) fn progress(length: u64, doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:>10} [{bar:40}] {percent:>3}%  {elapsed}{msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length).with_style(style.progress_chars("=> "));
    bar.with_prefix(doing).with_finish(ProgressFinish::AndClear)
}

pub(crate) async fn show(driver: &Driver<'_>, observer: &Observer<'_>) -> Infallible {
    let bar = progress(1_000, "running");
    if bar.is_hidden() {
        return std::future::pending().await;
    }
    let (mut earlier_pins, mut earlier_latency) = (Vec::new(), driver.measured.borrow().latency.clone());
    loop {
        tokio::time::sleep(SHOW_EVERY).await;
        bar.set_position((driver.progress() * 1_000.0) as u64);
        let measured = driver.measured.borrow();
        earlier_pins.resize(measured.pins.len(), 0);
        let recent: Vec<u64> = measured.pins.iter().zip(&earlier_pins).map(|(now, then)| now - then).collect();
        let (mut latency, runs) = (measured.latency.clone(), recent.iter().sum::<u64>() as f64);
        let [p50, p99] = match latency.subtract(&earlier_latency) {
            Ok(()) => [0.5, 0.99].map(|quantile| latency.value_at_quantile(quantile) as f64 / 1e3),
            Err(_) => [f64::NAN; 2],
        };
        let shares = measured.journal.versions.iter().zip(&recent).filter(|(_, count)| **count > 0).sorted();
        let shares =
            shares.map(|(version, count)| format!("{version} {:.0}%", 100.0 * *count as f64 / runs)).join(", ");
        let (rate, errors) = (runs / SHOW_EVERY.as_secs_f64(), measured.unanswered + measured.failed_runs);
        let mut lines = format!("\n{:>10} {} runs, {errors} errors", "so far", measured.acknowledged());
        lines += &format!("\n{:>10} {rate:.0} a second, p50 {p50:.1} ms, p99 {p99:.1} ms; {shares}", "now");
        for rollout in observer.seen.borrow().rollouts.iter().rev().take(3).rev() {
            lines += &format!("\n{:>10} {}", "rollout", rollout.summary.replace(char::is_control, " "));
        }
        bar.set_message(lines);
        (earlier_pins, earlier_latency) = (measured.pins.clone(), measured.latency.clone());
    }
}
