//! Reads a scenario's steps, each of which is one of the commands that move a version.

use clap::{CommandFactory, FromArgMatches, Parser};
use pinion_client::Client;
use pinion_loadtest::{Plan, Step};
use pinion_schemas::{AgentId, Channel, Error, Version};

use super::scenario::WrittenStep;
use crate::commands::{deployment, rollout};

/// It has none of the flags that name a server, so a file cannot send the key elsewhere.
#[derive(Parser)]
#[command(name = "pinion", no_binary_name = true)]
enum Action {
    #[command(subcommand)]
    Rollout(rollout::Command),
    Promote(deployment::Promote),
    Canary(deployment::Canary),
    Pause(deployment::Withdraw),
    Resume(deployment::Withdraw),
    Rollback(deployment::Withdraw),
}

pub async fn read(client: &Client, plan: &Plan, written: Vec<WrittenStep>) -> Result<Vec<Step>, pinion_client::Error> {
    let mut steps = Vec::new();
    for (index, written) in written.into_iter().enumerate() {
        let refuse = |problem: String| Error::invalid(&format!("steps[{index}].do"), problem);
        let (step, agent, version) = parse(written).map_err(refuse)?;
        let mut loaded = plan.agents.iter().filter(|loaded| loaded.agent == agent).peekable();
        if loaded.peek().is_none() {
            return Err(refuse(format!("{agent} is not among the load's agents")).into());
        }
        let is_loaded = |channel: &Channel| loaded.any(|loaded| loaded.selector.channel().as_ref() == Some(channel));
        if step.starts.as_ref().map(|starts| &starts.channel).map(is_loaded) == Some(false) {
            return Err(refuse("the load sends no runs to that rollout's channel".to_owned()).into());
        }
        let status = client.agent(&agent).await?;
        if let Some(version) = version.filter(|version| status.record(version).is_none()) {
            return Err(refuse(format!("{agent} has no version {version}")).into());
        }
        steps.push(step);
    }
    Ok(steps)
}

fn parse(WrittenStep { at, after, command: text }: WrittenStep) -> Result<(Step, AgentId, Option<Version>), String> {
    let spaced = text.replace(|each: char| each.is_whitespace(), " ");
    let mut arguments = shlex::split(&spaced).ok_or("a quote is not closed")?;
    arguments.drain(..usize::from(arguments.first().is_some_and(|first| first == "pinion")));
    let matches = Action::command().try_get_matches_from(&arguments).map_err(|error| {
        let said = error.to_string();
        let cause =
            said.strip_prefix("error: ").and_then(|cause| cause.split("\n\n").next()).unwrap_or("it does nothing");
        let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
        format!(
            "{cause}; a step is `rollout`, `promote`, `canary`, `pause`, `resume` or `rollback`, as on the command line"
        )
    })?;
    let path: Vec<_> = std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand()).collect();
    let (verb, flags) = *path.last().ok_or("it does nothing")?;
    let is_set = |flag| matches!(flags.try_get_one::<bool>(flag), Ok(Some(true)));
    if matches!(verb, "plan" | "status" | "watch" | "list") || is_set("watch") || is_set("dry_run") {
        return Err(
            "a step must change something, and cannot watch; `after` and `expect` wait for a rollout".to_owned()
        );
    }
    let agent = flags.try_get_one::<AgentId>("agent").ok().flatten().cloned().ok_or("it names no agent")?;
    let version = flags.try_get_one::<Version>("version").ok().flatten().cloned();
    let starts = match Action::from_arg_matches(&matches).map_err(|error| error.to_string())? {
        Action::Rollout(command) => command.into_plan().map_err(|error| format!("{error:#}"))?,
        _ => None,
    };
    let (at, after) = (at.map(|at| at.0.0).unwrap_or_default(), after.map(|after| after.0));
    let decides = matches!(verb, "promote" | "abort" | "rollback" | "canary");
    Ok((Step { at, after, text: spaced.trim().to_owned(), arguments, starts, decides }, agent, version))
}
