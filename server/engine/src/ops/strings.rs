//! Reading and writing strings.

use crate::deadline::Due;
use crate::key::check_length;
use crate::slot::Slot;
use crate::store::{Body, Content, Entry, HEADER_BYTES, SEGMENT_BYTES};
use crate::{Condition, Deadline, Error, Key, Keyspace, Lifetime, Session, Version};

/// A string as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    /// The value.
    pub value: &'a [u8],
    /// The key's version.
    pub version: Version,
    /// The key's deadline.
    pub deadline: Option<Deadline>,
}

impl<'a> Item<'a> {
    #[inline]
    pub(super) fn of(entry: &'a Entry) -> Result<Self, Error> {
        let Content::Text { value, .. } = entry.content() else {
            return Err(Error::WrongType);
        };
        Ok(Self {
            value,
            version: entry.version(),
            deadline: entry.deadline().deadline(),
        })
    }
}

/// The result of a conditional write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    /// Whether the condition was met.
    pub stored: bool,
    /// The key's version afterwards.
    pub version: Version,
}

impl Session<'_> {
    /// Reads a string.
    #[inline]
    pub fn get<R>(
        &mut self,
        key: Key,
        read: impl FnOnce(Option<Item<'_>>) -> R,
    ) -> Result<R, Error> {
        self.look_up(key, |entry| Ok(read(entry.map(Item::of).transpose()?)))?
    }

    /// Writes a string, replacing whatever the key held.
    #[inline]
    pub fn set(
        &mut self,
        key: Key,
        value: &[u8],
        lifetime: Lifetime,
        condition: Condition,
    ) -> Result<Stored, Error> {
        self.set_if(key, value, lifetime, 0, |slot| {
            condition.is_met(slot.live())
        })
    }

    /// Replaces a string by what `edit` writes to the empty vector, given the current value.
    /// The key keeps its deadline, and a new one gets `initial`. Returns that deadline too.
    pub fn update<R, E: From<Error>>(
        &mut self,
        key: Key,
        initial: Lifetime,
        edit: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Result<R, E>,
    ) -> Result<(R, Option<Deadline>), E> {
        let initial = initial
            .resolve_for_write(self.cx.now)?
            .unwrap_or(Due::NEVER);
        self.prepare_write(key, 0)?;
        let mut value = Vec::new();
        let updated = self.write(key, |slot| {
            let old = slot.live().map(Item::of).transpose()?;
            let deadline = old.map_or(initial, |old| old.deadline.into());
            let old_len = old.map_or(0, |old| old.value.len());
            let result = edit(old.map(|old| old.value), &mut value)?;
            slot.admit_growth(old_len, value.len())?;
            slot.clear_remains();
            slot.write_text(
                Body::text(&value, 0, &slot.keyspace.parts.meter),
                &value,
                0,
                deadline,
            );
            Ok((result, deadline.deadline()))
        });
        self.repay_room(value.len());
        updated
    }

    #[inline]
    pub(super) fn set_if(
        &mut self,
        key: Key,
        value: &[u8],
        lifetime: Lifetime,
        stale_ms: u32,
        condition: impl FnOnce(&Slot) -> bool,
    ) -> Result<Stored, Error> {
        let keyspace = self.keyspace;
        let deadline = lifetime.resolve_for_write(self.cx.now)?;
        keyspace.check_value(value.len())?;
        let alone = value.len() >= SEGMENT_BYTES && self.cx.journal.is_none();
        let bulk_write = alone.then(|| keyspace.bulk_write.lock());
        self.prepare_write(key, value.len())?;
        // A large value is copied here, before the key is locked.
        let body = Body::text(value, stale_ms, &keyspace.parts.meter);
        drop(bulk_write);

        self.write(key, |slot| {
            if !condition(slot) {
                let version = slot.live().map_or(Version::NONE, Entry::version);
                return Ok(Stored {
                    stored: false,
                    version,
                });
            }
            let deadline =
                deadline.unwrap_or_else(|| slot.live().map_or(Due::NEVER, Entry::deadline));
            slot.clear_remains();
            let version = slot.write_text(body, value, stale_ms, deadline);
            let version = if deadline.has_passed(slot.now()) {
                Version::NONE
            } else {
                version
            };
            Ok(Stored {
                stored: true,
                version,
            })
        })
    }

    /// Reads a key's entry, and counts that as a hit or a miss, and as a use of the key.
    #[inline]
    pub(super) fn look_up<R>(
        &mut self,
        key: Key,
        read: impl FnOnce(Option<&Entry>) -> R,
    ) -> Result<R, Error> {
        let lookups = self.lookups;
        self.read(key, |entry| {
            lookups.count(key, entry.is_some());
            read(entry.inspect(|entry| entry.mark_used()))
        })
    }

    /// Checks that a key may be written, and makes room for it and `bytes` more.
    #[inline]
    pub(super) fn prepare_write(&mut self, key: Key, bytes: usize) -> Result<(), Error> {
        check_length(key.bytes)?;
        self.keyspace.check_writable()?;
        self.make_room(HEADER_BYTES + key.bytes.len() + bytes)
    }

    /// Makes room after a write whose size was known only under the lock.
    pub(super) fn repay_room(&mut self, written_bytes: usize) {
        if written_bytes >= SEGMENT_BYTES {
            // The write is done. If there is no room to be had, the next writer hears of it.
            _ = self.make_room(0);
        }
    }
}

impl Slot<'_, '_> {
    /// Checks a value whose new length has only just become known.
    pub(super) fn admit_growth(&self, old_len: usize, new_len: usize) -> Result<(), Error> {
        self.keyspace.check_value(new_len)?;
        self.keyspace.admit_size(self.stripe.store, new_len)?;
        // A transaction keeps the old value until it ends.
        let freed = if self.cx.journal.is_some() {
            0
        } else {
            old_len
        };
        self.keyspace
            .admit_locked(self.stripe.store, self.cx, new_len.saturating_sub(freed))
    }

    /// Expires a large hash whose fields are all dead but not yet all removed, so that its end is
    /// announced before the key is reused.
    #[inline]
    pub(super) fn clear_remains(&mut self) {
        let is_hash = self
            .entry()
            .is_some_and(|entry| matches!(entry.content(), Content::Hash(_)));
        if is_hash && self.live().is_none() {
            self.worker().expire_now(self);
        }
    }
}

impl Keyspace {
    #[inline]
    pub(super) fn check_value(&self, bytes: usize) -> Result<(), Error> {
        let limit = self.options.max_value_bytes;
        if bytes <= limit {
            Ok(())
        } else {
            Err(Error::ValueTooLarge { bytes, limit })
        }
    }
}
