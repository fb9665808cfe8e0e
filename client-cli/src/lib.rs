//! The Rust client of the Wane cache.
