//! Stampede protection: of the callers that miss a key, one gets a lease to fill it.
//!
//! A lease lives in a [`Shadow`] in the key's own slot, so whatever writes, deletes, evicts or
//! flushes the key voids it without knowing of leases.

use std::time::Duration;

use crate::deadline::Due;
use crate::slot::Slot;
use crate::store::{Content, Entry, Object, Shadow};
use crate::{Deadline, Error, Item, Key, Lifetime, Observer, Session, Stored, Version};

/// The right to fill a key. No two leases on a key have the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseId(u64);

impl LeaseId {
    /// The lease with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// Its number.
    pub const fn get(self) -> u64 {
        self.0
    }
}

/// What a caller of [`Session::lease`] is to do.
#[derive(Debug)]
pub enum Leased {
    /// Use the value, which is live.
    Hit {
        /// The value.
        value: Vec<u8>,
        /// The key's version.
        version: Version,
        /// The key's deadline.
        deadline: Option<Deadline>,
    },
    /// Compute the value, then [`Session::fill`] or [`Session::release`].
    Granted(LeaseId),
    /// Use the value that expired, while another caller computes the new one.
    Stale(Vec<u8>),
    /// Wait for another caller, and then ask again.
    Wait {
        /// Fires when the key is filled, or the lease is void or released.
        observer: Observer,
        /// How long until the lease may pass on.
        at_most: Duration,
    },
}

impl Session<'_> {
    /// Reads a string, or else asks for the lease on its key. A lease passes to the next caller
    /// once it has been held for `hold`.
    pub fn lease(&mut self, key: Key, hold: Duration) -> Result<Leased, Error> {
        if let Some(hit) = self.get(key, |item| item.map(hit))? {
            return Ok(hit);
        }
        let room = self.prepare_write(key, size_of::<Shadow>());
        let now = self.keyspace.clock.monotonic();
        self.write(key, |slot| {
            if let Some(entry) = slot.live() {
                return Item::of(entry).map(hit);
            }
            slot.clear_remains();
            let shadow = shadow_of(slot);
            let stale = shadow.and_then(|shadow| shadow.stale.as_ref());
            let stale = stale.filter(|(_, until)| !until.has_passed(slot.now()));
            let held = shadow
                .and_then(|shadow| shadow.lease)
                .filter(|&(_, until)| now < until);
            match (held, stale) {
                (Some(_), Some((value, _))) => Ok(Leased::Stale(value.to_vec())),
                (Some((_, until)), None) => Ok(Leased::Wait {
                    observer: slot.worker().observers.observe(key.hash),
                    at_most: until - now,
                }),
                (None, stale) => {
                    room?;
                    let stale = stale.cloned();
                    let id = LeaseId(slot.next_version().get());
                    // A late fill is still good while nobody has taken over, so the shadow
                    // outlives the lease.
                    let kept_ms = u64::try_from(hold.as_millis())
                        .unwrap_or(u64::MAX)
                        .saturating_mul(2);
                    let kept = Due(slot.now().ms)
                        .later_by(kept_ms)
                        .min(Due(i64::MAX as u64));
                    put_shadow(
                        slot,
                        Shadow {
                            stale,
                            lease: Some((id, now.saturating_add(hold))),
                        },
                        kept,
                    );
                    Ok(Leased::Granted(id))
                }
            }
        })
    }

    /// Writes a string, unless the lease is void. For `stale_ms` past the deadline,
    /// [`Session::lease`] may answer with it.
    pub fn fill(
        &mut self,
        key: Key,
        lease: LeaseId,
        value: &[u8],
        lifetime: Lifetime,
        stale_ms: u32,
    ) -> Result<Stored, Error> {
        self.set_if(key, value, lifetime, stale_ms, |slot| holds(slot, lease))
    }

    /// Gives a lease up, and says whether it was still held.
    pub fn release(&mut self, key: Key, lease: LeaseId) -> Result<bool, Error> {
        self.write(key, |slot| {
            if !holds(slot, lease) {
                return Ok(false);
            }
            match shadow_of(slot).and_then(|shadow| shadow.stale.clone()) {
                None => slot.remove(),
                stale => put_shadow(slot, Shadow { stale, lease: None }, Due(0)),
            }
            slot.signal_observers();
            Ok(true)
        })
    }
}

fn hit(item: Item) -> Leased {
    Leased::Hit {
        value: item.value.to_vec(),
        version: item.version,
        deadline: item.deadline,
    }
}

fn shadow_of<'a>(slot: &'a Slot) -> Option<&'a Shadow> {
    match slot.entry().map(Entry::content) {
        Some(Content::Shadow(shadow)) => Some(shadow),
        _ => None,
    }
}

fn holds(slot: &Slot, lease: LeaseId) -> bool {
    shadow_of(slot)
        .and_then(|shadow| shadow.lease)
        .is_some_and(|(id, _)| id == lease)
}

/// The shadow stays until `kept`, and for as long as its stale copy may be served.
fn put_shadow(slot: &mut Slot, shadow: Shadow, kept: Due) {
    let deadline = shadow
        .stale
        .as_ref()
        .map_or(kept, |&(_, until)| until.max(kept));
    let body = Object::Shadow(shadow).into_body(&slot.keyspace.parts.meter);
    slot.put(body, Version::NONE, deadline);
}
