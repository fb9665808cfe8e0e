//! Expiry. Each shard's [`Worker`] removes dead keys, and the [`Cycle`] gives workers their turns.

mod alarm;
mod budget;
mod cycle;
mod round;
mod worker;

pub(crate) use alarm::Alarm;
pub(crate) use cycle::Cycle;
pub use cycle::Cycles;
pub(crate) use round::sweep;
pub(crate) use worker::{Expiry, Finder, Worker};
