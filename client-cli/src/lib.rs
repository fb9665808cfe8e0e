//! The Rust client of the Wane cache.
//!
//! ```no_run
//! # use std::time::Duration;
//! # async fn demo() -> wane::Result<()> {
//! let client = wane::Client::connect("127.0.0.1:50051").await?;
//! client.set("greeting", "hello").ttl(Duration::from_secs(30)).await?;
//! if let Some(entry) = client.get("greeting").await? {
//!     assert_eq!(entry.value, "hello");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A method such as [`Client::set`] returns a call, which takes options and does nothing until
//! it is awaited or put in a [transaction](Client::txn). Concurrent calls share batches, in no
//! promised order. An error means "not applied", except for [`ErrorKind::OutcomeUnknown`].

mod admin;
mod builder;
mod client;
pub mod cluster;
mod connection;
mod error;
mod hash;
mod key;
mod lease;
mod operation;
mod routing;
mod scan;
pub mod stats;
mod time;
mod txn;
mod watch;

pub use admin::{Eviction, ExpirySampling, Settings, Snapshot};
pub use builder::{Builder, Tls};
pub use bytes::Bytes;
pub use client::Client;
pub use error::{Error, ErrorKind, Result};
pub use hash::{Field, FieldValue, Hash, HashPage, HashWritten};
pub use key::{Counter, Entry, ExpireIf, KeyStatus, ValueType, Version, Written};
pub use lease::{Fetched, LeaseId, Lookup, Origin};
pub use operation::{Operation, Outcome};
pub use scan::{KeyInfo, Scan};
pub use stats::Stats;
pub use txn::{Committed, Condition};
pub use watch::{Event, EventKind, Position, Watcher};

/// Calls that are yet to be awaited, and their options.
pub mod call {
    pub use crate::admin::Configure;
    pub use crate::hash::{
        HashDelete, HashExpire, HashGet, HashGetAll, HashGetMany, HashIncrement, HashLength,
        HashPersist, HashSet,
    };
    pub use crate::key::{Delete, Expire, Get, Increment, Persist, Set, Ttl};
    pub use crate::lease::{FillLease, GetOrCompute, GetOrLease};
    pub use crate::txn::Txn;
    pub use crate::watch::Watch;
}

/// What awaiting a call makes of it.
type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Takes a copy of a caller's key or value.
fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}
