//! The library and the `wane` binary, against a real server.

mod calls;
#[cfg(feature = "cli")]
mod cli;
mod faults;
mod fixture;
mod leases;
mod proxy;
mod tls;
#[cfg(feature = "cli")]
mod transfer;
mod watch;
