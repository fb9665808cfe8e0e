//! Tests that speak to the real `wane-server` binary over sockets.

mod access;
mod bounds;
mod calls;
mod contents;
mod fixture;
mod hashes;
mod keys;
mod leases;
mod lifecycle;
mod persistence;
mod replication;
mod resp_client;
mod resp_commands;
mod resp_connections;
mod tls;
mod txn;
mod watch;
