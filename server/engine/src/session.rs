//! A thread's way into the keyspace, and how its operations reach their keys.
//!
//! The operations themselves are in `ops`, one family to a file.

use crossbeam_epoch::Guard;

use crate::context::Context;
use crate::expiry::Finder;
use crate::feed::Offsets;
use crate::key::{StripeId, check_length};
use crate::slot::Slot;
use crate::stats::Lookups;
use crate::store::{Entry, Root, Slots, Store, Stripe};
use crate::{Error, Key, Keyspace, Role};

/// How many keys to pass to [`Session::prefetch`] at a time. More would push each other out of
/// the processor's cache before their turn.
pub const PREFETCH_CHUNK: usize = 32;

/// Runs operations in the caller's thread. Each is atomic, and changes nothing if it fails.
///
/// A session is for one request or batch: it keeps flushed data from being freed, and the feed's
/// readers are woken when it ends. Closures that are given a value run under the key's lock, so
/// they must be short and must not call the engine.
pub struct Session<'a> {
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) root: &'a Root,
    pub(crate) lookups: &'a Lookups,
    // Before `access`, so that a journal's entries are dropped under their locks.
    pub(crate) cx: Context,
    pub(crate) access: Access<'a>,
}

pub(crate) enum Access<'a> {
    /// Each operation takes its own lock.
    Free(Guard),
    /// A transaction holds these stripes, in ascending order.
    Locked(&'a Guard, Vec<Stripe<'a>>),
}

impl<'a> Session<'a> {
    pub(crate) fn new(keyspace: &'a Keyspace, root: &'a Root) -> Self {
        let mut cx = Context::default();
        cx.now = keyspace.clock.now();
        Self {
            keyspace,
            root,
            lookups: keyspace.lookups.get_or_default(),
            cx,
            access: Access::Free(crossbeam_epoch::pin()),
        }
    }

    /// Hashes a key.
    #[inline]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        self.keyspace.key(bytes)
    }

    /// The Unix time that operations go by, until the next [`Session::tick`].
    pub fn now_ms(&self) -> i64 {
        self.cx.now.signed_ms()
    }

    /// Reads the clock again. Inside a transaction, time stands still.
    #[inline]
    pub fn tick(&mut self) {
        if let Access::Free(_) = self.access {
            self.cx.now = self.keyspace.clock.now();
        }
    }

    /// Gets ready for operations on these keys, and ticks. Their cache misses then overlap rather
    /// than follow one another, which is most of what makes a batch fast.
    pub fn prefetch(&mut self, keys: &[Key]) {
        if let (Access::Free(epoch), [_, _, ..]) = (&self.access, keys) {
            let store = self.root.load(epoch);
            keys.iter().for_each(|key| store.prefetch_slots(key.hash));
            keys.iter().for_each(|key| store.prefetch_entry(key.hash));
        }
        self.tick();
    }

    /// How far the feed must be durable to cover this session's changes, if it has recorded any.
    pub fn written(&self) -> Option<&Offsets> {
        self.cx.written.as_ref()
    }

    /// The store, the context, and whether no stripe is locked.
    #[inline]
    pub(crate) fn store_and_context(&mut self) -> (&Store, &mut Context, bool) {
        let unlocked = matches!(self.access, Access::Free(_));
        (self.root.load(self.access.epoch()), &mut self.cx, unlocked)
    }

    pub(crate) fn store(&self) -> &Store {
        self.root.load(self.access.epoch())
    }

    /// Looks at a key's live entry. Only a key with something to expire needs the exclusive lock.
    #[inline]
    pub(crate) fn read<R>(
        &mut self,
        key: Key,
        read: impl FnOnce(Option<&Entry>) -> R,
    ) -> Result<R, Error> {
        let now = self.cx.now;
        if let Access::Free(epoch) = &self.access
            && let Some(slots) = self.root.load(epoch).read(key.hash.stripe())
        {
            match slots.find(key.hash, |entry| entry.key() == key.bytes) {
                Some((_, entry)) if entry.due().has_passed(now) => {}
                Some((_, entry)) => return Ok(read(entry.is_live(now).then_some(entry))),
                None => return check_length(key.bytes).map(|()| read(None)),
            }
        }
        self.checked(key, |slot| Ok(read(slot.live())))
    }

    /// Changes a key.
    #[inline]
    pub(crate) fn write<R, E: From<Error>>(
        &mut self,
        key: Key,
        write: impl FnOnce(&mut Slot) -> Result<R, E>,
    ) -> Result<R, E> {
        self.checked(key, |slot| {
            // Under the lock, which is what makes a change of role a barrier.
            slot.keyspace.check_writable()?;
            write(slot)
        })
    }

    /// Locks a key, and lets its worker remove what is dead first.
    #[inline]
    pub(crate) fn checked<R, E: From<Error>>(
        &mut self,
        key: Key,
        visit: impl FnOnce(&mut Slot) -> Result<R, E>,
    ) -> Result<R, E> {
        check_length(key.bytes)?;
        self.locked(key, |slot| {
            slot.worker().check(slot, Finder::Lazy);
            visit(slot)
        })
    }

    /// Locks a key, and publishes what `visit` did before it is unlocked.
    #[inline]
    pub(crate) fn locked<R>(&mut self, key: Key, visit: impl FnOnce(&mut Slot) -> R) -> R {
        let (keyspace, cx, id) = (self.keyspace, &mut self.cx, key.hash.stripe());
        match &mut self.access {
            Access::Free(epoch) => run(keyspace, &mut self.root.lock(id, epoch), cx, key, visit),
            Access::Locked(_, stripes) => run(keyspace, held(stripes, id), cx, key, visit),
        }
    }

    /// Looks at a whole stripe.
    pub(crate) fn read_stripe<R>(&mut self, id: StripeId, read: impl FnOnce(&Slots) -> R) -> R {
        match &mut self.access {
            Access::Locked(_, stripes) => read(held(stripes, id)),
            Access::Free(epoch) => loop {
                if let Some(slots) = self.root.load(epoch).read(id) {
                    return read(&slots);
                }
            },
        }
    }
}

fn run<R>(
    keyspace: &Keyspace,
    stripe: &mut Stripe,
    cx: &mut Context,
    key: Key,
    visit: impl FnOnce(&mut Slot) -> R,
) -> R {
    let result = visit(&mut Slot::find(keyspace, stripe, cx, key));
    cx.publish(keyspace);
    result
}

pub(crate) fn held<'s, 't>(stripes: &'s mut [Stripe<'t>], id: StripeId) -> &'s mut Stripe<'t> {
    let at = stripes.binary_search_by_key(&id, |stripe| stripe.id);
    &mut stripes[at.expect("a transaction touches only the keys of its scope")]
}

impl Access<'_> {
    #[inline]
    fn epoch(&self) -> &Guard {
        match self {
            Self::Free(epoch) => epoch,
            Self::Locked(epoch, _) => epoch,
        }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if self.cx.written.is_some() {
            self.keyspace.feed().wake_readers();
        }
    }
}

impl Keyspace {
    #[inline]
    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        match self.role() {
            Role::Primary => Ok(()),
            Role::Replica | Role::Loading => Err(Error::ReadOnly),
        }
    }
}
