//! The gRPC API of the Wane cache, and the conventions that its programs share.
//!
//! The `.proto` files are a stable interface. The Rust items are not, since a generated struct
//! changes with each field that is added: use the client in `wane-cli`, or generate your own.

#![doc(hidden)]

pub mod limits;
mod reason;
pub mod slots;
pub mod units;

pub use reason::Reason;

/// Messages, clients and servers generated from the package `wane.v1`.
#[allow(missing_docs, clippy::all)]
pub mod v1 {
    tonic::include_proto!("wane.v1");
}

/// The encoded `FileDescriptorSet` of the API, for server reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// Where a server listens, and a client looks for it, unless told otherwise.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:50051";
