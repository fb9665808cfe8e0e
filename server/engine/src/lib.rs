//! The keyspace of the Wane cache.
