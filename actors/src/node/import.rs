//! Takes a bundle to the log, and waits until all of it is applied.

use std::{sync::Arc, time::Duration};

use pinion_schemas::{Error, key::Caller, portability::Entry};
use pinion_state::{
    context::Reply,
    machine::{self, Idempotency},
    portability,
};
use pinion_store::decode;

use super::{Answer, Node};
use crate::{
    admission::internal,
    blocking::{at_low_priority, off_the_workers},
};

const POLL: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(300);

impl Node {
    /// Like [`Self::request`] of an `Action::Import`, but a large one holds up no other request.
    pub async fn import(
        &self,
        caller: Arc<Caller>,
        idempotency: Option<Idempotency>,
        origin: String,
        entries: Vec<Entry>,
    ) -> Answer {
        let planned = async {
            self.sync().await?;
            let may_go_on = || crate::shares::memory_to_go_on("so large an import");
            self.scan(&caller, "import", move |view| {
                at_low_priority(|| machine::plan_import(view, origin, entries, may_go_on))?
            })
            .await
        };
        let Answer { result, replayed } = match planned.await {
            Ok(action) => self.request(Arc::clone(&caller), idempotency, action).await,
            Err(error) => Answer { result: Err(error), replayed: false },
        };
        let Ok(Reply::Staged(answer)) = result else { return Answer { result, replayed } };
        let applied = tokio::time::timeout(PATIENCE, self.await_import(&caller)).await;
        let applied = applied.unwrap_or_else(|_| Err(Error::unavailable("it is not finished yet")));
        let result = match applied {
            Ok(()) => off_the_workers(|| decode(&answer)).map(Reply::Imported).map_err(internal),
            Err(error) => Err(Error { message: format!("the import was accepted, and goes on; {error}"), ..error }),
        };
        Answer { result, replayed }
    }

    async fn await_import(&self, caller: &Caller) -> Result<(), Error> {
        loop {
            self.sync().await?;
            if !self.read(caller, "import", |view| Ok(portability::is_importing(&view.rows, view.tenant())?)).await? {
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
