//! Keeping the memory limit true.
//!
//! The [`Meter`] counts whole segments and heap allocations, not just live bytes. A write makes
//! room before it takes its lock (`room`), by having the `cleaner` empty segments. `tidy` gives
//! memory back in the background, and adds to the meter whatever else the process holds.

mod cleaner;
mod ghosts;
mod graveyard;
mod meter;
mod room;
mod tidy;

pub(crate) use ghosts::Ghosts;
pub(crate) use graveyard::Graveyard;
pub(crate) use meter::{Charge, Meter};
pub(crate) use tidy::Chores;
