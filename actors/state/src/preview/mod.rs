//! What a change does, found by comparing how things stand before and after it.
//!
//! A preview rehearses the change, and its revision is a digest of both. Apply takes the same digest of the real change,
//! and undoes that if it differs. So the promise holds whatever came between: a step, a vote, or a new policy.

mod situation;
mod words;

use pinion_schemas::{Code, Error, key::Caller, preview::Preview};
use pinion_store::encode;

use self::situation::{Situation, Subject};
use crate::{
    action::Action,
    context::{Context, Fault, Reply, View},
    rows::digest,
};

struct Change {
    subject: Subject,
    before: Situation,
    after: Situation,
    reply: Reply,
}

impl Change {
    fn make(
        cx: &mut Context,
        caller: &Caller,
        action: Action,
        perform: impl FnOnce(&mut Context, Action) -> Result<Reply, Fault>,
    ) -> Result<Self, Fault> {
        let subject = Subject::of(cx, caller, &action)?;
        let before = Situation::of(cx, caller, &subject)?;
        let reply = perform(cx, action)?;
        Ok(Self { after: Situation::of(cx, caller, &subject)?, subject, before, reply })
    }

    fn revision(&self) -> Result<String, Fault> {
        let both = digest(&[&encode(&self.before)?, &encode(&self.after)?]);
        Ok(format!("{}-{:012x}", self.before.revision, both >> 80))
    }
}

/// Makes the change only if it is what `expected` stands for: a preview's revision, or else the agent's own. The caller must
/// discard the entry's writes if it is refused.
pub(crate) fn perform_as_expected(
    cx: &mut Context,
    caller: &Caller,
    action: Action,
    expected: &str,
    perform: impl FnOnce(&mut Context, Action) -> Result<Reply, Fault>,
) -> Result<Reply, Fault> {
    let change = Change::make(cx, caller, action, perform)?;
    let is_agents_own = change.before.agent.is_some() && expected == change.before.revision.to_string();
    if is_agents_own || expected == change.revision()? {
        return Ok(change.reply);
    }
    let message =
        format!("things have changed since that revision, so nothing was done. {}", words::state(&change.before));
    Err(Error::new(Code::DeploymentStateConflict, message.trim_end()).with("reason", "stale-revision").into())
}

/// `rehearsal` is a context whose writes go nowhere.
pub(crate) fn preview(
    view: &View,
    rehearsal: &mut Context,
    action: Action,
    perform: impl FnOnce(&mut Context, Action) -> Result<Reply, Fault>,
) -> Result<Preview, Fault> {
    let change = Change::make(rehearsal, view.caller, action, perform)?;
    let mut preview = Preview::default();
    preview.revision = change.revision()?;
    (preview.effects, preview.warnings) = (words::effects(&change), words::warnings(view, rehearsal, &change)?);
    Ok(preview)
}
