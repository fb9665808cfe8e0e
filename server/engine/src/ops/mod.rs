//! The operations of a [`Session`](crate::Session). Every protocol is a translation onto these.

mod counters;
mod hashes;
mod keys;
mod leases;
mod scan;
mod strings;
mod transaction;

pub use counters::{Counter, parse_integer};
pub use hashes::{Added, FieldExpiry};
pub use keys::{Condition, Info, Kind};
pub use leases::{LeaseId, Leased};
pub use strings::{Item, Stored};
pub use transaction::Scope;
