//! The report as one page, with no script and nothing to fetch.

use std::collections::BTreeSet;

use itertools::Itertools;

use crate::{Latency, Moment, Report, Transition};

const STYLE: &str = include_str!("page.css");
const COLOURS: usize = 6;
const WIDTH: f64 = 960.0;
const HEIGHT: f64 = 240.0;
/// The room around a chart's plot, for its labels.
const LEFT: f64 = 64.0;
const TOP: f64 = 26.0;
const BOTTOM: f64 = 26.0;
const RIGHT: f64 = 16.0;

fn escaped(text: impl ToString) -> String {
    text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table<const COLUMNS: usize>(
    title: &str,
    headings: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let cell = |text: String| match text.as_str() {
        "ok" | "FAIL" | "skip" => format!(r#"<td class="{text}">{text}</td>"#),
        _ => format!("<td>{}</td>", escaped(text)),
    };
    let rows = rows.map(|row| format!("<tr>{}</tr>", row.map(cell).concat())).join("\n");
    let headings = headings.map(|heading| format!("<th>{heading}</th>")).concat();
    match rows.is_empty() {
        true => String::new(),
        false => format!("<h2>{title}</h2>\n<div class=\"wide\"><table><tr>{headings}</tr>\n{rows}</table></div>\n"),
    }
}

/// A round step that gives at most `most` ticks up to `top`.
fn tick(top: f64, most: f64) -> f64 {
    let power = 10f64.powf((top / most).log10().floor());
    [1.0, 2.0, 5.0, 10.0].map(|each| each * power).into_iter().find(|step| top / step <= most).unwrap_or(top)
}

fn number(value: f64) -> f64 {
    (value * 1e6).round() / 1e6
}

/// A line's name, and its value at each moment that has one.
type Line = (String, Vec<Option<f64>>);

fn chart(report: &Report, title: &str, lines: &[Line]) -> String {
    let highest = lines.iter().flat_map(|(_, values)| values).flatten().fold(1e-3, |most, value| value.max(most));
    let (step, end) =
        (tick(highest, 5.0), report.transitions.iter().fold(report.seconds, |end, it| end.max(it.seconds)).max(1e-3));
    let top = (highest / step).ceil() * step;
    let x = |seconds: f64| LEFT + seconds / end * (WIDTH - LEFT - RIGHT);
    let y = |value: f64| HEIGHT - BOTTOM - value / top * (HEIGHT - BOTTOM - TOP);
    let (floor, edge, mut parts) = (y(0.0), x(end), Vec::new());
    for value in (0..).map(|count| f64::from(count) * step).take_while(|value| *value <= top * 1.001) {
        let (y, label) = (y(value), number(value));
        parts.push(format!(
            r#"<path class="grid" d="M{LEFT} {y:.1}H{edge}"/><text class="y" x="{}" y="{y:.1}">{label}</text>"#,
            LEFT - 8.0
        ));
    }
    for seconds in (0..).map(|count| f64::from(count) * tick(end, 10.0)).take_while(|seconds| *seconds <= end) {
        parts.push(format!(r#"<text x="{:.1}" y="{}">{} s</text>"#, x(seconds), HEIGHT - 6.0, number(seconds)));
    }
    for (Transition { seconds, change, .. }, count) in report.transitions.iter().zip(1..) {
        let (x, change) = (x(*seconds), escaped(change));
        // Neighbours take turns in two rows, since a rollout's steps can be close together.
        let label = format!(r#"<text x="{x:.1}" y="{}">{count}</text>"#, TOP - 4.0 - f64::from(count % 2) * 11.0);
        parts.push(format!(r#"<g class="mark"><title>{change}</title><path d="M{x:.1} {TOP}V{floor}"/>{label}</g>"#));
    }
    let mut legend = String::new();
    for ((name, values), colour) in lines.iter().zip((0..COLOURS).cycle()) {
        let (mut path, mut is_drawing) = (String::new(), false);
        for (moment, value) in report.timeline.iter().zip(values) {
            let point = value.map(|value| format!("{:.1} {:.1}", x(moment.seconds), y(value)));
            // A move is followed by a line to the same place, so that a point on its own is still a dot.
            path.extend(point.map(|point| if is_drawing { format!("L{point}") } else { format!("M{point}L{point}") }));
            is_drawing = value.is_some();
        }
        parts.push(format!(r#"<path class="line colour{colour}" d="{path}"/>"#));
        legend += &format!(r#"<li class="colour{colour}"><span>{}</span></li>"#, escaped(name));
    }
    let (title, parts) = (escaped(title), parts.join("\n"));
    format!(
        "<h2>{title}</h2>\n<ul class=\"legend\">{legend}</ul>\n\
         <div class=\"wide\"><svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"{title}\">\n{parts}</svg></div>\n"
    )
}

fn charts(report: &Report) -> String {
    let line = |name: &str, value: &dyn Fn(&Moment) -> Option<f64>| {
        (name.to_owned(), report.timeline.iter().map(value).collect())
    };
    let mut charts = String::new();
    for (index, agent) in report.agents.iter().enumerate() {
        let versions: BTreeSet<_> = report.timeline.iter().flat_map(|moment| moment.runs[index].keys()).collect();
        let shares = versions.into_iter().map(|version| {
            line(version.as_str(), &|Moment { runs, .. }| {
                let (own, all) = (runs[index].get(version).copied().unwrap_or(0), runs[index].values().sum::<u64>());
                (all > 0).then(|| 100.0 * own as f64 / all as f64)
            })
        });
        charts += &chart(report, &format!("Share of the runs of {agent}, in percent"), &shares.collect_vec());
    }
    let rates = [line("runs", &|it| Some(it.runs_per_second)), line("errors", &|it| Some(it.errors_per_second))];
    let latency = |name, pick: fn(Latency) -> f64| line(name, &|it| it.latency_ms.map(pick));
    let latencies = [latency("p50", |it| it.p50), latency("p90", |it| it.p90), latency("p99", |it| it.p99)];
    charts + &chart(report, "Runs a second", &rates) + &chart(report, "Latency, in ms", &latencies)
}

pub fn page(report: &Report) -> String {
    let checks = report.checks.iter().map(|it| [it.outcome().to_owned(), it.name.to_owned(), it.detail.clone()]);
    let transitions = report.transitions.iter().zip(1..).map(|(it, count): (_, u32)| {
        [count.to_string(), format!("{:.1}", it.seconds), it.agent.to_string(), it.change.clone()]
    });
    let rollouts = report
        .rollouts
        .iter()
        .map(|it| [it.agent_id.to_string(), it.version.to_string(), it.status.to_string(), it.summary.clone()]);
    let played = report
        .outcomes
        .iter()
        .map(|(version, it)| [version.to_string(), it.completed.to_string(), it.failed.to_string()]);
    let (class, result) = if report.passed { ("ok", "Passed") } else { ("FAIL", "Failed") };
    let (headline, Latency { p50, p99, max, .. }) = (escaped(report.headline()), report.latency_ms);
    let bottleneck = report
        .bottleneck
        .as_ref()
        .map(|cause| format!("<p class=\"skip\">The load was its own bottleneck: {}.</p>\n", escaped(cause)));
    let sections = [
        bottleneck.unwrap_or_default(),
        table("Checks", ["RESULT", "CHECK", "DETAIL"], checks),
        charts(report),
        table("Transitions", ["MARK", "SECONDS", "AGENT", "CHANGE"], transitions),
        table("Rollouts", ["AGENT", "VERSION", "STATUS", "SUMMARY"], rollouts),
        table("The split in each period", Report::SPLIT_HEADINGS, report.split_rows()),
        table("Played runs", ["VERSION", "COMPLETED", "FAILED"], played),
    ];
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{result}: pinion load</title>
<style>
{STYLE}</style>
<h1>pinion load: <span class="{class}">{result}</span></h1>
<p>{headline}. Latency in ms: p50 {p50:.1}, p99 {p99:.1}, max {max:.1}. Seed {}.</p>
{}</html>
"#,
        report.seed,
        sections.concat()
    )
}
