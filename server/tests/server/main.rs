//! Tests that speak to the real `wane-server` binary over sockets.

mod access;
mod bounds;
mod calls;
mod fixture;
mod hashes;
mod keys;
mod leases;
mod lifecycle;
mod tls;
mod txn;
mod watch;
