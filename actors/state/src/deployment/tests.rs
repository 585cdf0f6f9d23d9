use std::collections::BTreeSet;

use pinion_schemas::{
    AgentKey, Channel, Code, Principal, Reference, Selector, Tenant, Version,
    deployment::{Percent, State, Transition, TransitionRequest},
};
use proptest::{prelude::*, sample::select};

use super::agent::{Agent, Deployment};

fn version(major: u8) -> Version {
    format!("{major}.0.0").parse().unwrap()
}

fn agent_with(versions: u8, state: State) -> Agent {
    let mut agent =
        Agent::new(AgentKey { tenant: Tenant::DEFAULT, owner: Principal::SYSTEM, name: "support".parse().unwrap() });
    let deployment = Deployment {
        is_proxied: false,
        state,
        callable: false,
        published_by: Principal::ADMIN,
        published_at: 0,
        rollback_pointer: None,
        last_transition: None,
        standing: Default::default(),
    };
    agent.versions.extend((1..=versions).map(|major| (version(major), deployment.clone())));
    agent
}

fn resolved(agent: &Agent, selector: &Selector) -> BTreeSet<Option<Version>> {
    let routes = agent.routes(1);
    (0..100).map(|key| routes.resolve(selector, &key.to_string()).ok().map(|choice| choice.version)).collect()
}

/// Carries out one line of `stories.txt`, and returns its result in that file's notation.
fn play(agent: &mut Agent, line: &str) -> Result<String, String> {
    let words: Vec<_> = line.split_whitespace().collect();
    if words[0] == "get" {
        let reference: Reference = format!("support@{}", words[1]).parse().unwrap();
        let got = resolved(agent, &reference.selector)
            .into_iter()
            .map(|version| version.map_or("none".to_owned(), |v| v.to_string()));
        return Ok(got.collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().join(" "));
    }
    let mut request = TransitionRequest::new(words[1].parse().unwrap(), words[0].parse().unwrap());
    request.channel = words[2..].iter().find_map(|word| word.parse().ok());
    request.canary_percent = words[2..].iter().find_map(|word| word.parse().ok());
    let mut changed = agent.clone();
    changed.transition(&request).map_err(|error| error.message)?;
    *agent = changed;
    let shown = |version: &Version| format!("{}{version}", if agent.is_active(version) { "" } else { "~" });
    let channels = agent.channels.iter().map(|(name, slots)| {
        let canary = slots.canary.as_ref().map(|canary| format!(" + {} at {}", shown(&canary.version), canary.percent));
        format!("{name}: {}{}", slots.primary.as_ref().map_or("-".to_owned(), shown), canary.unwrap_or_default())
    });
    Ok(channels.collect::<Vec<_>>().join("; "))
}

#[test]
fn stories() {
    for story in include_str!("stories.txt").split("\n\n") {
        let mut agent = agent_with(3, State::Staged);
        for line in story.lines().filter(|line| !line.starts_with('#')) {
            let (action, expected) = line.split_once(" => ").unwrap();
            match (play(&mut agent, action), expected.strip_prefix("! ")) {
                (Ok(after), None) => assert_eq!(after, expected, "{line}"),
                (Err(refusal), Some(words)) => assert!(refusal.contains(words), "{line}: {refusal}"),
                (result, _) => panic!("{line}: {result:?}"),
            }
        }
    }
}

fn any_request() -> impl Strategy<Value = TransitionRequest> {
    use Transition::*;
    let transitions = select(
        &[
            Promote,
            Promote,
            Promote,
            Promote,
            Promote,
            AdjustCanary,
            AdjustCanary,
            AdjustCanary,
            Pause,
            Rollback,
            Deprecate,
        ][..],
    );
    let channels = select(vec![None, Some(Channel::STABLE), Some(Channel::STABLE), "beta".parse().ok()]);
    (1..=5u8, transitions, channels, select(&[0, 50, 100, 100][..])).prop_map(
        |(major, transition, channel, percent)| TransitionRequest {
            channel,
            canary_percent: Percent::new(percent).filter(|_| matches!(transition, Promote | AdjustCanary)),
            ..TransitionRequest::new(version(major), transition)
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_sequence_of_moves_breaks_the_rules(requests in prop::collection::vec(any_request(), 60)) {
        use State::*;
        let mut agent = agent_with(5, Draft);
        for request in requests {
            let mut after = agent.clone();
            if let Err(refusal) = after.transition(&request) {
                prop_assert_eq!(refusal.code, Code::DeploymentStateConflict);
                continue;
            }
            prop_assert_eq!(after.revision, agent.revision + 1);
            for (version, now) in &after.versions {
                let moved = (agent.versions[version].state, now.state);
                let is_legal = matches!(moved, (Draft, Test) | (Test, Staged) | (Staged | Paused, Active) | (Active, _));
                prop_assert!(if *version == request.version { is_legal } else { moved.0 == moved.1 }, "{version}: {moved:?}");
                prop_assert!(matches!(now.state, Active | Paused) || after.places(version).is_empty());
                prop_assert_eq!(now.rollback_pointer.is_some(), now.state == RolledBack);
            }
            if let Some(pointer) = &after.versions[&request.version].rollback_pointer {
                prop_assert!(after.is_active(pointer));
            }
            for (channel, slots) in &after.channels {
                prop_assert!(slots.canary.as_ref().is_none_or(|canary| canary.percent < Percent::ALL && Some(&canary.version) != slots.primary.as_ref()));
                for version in resolved(&after, &Selector::Channel(channel.clone())).into_iter().flatten() {
                    prop_assert!(after.is_active(&version) && slots.share_of(&version) > Some(Percent::NONE), "{channel} gave {version}");
                }
            }
            let highest = (1..=5).rev().map(version).find(|version| after.is_active(version));
            prop_assert_eq!(resolved(&after, &Selector::Channel(Channel::LATEST)), BTreeSet::from([highest]));
            agent = after;
        }
    }
}
