//! The canary judge. `docs/rollouts.md` gives the method and its formulas.
//!
//! A [`Unit`] is one run as the judge sees it. Each rate has a [`Ledger`] and each amount an [`AmountLedger`]. Both are a
//! [`Book`], which is given the runs in start order and says when to roll back. A [`Judge`] is all the books of one
//! rollout, and says when to advance. None of them has a clock or a store: a book is only numbers and a cursor.

mod amount;
mod bets;
mod book;
mod floor;
mod mark;
mod panel;
mod rate;
#[cfg(test)]
mod simulated_tests;
pub mod simulation;
#[cfg(test)]
mod tests;
mod watch;

pub use self::{
    amount::{Allowance, AmountLedger, Basis},
    bets::Tally,
    book::{Book, Marks, Progress, Rules, Taken},
    mark::{Mark, Pairing, Reading, Standing, Unit, Work, is_scored},
    panel::{Judge, is_mismatched},
    rate::Ledger,
    watch::{Breach, WINDOWS_IN_A_BREACH, Window, breach},
};
