//! The handlers of the command table, one family to a file.
//!
//! Each checks its arguments in Redis's order, so that a request with two faults gets the same
//! error from both, and then calls the engine.

pub mod cluster;
pub mod config;
pub mod connection;
pub mod expiry;
pub mod field_expiry;
pub mod hashes;
pub mod info;
pub mod introspection;
pub mod keys;
pub mod pubsub;
pub mod scans;
pub mod strings;
pub mod transactions;
