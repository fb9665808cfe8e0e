//! What a session carries from operation to operation: its reading of the clock, the effects that
//! it has yet to publish, and inside a transaction the means to undo them.

use crate::clock::Now;
use crate::deadline::Due;
use crate::expiry::Expiry;
use crate::feed::{Effect, Lanes, Offsets};
use crate::key::KeyHash;
use crate::store::{Entry, EntryId};
use crate::{Deadline, Keyspace, Version};

#[derive(Default)]
pub(crate) struct Context {
    pub now: Now,
    /// The record in the making. It is published before the keys are unlocked.
    pub effects: Vec<u8>,
    pub lanes: Lanes,
    /// The time of the last record. Records of one session are strictly in order.
    stamp: u64,
    /// The lanes and time of another server's record, which this one repeats.
    pub relayed: Option<(Lanes, u64)>,
    /// The place after the session's last record in each lane.
    pub written: Option<Offsets>,
    /// Present inside a transaction.
    pub journal: Option<Journal>,
}

impl Context {
    /// Makes a change known: to the key's observers at once, and to the feed with the next record.
    #[inline]
    pub fn record(&mut self, keyspace: &Keyspace, hash: KeyHash, effect: Effect) {
        let shard = hash.stripe().shard();
        keyspace.workers[shard].observers.signal(hash);
        if keyspace.feed().is_recording() {
            self.lanes.add(shard);
            self.encode(keyspace, effect);
        }
    }

    pub fn encode(&mut self, keyspace: &Keyspace, effect: Effect) {
        let value = effect
            .value
            .filter(|value| keyspace.feed().wants_value(effect.change, value.len()));
        Effect { value, ..effect }.encode(&mut self.effects);
    }

    /// Appends the record in the making to the feed, unless a transaction is still adding to it.
    #[inline]
    pub fn publish(&mut self, keyspace: &Keyspace) {
        if (self.lanes != Lanes::default() || self.relayed.is_some()) && self.journal.is_none() {
            self.append_record(keyspace);
        }
    }

    fn append_record(&mut self, keyspace: &Keyspace) {
        self.stamp = self.now.nanos.max(self.stamp + 1);
        let own = (std::mem::take(&mut self.lanes), self.stamp);
        let (lanes, stamp) = self.relayed.take().unwrap_or(own);
        keyspace.feed().append(
            lanes,
            stamp,
            &mut self.effects,
            self.written.get_or_insert_default(),
        );
    }
}

/// What a transaction has done so far, in order.
#[derive(Default)]
pub(crate) struct Journal {
    pub steps: Vec<(KeyHash, Step)>,
    /// A flush can't be undone, so no rollback goes back beyond this.
    pub floor: Savepoint,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Savepoint {
    pub steps: usize,
    pub effects: usize,
    pub lanes: Lanes,
}

pub(crate) enum Step {
    /// An entry was added, replaced or removed.
    Swapped {
        old: Option<Entry>,
        new: Option<EntryId>,
    },
    /// An entry had this version and deadline.
    Restamped {
        entry: EntryId,
        version: Version,
        deadline: Due,
    },
    /// A field of a large hash had this value and deadline, or was not there.
    FieldReplaced {
        entry: EntryId,
        name: Vec<u8>,
        old: Option<(Vec<u8>, Option<Deadline>)>,
    },
    /// To be counted if the transaction commits.
    Expired(Expiry),
    Committed,
}
