//! What an entry holds, and the heap objects for whatever does not lie in a segment.

use std::sync::Arc;
use std::time::Duration;

use super::entry::{Body, Entry, MAX_INLINE_BYTES};
use crate::LeaseId;
use crate::clock::Now;
use crate::deadline::Due;
use crate::hash::{Fields, PagedHash};
use crate::memory::{Charge, Meter};

/// A view of an entry's body, wherever that lies.
#[derive(Clone, Copy)]
pub(crate) enum Content<'a> {
    /// A string, which a lease call may serve for `stale_ms` past its deadline.
    Text {
        value: &'a [u8],
        stale_ms: u32,
    },
    Hash(Fields<'a>),
    Shadow(&'a Shadow),
}

/// Stands in the place of a missing key, for lease calls alone. Any write or delete of the key
/// replaces it, which is what voids a lease.
pub(crate) struct Shadow {
    /// The value that expired, and until when it may be served.
    pub stale: Option<(Box<[u8]>, Due)>,
    /// The lease, and the monotonic time at which it may pass on.
    pub lease: Option<(LeaseId, Duration)>,
}

pub(crate) enum Object {
    Text { value: Box<[u8]>, stale_ms: u32 },
    Hash(Box<PagedHash>),
    Shadow(Shadow),
}

impl Object {
    #[inline]
    pub fn content(&self) -> Content<'_> {
        match self {
            &Self::Text {
                ref value,
                stale_ms,
            } => Content::Text { value, stale_ms },
            Self::Hash(hash) => Content::Hash(Fields::Large(hash)),
            Self::Shadow(shadow) => Content::Shadow(shadow),
        }
    }

    pub fn into_body(self, meter: &Arc<Meter>) -> Body<'static> {
        // A large hash changes in place, so it keeps its own account.
        let bytes = match &self {
            Self::Hash(_) => 0,
            other => other.content().payload(),
        };
        let charge = Charge::new(meter, BOX_BYTES + bytes);
        Body::Boxed(Box::new(Boxed {
            object: self,
            charge,
        }))
    }
}

/// A box and the allocator's headers on it and on its contents.
const BOX_BYTES: usize = size_of::<Boxed>() + 32;

/// An object that counts toward the memory limit for as long as it exists.
pub(crate) struct Boxed {
    pub object: Object,
    charge: Charge,
}

impl Boxed {
    pub fn heap_bytes(&self) -> usize {
        match &self.object {
            Object::Hash(hash) => self.charge.bytes() + hash.heap_bytes(),
            _ => self.charge.bytes(),
        }
    }
}

impl<'a> Body<'a> {
    #[inline]
    pub fn text(value: &'a [u8], stale_ms: u32, meter: &Arc<Meter>) -> Self {
        if value.len() <= MAX_INLINE_BYTES {
            return Self::Text { value, stale_ms };
        }
        // Counted before the copy, which takes long enough for other writers to fill its room.
        let charge = Charge::new(meter, BOX_BYTES + value.len());
        let object = Object::Text {
            value: value.into(),
            stale_ms,
        };
        Self::Boxed(Box::new(Boxed { object, charge }))
    }
}

impl Content<'_> {
    /// The bytes that the user put there.
    #[inline]
    pub fn payload(self) -> usize {
        match self {
            Self::Text { value, .. } => value.len(),
            Self::Hash(fields) => fields.payload(),
            Self::Shadow(shadow) => shadow.stale.as_ref().map_or(0, |(value, _)| value.len()),
        }
    }
}

impl Entry {
    /// The earliest deadline in the entry: its own, or a field's.
    #[inline]
    pub fn due(&self) -> Due {
        match self.content() {
            Content::Hash(fields) => self.deadline().min(fields.earliest()),
            _ => self.deadline(),
        }
    }

    /// Whether operations see the key.
    #[inline]
    pub fn is_live(&self, now: Now) -> bool {
        !self.deadline().has_passed(now)
            && match self.content() {
                Content::Text { .. } => true,
                Content::Hash(fields) => fields.any_live(now),
                Content::Shadow(_) => false,
            }
    }
}
