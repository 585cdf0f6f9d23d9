//! Working with other hosts: serving MCP and A2A, and storing the credentials and remotes that outbound calls use.

mod a2a;
mod a2a_list;
mod a2a_stream;
mod a2a_task;
mod agent_card;
mod mcp;
mod mcp_call;
mod offer;
mod remotes;
mod sign_in;

use crate::routing::Route;

pub(super) fn routes() -> Vec<Route> {
    [mcp::routes(), a2a::routes(), agent_card::routes(), remotes::routes(), sign_in::routes()]
        .into_iter()
        .flatten()
        .collect()
}
