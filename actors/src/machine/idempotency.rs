//! `Idempotency-Key`, checked in apply so that it holds across races and failovers.

use std::io;

use pinion_schemas::{Code, Error, Tenant, key::Caller, limits};
use serde::{Deserialize, Serialize};

use super::{Action, Applied, Apply, Idempotency, Reply};
use crate::store::{Key, Rows};

#[derive(Serialize, Deserialize)]
struct Answer {
    at: u64,
    request: u128,
    result: Result<Reply, Error>,
}

impl Apply<'_> {
    pub(super) fn request(
        &mut self,
        caller: &Caller,
        idempotency: Option<Idempotency>,
        action: Action,
    ) -> io::Result<Applied> {
        let fresh = |result| Applied { result, replayed: false };
        // Before the look-up, so that a stored answer is never shown to someone who could not have had it.
        if let Err(denial) = self.live.keys.check(caller, action.scope(), self.meta.clock) {
            return Ok(fresh(Err(denial)));
        }
        let Some(Idempotency { key, request }) = idempotency else {
            return self.atomically(|apply| apply.action(caller, action)).map(fresh);
        };
        let (row, now) = (Key::answer(&caller.tenant, &key.to_be_bytes()), self.meta.clock);
        if let Some(answer) = self.rows.read::<Answer>(&row)?.filter(|answer| answer.at + limits::IDEMPOTENCY_MS > now)
        {
            if answer.request == request {
                return Ok(Applied { result: answer.result, replayed: true });
            }
            let message = "this Idempotency-Key was used for a different request; use a new key";
            return Ok(fresh(Err(Error::new(Code::IdempotencyKeyMismatch, message))));
        }
        let result = self.atomically(|apply| apply.action(caller, action))?;
        if !result.as_ref().is_err_and(may_be_mended) {
            self.rows.write(row, &Answer { at: now, request, result: result.clone() })?;
            self.rows.put(by_age(&caller.tenant, now, key), []);
        }
        Ok(fresh(result))
    }

    pub(super) fn expire_answer(&mut self, tenant: &Tenant, at: u64, key: u128) -> io::Result<()> {
        if at + limits::IDEMPOTENCY_MS <= self.meta.clock {
            let row = Key::answer(tenant, &key.to_be_bytes());
            if self.rows.read::<Answer>(&row)?.is_some_and(|answer| answer.at == at) {
                self.rows.delete(row);
            }
            self.rows.delete(by_age(tenant, at, key));
        }
        Ok(())
    }
}

/// Such a refusal is not stored, so that a fair retry with the same key is not blocked.
fn may_be_mended(error: &Error) -> bool {
    error.is_transient()
        || error.details.contains_key("unmet")
        || matches!(error.code, Code::ValidationError | Code::Forbidden | Code::EvalGateUnmet | Code::RunAlreadyActive)
}

fn by_age(tenant: &Tenant, at: u64, key: u128) -> Key {
    Key::answers_by_age(tenant).number(at).raw(&key.to_be_bytes())
}
