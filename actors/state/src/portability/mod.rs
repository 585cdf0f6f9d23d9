//! Export, import, and `pinion apply`.

mod apply;
mod channel;
mod desired;
mod diff;
mod export;
mod import;
mod staged;

use pinion_schemas::{
    Code, Error,
    key::{Caller, Scope},
    portability::Kind,
};

pub(crate) use self::{
    apply::apply_desired,
    import::import,
    staged::{change_catalog, import_next_part, plan_import, stage_import},
};
pub use self::{
    desired::desired_state,
    export::{Exported, export},
    staged::is_importing,
};
use crate::{
    context::{Context, Fault, Reply},
    holding, schedule,
};

pub(crate) fn delete_holding(cx: &mut Context, caller: &Caller, kind: Kind, id: &str) -> Result<Reply, Fault> {
    let holding =
        holding::read_holding(&cx.rows, &caller.tenant, kind, id)?.ok_or_else(|| holding::unknown(kind, id))?;
    caller.require_for(Scope::Publish, &holding.owner)?;
    match kind {
        Kind::Pack | Kind::PromptTemplate => {
            return Err(
                Error::new(Code::Conflict, format!("a {kind} is kept for good, since versions rely on it")).into()
            );
        }
        Kind::Schedule => schedule::stop_schedule(cx, &caller.tenant, id),
        _ => {}
    }
    cx.rows.delete(holding::row(&caller.tenant, kind, id));
    Ok(Reply::Done)
}
