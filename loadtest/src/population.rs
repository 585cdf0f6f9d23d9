//! Who is talking. Everything about a run follows from its conversation's number and its turn, so that its request can
//! be made again without being stored.

use pinion_client::Error;
use pinion_schemas::{
    UserKey,
    pin::{PinRequest, PinSpec},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::Plan;

pub(crate) struct Population<'a> {
    plan: &'a Plan,
    /// Not from the seed: a second load with the same seed must make new runs.
    prefix: u64,
    judged: Option<bool>,
}

impl<'a> Population<'a> {
    pub fn new(plan: &'a Plan, is_judged: bool) -> Self {
        Self { plan, prefix: rand::random(), judged: (!is_judged).then_some(false) }
    }

    /// An index into the plan's agents.
    pub fn agent(&self, conversation: u32) -> usize {
        conversation as usize % self.plan.agents.len()
    }

    /// The user's rank, from 0.
    pub fn user(&self, conversation: u32) -> Option<u32> {
        let (users, power) = (self.plan.users?, 1.0 - self.plan.skew);
        let chance: f64 = SmallRng::seed_from_u64(self.plan.seed.rotate_left(32) ^ u64::from(conversation)).random();
        // The inverse of the distribution whose density is x^-skew, from 1 to users + 1.
        let end = f64::from(users) + 1.0;
        let place = match power.abs() < 1e-6 {
            true => end.powf(chance),
            false => (1.0 + chance * (end.powf(power) - 1.0)).powf(1.0 / power),
        };
        Some((place as u32).clamp(1, users) - 1)
    }

    pub fn request(&self, conversation: u32, turn: u16) -> Result<PinSpec, Error> {
        let key = |text: String| text.parse::<UserKey>().map_err(Error::Local);
        let (prefix, agent) = (self.prefix, self.plan.agents[self.agent(conversation)].clone());
        let mut spec = PinSpec::from(PinRequest::new(agent, key(format!("load-{prefix:016x}-{conversation}-{turn}"))?));
        spec.routing_key =
            self.user(conversation).map(|user| key(format!("load-{}-user-{user}", self.plan.seed))).transpose()?;
        spec.session_key =
            (self.plan.turns > 1).then(|| key(format!("load-{prefix:016x}-{conversation}"))).transpose()?;
        spec.judged = self.judged;
        Ok(spec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_hundredth_of_the_users_takes_what_the_skew_says() {
        for (skew, share) in [(0.0, 0.01), (0.5, 0.091), (1.0, 0.501), (2.0, 0.99)] {
            let plan = Plan { users: Some(10_000), skew, seed: 7, ..Plan::new(vec!["support".parse().unwrap()]) };
            let population = Population::new(&plan, true);
            let busiest = (0..20_000).filter(|number| population.user(*number).unwrap() < 100).count();
            assert!((busiest as f64 / 20_000.0 - share).abs() < 0.01, "{skew}: {busiest}");
        }
    }
}
