//! Every route and its handler, by feature. The features have the same names as in the state machine.
//!
//! To add a route, add it to `routes()` in its feature's file. Routing, access checks and the OpenAPI document all
//! follow from that entry.

mod access;
mod audit;
mod cluster;
mod deployment;
mod discovery;
mod eval;
mod federation;
mod finding;
mod governance;
mod incident;
mod pin;
mod portability;
mod preview;
mod rollout;
mod run;
mod schedule;
mod webhook;
mod workflow;

use std::sync::LazyLock;

use crate::{route_spec::RouteSpec, routing::Route};

/// The order shows in the OpenAPI document: when two types share a name, the one met later gets a number after it.
pub(crate) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let features = [
        discovery::routes,
        deployment::routes,
        rollout::routes,
        incident::routes,
        governance::routes,
        eval::routes,
        portability::routes,
        schedule::routes,
        audit::routes,
        pin::routes,
        workflow::routes,
        run::routes,
        webhook::routes,
        federation::routes,
        access::routes,
        cluster::routes,
        finding::routes,
    ];
    let mut all: Vec<_> = features.into_iter().flat_map(|routes| routes()).collect();
    all.extend(all.iter().filter_map(preview::route_for).collect::<Vec<_>>());
    all
});

pub(crate) fn specs() -> Vec<&'static RouteSpec> {
    ROUTES.iter().map(|route| &route.spec).collect()
}
