//! One key's place in its locked stripe, and the few changes that all operations are made of.

use crate::clock::Now;
use crate::context::{Context, Step};
use crate::deadline::Due;
use crate::expiry::{Expiry, Worker};
use crate::feed::{Change, Effect, Interest};
use crate::store::{Body, Content, Draft, Entry, Object, Queue, Standing, Stripe};
use crate::{Field, Key, Keyspace, Role, Version};

pub(crate) struct Slot<'s, 't> {
    pub keyspace: &'s Keyspace,
    pub stripe: &'s mut Stripe<'t>,
    pub cx: &'s mut Context,
    key: Key<'s>,
    /// Where the key's entry is, if it has one.
    at: Option<usize>,
}

/// Looking.
impl<'s, 't> Slot<'s, 't> {
    #[inline]
    pub fn find(
        keyspace: &'s Keyspace,
        stripe: &'s mut Stripe<'t>,
        cx: &'s mut Context,
        key: Key<'s>,
    ) -> Self {
        let at = stripe
            .find(key.hash, |entry| entry.key() == key.bytes)
            .map(|(at, _)| at);
        Self {
            keyspace,
            stripe,
            cx,
            key,
            at,
        }
    }

    pub fn occupied(
        keyspace: &'s Keyspace,
        stripe: &'s mut Stripe<'t>,
        cx: &'s mut Context,
        key: Key<'s>,
        at: usize,
    ) -> Self {
        Self {
            keyspace,
            stripe,
            cx,
            key,
            at: Some(at),
        }
    }

    #[inline]
    pub fn key(&self) -> &'s [u8] {
        self.key.bytes
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.cx.now
    }

    #[inline]
    pub fn worker(&self) -> &'s Worker {
        &self.keyspace.workers[self.stripe.id.shard()]
    }

    /// Whatever is stored, even if dead or a shadow.
    #[inline]
    pub fn entry(&self) -> Option<&Entry> {
        self.stripe.get(self.at?)
    }

    /// What operations see.
    #[inline]
    pub fn live(&self) -> Option<&Entry> {
        self.entry().filter(|entry| entry.is_live(self.now()))
    }

    pub fn wants_last_values(&self) -> bool {
        self.keyspace.feed().serves(Interest::AllValues)
    }
}

/// Changes that the feed hears of.
impl Slot<'_, '_> {
    #[inline]
    pub fn next_version(&mut self) -> Version {
        self.stripe.next_version(self.cx.now)
    }

    #[inline]
    pub fn record(&mut self, effect: Effect) {
        self.cx.record(self.keyspace, self.key.hash, effect);
    }

    pub fn signal_observers(&self) {
        self.worker().observers.signal(self.key.hash);
    }

    /// Makes the key hold a string. `body` must hold `value`, with that stale window.
    #[inline]
    pub fn write_text(
        &mut self,
        body: Body,
        value: &[u8],
        stale_ms: u32,
        deadline: Due,
    ) -> Version {
        let version = self.next_version();
        self.put(body, version, deadline);
        let effect = Effect::new(Change::Set, self.key(), version, deadline);
        self.record(Effect {
            value: Some(value),
            stale_ms,
            ..effect
        });
        if deadline.has_passed(self.now()) {
            self.worker().expire_now(self);
        }
        version
    }

    /// Moves the deadline of a key that is there.
    pub fn retime(&mut self, deadline: Due) {
        let Some(version) = self.entry().map(Entry::version) else {
            return;
        };
        self.set_header(version, deadline);
        self.record(Effect::new(
            Change::DeadlineChanged,
            self.key(),
            version,
            deadline,
        ));
    }

    /// Removes the key, as deleted, expired or evicted. A shadow goes without an event.
    pub fn depart(&mut self, change: Change) {
        let Some(entry) = self.at.and_then(|at| self.stripe.get(at)) else {
            return;
        };
        let effect = Effect::new(change, self.key.bytes, entry.version(), entry.deadline());
        match entry.content() {
            Content::Text { value, .. } => {
                let value = Some(value);
                self.cx
                    .record(self.keyspace, self.key.hash, Effect { value, ..effect });
            }
            Content::Hash(_) => self.record(Effect {
                removes_hash: true,
                ..effect
            }),
            Content::Shadow(_) => self.signal_observers(),
        }
        self.remove();
    }

