//! Lays out `--help`: groups the commands, and adds an example to each that does not declare its own.

use clap::Command;

const GROUPS: [(&str, &str); 7] = [
    ("Begin", "demo serve status"),
    ("Release", "publish rollout promote canary pause resume rollback deprecate move incident"),
    ("Run", "invoke pin explain trace run workflow schedule load"),
    ("Keep in files", "apply get export import list delete"),
    (
        "Govern",
        "policy approvals propose approve reject deploy eval verify evidence override lifecycle fork share report audit",
    ),
    ("Administer", "key credential remote webhook cluster backup restore"),
    ("This shell", "context whoami completions"),
];

const EXAMPLES: &str = "demo --stay
serve --data /var/lib/pinion --listen 0.0.0.0:7420
status support
rollout start support 2.0.0 --watch
pause support 2.0.0
resume support 2.0.0
rollback support --reason timeouts
deprecate support 1.0.0
incident list
explain 1a2997ab05400000f4adf782
run list --agent support --status failed
workflow put triage.yaml
schedule enable nightly
list prompt-template
delete schedule nightly
policy get support --effective
approvals --json
propose support 2.0.0
approve support 2.0.0
reject support 2.0.0 --reason unsafe
deploy support 2.0.0
eval run support 2.0.0 acme.evals.support
verify support 2.0.0
lifecycle support 2.0.0
report --json
audit export -o audit.jsonl
key create checkout-fleet --role runner
credential set west https://west.example.org < west.key
remote set west https://west.example.org/v1/mcp --credential west
webhook add https://hooks.example.org/pinion --event deployment.rolled-back
cluster status
backup pinion.backup
restore pinion.backup --data restored
context add prod https://pinion.example.org < prod.key
whoami --context prod
completions bash > ~/.local/share/bash-completion/completions/pinion";

pub fn arranged(mut command: Command) -> Command {
    for example in EXAMPLES.lines() {
        command = command.mut_subcommand(example.split(' ').next().unwrap_or_default(), |each| {
            let before = each.get_after_help().map(|text| format!("{text}\n\n")).unwrap_or_default();
            each.after_help(format!("{before}Example: pinion {example}"))
        });
    }
    let header = command.get_styles().get_header();
    let group = |(title, names): (&str, &str)| {
        let about = |name| command.find_subcommand(name).and_then(Command::get_about).map(ToString::to_string);
        let lines: String =
            names.split(' ').map(|name| format!("  {name:<13}{}\n", about(name).unwrap_or_default())).collect();
        format!("{header}{title}:{header:#}\n{lines}\n")
    };
    let groups = GROUPS.map(group).concat();
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{groups}{header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    command.help_template(template)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_in_a_group_and_has_an_example() {
        let command = arranged(crate::Cli::command());
        for each in command.get_subcommands() {
            assert!(GROUPS.iter().any(|(_, names)| names.split(' ').any(|name| name == each.get_name())), "{each}");
            assert!(each.get_after_help().is_some_and(|text| text.to_string().contains("Example")), "{each}");
        }
        for example in EXAMPLES.lines() {
            let words = ["pinion"].into_iter().chain(example.split(' ').take_while(|word| !["<", ">"].contains(word)));
            command.clone().try_get_matches_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
        }
    }
}
