//! Says what a change would do, without making it.
//!
//! A preview has a path of its own, and is no flag on the change, so that a node too old to know it makes no change.

use futures_util::FutureExt;
use pinion_actors::state;
use pinion_schemas::{Error, preview::Preview};

use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::{
        Access::{Read, Write},
        PREVIEWS, RouteSpec,
    },
    routing::{Planner, Route},
};

/// The route that previews this one, if it is a change that has a preview.
pub(super) fn route_for(Route { spec, plan, .. }: &Route) -> Option<Route> {
    let plan = (*plan)?;
    let line = format!("{} {PREVIEWS}{}", spec.method, spec.path.trim_start_matches("/host/pinion"));
    let Write(scope) = spec.access else { return None };
    let own = RouteSpec::new(line.leak(), format!("{}Preview", spec.operation).leak(), Read(scope));
    let spec = RouteSpec { request: spec.request, summary: format!("Preview: {}", spec.summary).leak(), ..own };
    Some(Route { spec, handler: Box::new(move |call| preview(call, plan).boxed()), plan: None }.gives::<Preview>(200))
}

async fn preview(call: Call, plan: Planner) -> Result<Response, Error> {
    let action = plan(&call)?;
    call.caller()?.require(action.scope())?;
    Ok(ok(&call.scan(|view| state::machine::preview(view, action)).await?))
}