    /// Does nothing if the keyspace has become a replica since eviction began.
    pub fn evict(&mut self) {
        let role = self.keyspace.role();
        if role == Role::Replica {
            return;
        }
        if !matches!(self.entry().map(Entry::content), Some(Content::Shadow(_))) {
            self.worker().count_eviction();
        }
        match role {
            Role::Primary => self.depart(Change::Evicted),
            Role::Replica | Role::Loading => self.remove(),
        }
    }

    pub fn count(&mut self, expiry: Expiry) {
        match &mut self.cx.journal {
            Some(journal) => journal.steps.push((self.key.hash, Step::Expired(expiry))),
            None => self.worker().count(expiry),
        }
    }
}

/// Changes to storage alone. Inside a transaction, each can be undone.
impl Slot<'_, '_> {
    /// Adds or replaces the entry. A write counts as a use of the key.
    #[inline]
    pub fn put(&mut self, body: Body, version: Version, deadline: Due) {
        let (key, rank) = (self.key.bytes, self.key.hash.rank());
        let arena = &self.stripe.store.arena;
        let append = |body, standing| {
            arena.append(Draft {
                key,
                rank,
                body,
                version,
                deadline,
                standing,
            })
        };

        let Some(at) = self.at else {
            let haunted = self.stripe.take_ghost(self.key.hash);
            let queue = if haunted {
                Queue::Main
            } else {
                Queue::Probation
            };
            let entry = append(body, Standing { queue, uses: 0 });
            self.at = Some(self.stripe.insert(self.key.hash, entry));
            return self.swapped(None);
        };
        let in_place = self.cx.journal.is_none();
        let old = self.stripe.edit(at, |entry| {
            if !matches!(entry.content(), Content::Shadow(_)) {
                entry.mark_used();
            }
            if in_place && entry.overwrite(&body) {
                entry.set_header(version, deadline);
                return None;
            }
            let new = append(body, entry.standing());
            Some(std::mem::replace(entry, new))
        });
        self.swapped(old);
    }

    pub fn remove(&mut self) {
        if let Some(at) = self.at.take() {
            let old = self.stripe.remove(at);
            self.swapped(Some(old));
        }
    }

    pub fn set_header(&mut self, version: Version, deadline: Due) {
        let Some(at) = self.at else { return };
        let step = self.stripe.edit(at, |entry| {
            let step = Step::Restamped {
                entry: entry.id(),
                version: entry.version(),
                deadline: entry.deadline(),
            };
            entry.set_header(version, deadline);
            step
        });
        if let Some(journal) = &mut self.cx.journal {
            journal.steps.push((self.key.hash, step));
        }
    }

    /// Sets or removes a field of the large hash that the key holds.
    pub fn replace_field(&mut self, name: &[u8], new: Option<Field>) {
        let Some(at) = self.at else { return };
        self.stripe.edit(at, |entry| {
            let id = entry.id();
            let Some(Object::Hash(hash)) = entry.object_mut() else {
                return;
            };
            if let Some(journal) = &mut self.cx.journal {
                let old = hash
                    .get(name)
                    .map(|field| (field.value.to_vec(), field.deadline));
                let step = Step::FieldReplaced {
                    entry: id,
                    name: name.to_vec(),
                    old,
                };
                journal.steps.push((self.key.hash, step));
            }
            hash.replace(name, new);
        });
    }

    /// Moves the entry to the back of a queue. Not for transactions.
    pub fn relocate(&mut self, standing: Standing) {
        if let Some(at) = self.at {
            self.stripe.relocate(at, standing);
        }
    }

    #[inline]
    fn swapped(&mut self, old: Option<Entry>) {
        if let Some(journal) = &mut self.cx.journal {
            let new = self.at.and_then(|at| self.stripe.get(at)).map(Entry::id);
            journal
                .steps
                .push((self.key.hash, Step::Swapped { old, new }));
        } else if let Some(old) = old {
            self.keyspace.parts.graveyard.bury(old);
        }
    }
}
