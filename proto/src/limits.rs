//! Bounds on requests and replies that hold for every server.

/// The most operations in one `Batch`, `Pipeline` request or `Txn`.
pub const MAX_OPERATIONS: usize = 10_000;

/// The most fields that one hash operation may name.
pub const MAX_FIELDS: usize = 100_000;

/// How far a request or a reply may exceed the server's `--max-value-size`, in bytes.
///
/// An operation whose outcome no longer fits the reply fails with `REPLY_TOO_LARGE`
/// and is not applied.
pub const MESSAGE_HEADROOM: usize = 4 << 20;

/// The most keys or fields on one page of `Scan` or `HashGetAll`.
pub const MAX_PAGE_ITEMS: usize = 10_000;

/// A page, or a `Watch` response, takes no further item once it holds this many bytes.
pub const PAGE_BYTES: usize = 1 << 20;
