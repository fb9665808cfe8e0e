//! The Wane cache server.
