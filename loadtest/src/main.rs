//! The `wane-loadtest` binary.

fn main() {}
