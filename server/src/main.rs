//! The `wane-server` binary.

fn main() {}
