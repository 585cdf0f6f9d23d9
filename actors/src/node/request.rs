//! Takes a caller's change to the log, once, whatever happens to the leader meanwhile.

use std::sync::Arc;

use pinion_schemas::{Error, key::Caller};
use pinion_state::{
    action::Action,
    context::Reply,
    machine::{self, Command, Idempotency},
};

use super::Node;
use crate::{admission::RequestClass, blocking::off_the_workers, disk::is_disk_low, members};

/// The result of a change.
pub struct Answer {
    pub result: Result<Reply, Error>,
    /// It is the stored result of an earlier request with the same `Idempotency-Key`.
    pub replayed: bool,
}

impl Node {
    pub async fn request(&self, caller: Arc<Caller>, idempotency: Option<Idempotency>, action: Action) -> Answer {
        self.request_expecting(caller, idempotency, action, None).await
    }

    /// With an `expected` revision, the change is made only if it is what that stands for.
    pub async fn request_expecting(
        &self,
        caller: Arc<Caller>,
        idempotency: Option<Idempotency>,
        action: Action,
        expected: Option<String>,
    ) -> Answer {
        self.try_request(caller, idempotency, action, expected)
            .await
            .unwrap_or_else(|error| Answer { result: Err(error), replayed: false })
    }

    async fn try_request(
        &self,
        caller: Arc<Caller>,
        given: Option<Idempotency>,
        mut action: Action,
        mut expected: Option<String>,
    ) -> Result<Answer, Error> {
        let (core, class) = (&self.0.core, RequestClass::of(&action));
        if self.format() < 2 && action.format() > 1 {
            off_the_workers(|| action.parse_users_json());
        }
        // Format 1 cannot log the revision, so it is checked here, and a change in the moment before apply goes unnoticed.
        if let Some(expected) = expected.take_if(|_| self.format() < 2) {
            self.sync().await?;
            self.scan(&caller, "expect", |view| {
                match given.map(|key| machine::stored_answer(view, key, &action)).transpose()? {
                    Some(Some(_)) => Ok(()),
                    _ => machine::check_expected(view, action.clone(), &expected),
                }
            })
            .await?;
        }
        // With a key, a forwarded request can go to a new leader at once, even if the old one may have taken it.
        let invented = || (!core.is_leading()).then(|| Idempotency::new("forwarded", &rand::random::<[u8; 16]>(), &[]));
        let idempotency = given.or_else(invented);
        let command = Command::Request { caller, idempotency, action: Box::new(action), expected };
        let Command::Request { caller, action, .. } = &command else { unreachable!() };
        members::gate(core, command.format()).await?;

        let submit = async {
            if class == RequestClass::Start {
                core.disk.check()?;
            }
            match core.submit(class, &command, idempotency.is_some()).await? {
                (machine::Applied { result: Err(low), .. }, _) if is_disk_low(&low) => Err(low),
                submitted => Ok(submitted),
            }
        };
        let (mut applied, position) = match (submit.await, given) {
            (Err(low), Some(key)) if is_disk_low(&low) => {
                self.sync().await?;
                let result =
                    self.read(caller, "answer", |view| machine::stored_answer(view, key, action)).await?.ok_or(low)?;
                (machine::Applied { result, replayed: true }, 0)
            }
            (submitted, _) => submitted?,
        };
        applied.replayed &= given.is_some();
        core.instruments.count(caller, action, &applied);
        // A client that started a run is likely to read it from this node next, so wait until it is applied here.
        // Failing to catch up is no error, since the read would wait too.
        if class == RequestClass::Start {
            let _ = core.group.catch_up(position).await;
        }
        if applied.replayed {
            core.group.catch_up(position).await.map_err(crate::admission::unavailable)?;
            machine::check_replay(&core.replica.routes, caller, action, &applied.result)?;
        }
        Ok(Answer { result: applied.result, replayed: applied.replayed })
    }
}
