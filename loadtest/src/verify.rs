//! Reads the acknowledged pins back, to check that none was lost or changed.

use futures_util::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use pinion_client::{Client, Error};
use pinion_schemas::{Code, RunId, Version};

use crate::{
    Plan, Via,
    drive::Measured,
    journal::{Pin, Run},
    live::progress,
    population::Population,
};

const BATCH: usize = 1_000;
const BATCHES_AT_ONCE: usize = 4;
const READS_AT_ONCE: usize = 32;
/// How many pins are also read by id, since that uses another index than the run key, and each node's own copy.
const SAMPLE: u64 = 200;

pub(crate) struct Reread {
    pub by_key: u64,
    pub by_id: u64,
    pub changed: u64,
}

pub(crate) struct Verifier<'a> {
    pub plan: &'a Plan,
    pub population: &'a Population<'a>,
    pub measured: &'a Measured,
}

impl Verifier<'_> {
    /// The pins that are to be read back.
    fn pins(&self) -> impl Iterator<Item = Result<(Run, RunId, &Version), Error>> {
        let Measured { elapsed, journal, .. } = self.measured;
        let since = self.plan.reread.map_or(0, |last| elapsed.saturating_sub(last).as_millis() as u64);
        journal.runs().filter_map_ok(move |run| {
            let Pin { id, version } = run.pin.filter(|_| run.answered >= since)?;
            Some((run, id?, &journal.versions[usize::from(version)]))
        })
    }

    pub async fn reread(&self, client: &Client) -> Result<Reread, Error> {
        let count = self.pins().process_results(|pins| pins.count())? as u64;
        let (bar, has_keys) = (&progress(count, "re-reading"), self.plan.via == Via::Pins);
        let stride = if has_keys { count.div_ceil(SAMPLE).max(1) } else { 1 };
        let by_id = stream::iter(self.pins().step_by(stride as usize)).map(async |pin| {
            let (_, id, version) = pin?;
            bar.inc(u64::from(!has_keys));
            let read = match has_keys {
                true => client.run(id).await.map(|run| run.agent.map(|agent| agent.version)),
                false => client.run_summary(id).await.map(|run| run.version),
            };
            match read {
                Err(Error::Refused(error)) if error.code == Code::NotFound => Ok(1),
                read => Ok::<_, Error>(u64::from(read?.as_ref() != Some(version))),
            }
        });
        // A pin that was lost would be made anew, and come back under another run id.
        let again = async |pins: Result<Vec<(Run, RunId, &Version)>, Error>| {
            let pins = pins?;
            let requests = pins.iter().map(|(run, ..)| self.population.request(run.conversation, run.turn));
            let answers = client.pin_specs(&requests.collect::<Result<Vec<_>, _>>()?).await?;
            bar.inc(pins.len() as u64);
            let stands = pins.iter().zip(answers).map(|((_, id, version), answer)| {
                answer.is_ok_and(|again| again.run_id == *id && again.version == **version)
            });
            Ok(stands.filter(|stands| !stands).count() as u64)
        };
        let batches = self.pins().take_while(|_| has_keys).chunks(BATCH);
        let by_key = stream::iter(&batches).map(|batch| again(batch.collect()));
        // Those by id go first, or the oldest of them could expire while all the keys are read.
        let changed = by_id.buffer_unordered(READS_AT_ONCE).chain(by_key.buffer_unordered(BATCHES_AT_ONCE));
        let changed = changed.try_fold(0, async |sum, more| Ok(sum + more)).await?;
        Ok(Reread { by_key: if has_keys { count } else { 0 }, by_id: count.div_ceil(stride), changed })
    }
}
