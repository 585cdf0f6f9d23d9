//! The `pinion` binary: `serve` wires a node together from the other crates, and the other commands call one.
//!
//! This crate holds only configuration, wiring and output. It must not know the rules of a deployment, and commands
//! reach a running server only through `pinion-client`.
//!
//! Begin with `Command` below, which names each command's module. `serve` starts a node, and `connection` is how a
//! command finds its server.

mod atomic_file;
mod commands;
mod connection;
mod contexts;
mod demo;
mod files;
mod help;
mod output;
mod serve;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use pinion_schemas::governance::Review;

use crate::{
    commands::{
        apply, audit, backup, cluster, context, deployment, eval, federation, incident, invoke, key, load, policy,
        portability, review, rollout, run, schedule, status, trace, workflow,
    },
    connection::Connection,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Releases new versions of AI agents safely: each run is pinned to a version, for good.
#[derive(Parser)]
#[command(version, after_help = "Start with `pinion demo`, which needs no set-up.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a process has only one")]
enum Command {
    /// Show a whole release, on a real server that is started for the purpose
    Demo(demo::Demo),
    /// Run a node
    Serve(Box<serve::Serve>),
    /// Publish a version of an agent, as a draft
    Publish(commands::publish::Publish),
    /// Release a version step by step, while Pinion judges it from its runs
    #[command(subcommand)]
    Rollout(rollout::Command),
    /// Move a version towards production, or give a canary all the traffic
    Promote(deployment::Promote),
    /// Give a version a share of a channel's new runs
    Canary(deployment::Canary),
    /// Stop new runs of a version, keeping its place
    Pause(deployment::Withdraw),
    /// Let a paused version take runs again
    Resume(deployment::Withdraw),
    /// Withdraw a version for good, and go back to the one before it
    Rollback(deployment::Withdraw),
    /// Retire a version; its open runs go on
    Deprecate(deployment::Deprecate),
    /// Make the server match files, and show the diff
    Apply(apply::Apply),
    /// Write the server's state in the form that apply reads
    Get(apply::Get),
    /// Write the tenant's agents, workflows and more as a bundle
    Export(portability::Export),
    /// Bring a bundle in, all or none, moving no traffic
    Import(portability::Import),
    /// List packs, prompt templates or another kind that a bundle brings
    List(portability::List),
    /// Delete an agent, a channel, a connection, a schedule, a roster entry or the org chart
    Delete(portability::Delete),
    /// List schedules, and switch them on and off
    #[command(subcommand)]
    Schedule(schedule::Command),
    /// Submit a draft for review
    Propose(review::Decide),
    /// Vote for a version, or for the transition that it waits on
    Approve(review::Decide),
    /// Decline a version for good, or the transition that it waits on
    Reject(review::Decide),
    /// Make a version the primary of stable, through the policy
    Deploy(review::Decide),
    /// List the transitions that wait for votes
    Approvals,
    /// Run Pinion's own gates on a version; exits with 1 if a gate of the policy is unmet
    Verify(review::AgentVersion),
    /// Record the result of a gate that your pipeline ran
    Evidence(review::PostEvidence),
    /// Set the policy aside for a version, during an incident
    Override(review::Override),
    /// Show a version's stages, its evidence, and what it still lacks
    Lifecycle(review::AgentVersion),
    /// Read and set the rules for shipping
    #[command(subcommand)]
    Policy(policy::Command),
    /// Store eval suites, and run them against a version
    #[command(subcommand)]
    Eval(eval::Command),
    /// Copy an agent into your own namespace
    Fork(policy::Fork),
    /// Say who may see and use an agent
    Share(policy::Share),
    /// Show lead times, unstable agents, and the rules that their history suggests
    Report,
    /// List, export and verify the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Say who the key or token stands for
    Whoami,
    /// Show agents, their channels and their versions
    Status(status::Status),
    /// Call an agent in a run of its own
    Invoke(invoke::Invoke),
    /// Pin a version for a run that you execute yourself
    Pin(invoke::Pin),
    /// Say why a run got its version
    Explain(invoke::Explain),
    /// Walk from a run back to the one that began it all, across hosts
    Trace(trace::Trace),
    /// Store and read workflows
    #[command(subcommand)]
    Workflow(workflow::Command),
    /// Start, follow and steer runs
    #[command(subcommand)]
    Run(run::Command),
    /// List, open and resolve incidents
    #[command(subcommand)]
    Incident(incident::Command),
    /// Call a version at a new address, when its server has moved
    Move(commands::publish::Move),
    /// Have events sent to a URL, or to Slack
    #[command(subcommand)]
    Webhook(commands::webhook::Command),
    /// Make, list and revoke API keys
    #[command(subcommand)]
    Key(key::Command),
    /// Store secrets for calling agents and other hosts
    #[command(subcommand)]
    Credential(federation::Credential),
    /// Name other hosts, for workflows to call
    #[command(subcommand)]
    Remote(federation::Remote),
    /// Load a cluster, and check its routing and its rollouts
    Load(Box<load::Load>),
    /// Show or change the cluster's nodes
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Save the whole state of a live cluster to a file
    Backup(backup::Backup),
    /// Make a new cluster's first data directory from a backup
    Restore(backup::Restore),
    /// Name hosts, and switch between them
    #[command(subcommand)]
    Context(context::Command),
    /// Write a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pinion", &mut script);
    output::data(&String::from_utf8(script)?, None)
}

async fn run(Cli { command, mut connection }: Cli) -> anyhow::Result<ExitCode> {
    use Command::{Completions, Context, Demo, Restore, Serve};
    if !matches!(command, Completions { .. } | Context(_) | Demo(_) | Restore(_) | Serve(_)) {
        connection.enter_context()?;
    }
    match dispatch(command, &connection).await {
        Err(error) => Err(match connection.advice(&error).await {
            Some(advice) => anyhow::anyhow!("{error:#}. {advice}"),
            None => error,
        }),
        done => done,
    }
}

async fn dispatch(command: Command, connection: &Connection) -> anyhow::Result<ExitCode> {
    match command {
        Command::Context(command) => command.run(connection),
        Command::Completions { shell } => completions(shell),
        Command::Invoke(command) => return command.run(connection).await,
        Command::Run(command) => return command.run(connection).await,
        Command::Load(command) => return command.run(connection).await,
        Command::Rollout(command) => return command.run(connection).await,
        Command::Apply(command) => return command.run(connection).await,
        Command::Import(command) => return command.run(connection).await,
        Command::Get(command) => command.run(connection).await,
        Command::Export(command) => command.run(connection).await,
        Command::List(command) => command.run(connection).await,
        Command::Delete(command) => command.run(connection).await,
        Command::Schedule(command) => command.run(connection).await,
        Command::Verify(command) => return command.verify(connection).await,
        Command::Eval(command) => return command.run(connection).await,
        Command::Audit(command) => return command.run(connection).await,
        Command::Propose(command) => command.run(connection, Review::Propose).await,
        Command::Approve(command) => command.run(connection, Review::Approve).await,
        Command::Reject(command) => command.run(connection, Review::Reject).await,
        Command::Deploy(command) => command.run(connection, Review::Deploy).await,
        Command::Approvals => review::approvals(connection).await,
        Command::Evidence(command) => command.run(connection).await,
        Command::Override(command) => command.run(connection).await,
        Command::Lifecycle(command) => command.lifecycle(connection).await,
        Command::Policy(command) => command.run(connection).await,
        Command::Fork(command) => command.run(connection).await,
        Command::Share(command) => command.run(connection).await,
        Command::Report => policy::report(connection).await,
        Command::Whoami => key::who_am_i(connection).await,
        Command::Move(command) => command.run(connection).await,
        Command::Webhook(command) => command.run(connection).await,
        Command::Incident(command) => command.run(connection).await,
        Command::Demo(command) => command.run().await,
        Command::Serve(command) => command.run().await,
        Command::Publish(command) => command.run(connection).await,
        Command::Promote(command) => command.run(connection).await,
        Command::Canary(command) => command.run(connection).await,
        Command::Pause(command) => command.pause(connection).await,
        Command::Resume(command) => command.resume(connection).await,
        Command::Rollback(command) => command.roll_back(connection).await,
        Command::Deprecate(command) => command.run(connection).await,
        Command::Status(command) => command.run(connection).await,
        Command::Pin(command) => command.run(connection).await,
        Command::Explain(command) => command.run(connection).await,
        Command::Trace(command) => command.run(connection).await,
        Command::Credential(command) => command.run(connection).await,
        Command::Remote(command) => command.run(connection).await,
        Command::Workflow(command) => command.run(connection).await,
        Command::Key(command) => command.run(connection).await,
        Command::Cluster(command) => command.run(connection).await,
        Command::Backup(command) => command.run(connection).await,
        Command::Restore(command) => command.run(connection),
    }
    .map(|()| ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let cli = match help::arranged(Cli::command()).try_get_matches().and_then(|given| Cli::from_arg_matches(&given)) {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { ExitCode::FAILURE } else { ExitCode::SUCCESS };
        }
    };
    // Many systems allow only 1,024 open files unless asked, and each connection is one.
    let _ = rlimit::increase_nofile_limit(65_536);
    // `pinion load` runs in one task, and handing its requests to other threads would cost more than sending them.
    let mut runtime = match cli.command {
        Command::Load(_) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    // On a busy machine tokio starts far more blocking threads than work at once, and each keeps memory of its own.
    runtime.thread_keep_alive(std::time::Duration::from_millis(50));
    let result = runtime.enable_all().build().map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(run(cli));
        // Dropping the runtime would wait for blocking disk work, which may never finish on a failed disk.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        output::note(&format!("error: {error:#}"));
        ExitCode::FAILURE
    })
}
