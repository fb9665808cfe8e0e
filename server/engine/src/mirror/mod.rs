//! Copying a keyspace: to a snapshot or a replica (`dump`), and back (`replay`).
//! In a cluster, a part of it may `transfer` to another primary.
//!
//! A dump runs beside traffic, so it shows each key at a different moment. Effects are absolute,
//! so replaying the feed from before the dump began until after it ended makes the copy exact.

mod dump;
mod replay;
mod transfer;

pub use dump::DumpCursor;
pub use replay::Staging;
pub(crate) use transfer::Custody;
