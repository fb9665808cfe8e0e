//! The keyspace of the Wane cache: shards, expiry, eviction and the change feed.
//!
//! A [`Keyspace`] holds the data, and a [`Session`] runs operations on it in the caller's thread.
//! An operation locks its key's stripe, lets the shard's worker remove the key if it is dead,
//! makes its change, and appends the effects to the [`feed`] before it unlocks.
//!
//! The engine starts no thread and does no I/O. Its host passes in a [`Clock`], and calls
//! [`Keyspace::run_expiry`] and [`Keyspace::tidy`] from threads of its own.
//!
//! This crate is the inside of `wane-server`. Its items are not a stable interface.

#![doc(hidden)]

#[cfg(not(all(unix, target_pointer_width = "64")))]
compile_error!("Wane runs on 64-bit Unix systems");

mod bell;
mod clock;
mod codec;
mod context;
mod deadline;
mod error;
mod expiry;
pub mod feed;
mod glob;
mod hash;
mod key;
mod keyspace;
mod memory;
mod mirror;
mod observer;
mod ops;
mod session;
mod settings;
mod slot;
mod stats;
mod store;
mod version;

pub use clock::{Clock, ManualClock, SystemClock};
pub use deadline::{Deadline, ExpireIf, Lifetime};
pub use error::Error;
pub use expiry::Cycles;
pub use glob::Glob;
pub use hash::{Field, HashView};
pub use key::{Key, MAX_KEY_BYTES, SHARDS};
pub use keyspace::{Keyspace, Role};
pub use mirror::{DumpCursor, Staging};
pub use observer::Observer;
pub use ops::{
    Added, Condition, Counter, FieldExpiry, Info, Item, Kind, LeaseId, Leased, Scope, Stored,
    parse_integer,
};
pub use session::{PREFETCH_CHUNK, Session};
pub use settings::{Eviction, InvalidSetting, Options, Sampling, Settings};
pub use stats::{CycleStats, FeedStats, Histogram, MemoryStats, ShardStats, Stats};
pub use version::Version;
