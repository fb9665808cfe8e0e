//! Transactions, and the flush, which is one over every key.
//!
//! A transaction locks the stripes of its keys in ascending order, so two can't deadlock. It runs
//! the ordinary operations, which note in a journal how to undo each step. Its effects enter the
//! feed as one record, before any stripe is unlocked.

use crate::context::{Journal, Savepoint, Step};
use crate::deadline::Due;
use crate::feed::{Change, Effect, Lanes};
use crate::key::{KeyHash, STRIPES, StripeId};
use crate::session::{Access, held};
use crate::store::{EntryId, Object, Store, Stripe};
use crate::{Error, Field, Key, Keyspace, Role, Session, Version};

/// The keys that a transaction may touch.
#[derive(Clone, Copy, Debug)]
pub enum Scope<'a> {
    /// These, in any order, with repeats.
    Keys(&'a [Key<'a>]),
    /// All, which holds up every other request. Scans and flushes need it.
    Everything,
}

impl Session<'_> {
    /// Runs `body` in isolation and under one reading of the clock. If it fails, all that it did is
    /// undone, back to its last flush. Inside another transaction this is a savepoint.
    ///
    /// Room is made first for `incoming_bytes`, about as much as the body writes.
    ///
    /// # Panics
    /// If the body touches a key outside `scope`.
    pub fn atomically<R, E: From<Error>>(
        &mut self,
        scope: Scope<'_>,
        incoming_bytes: usize,
        body: impl FnOnce(&mut Session) -> Result<R, E>,
    ) -> Result<R, E> {
        // A lack of room is for the operations that need it to report.
        let writes = incoming_bytes > 0 && self.keyspace.role() == Role::Primary;
        if writes {
            _ = self.make_room(incoming_bytes);
        }
        let result = self.isolated(scope, |session| {
            let savepoint = session.savepoint();
            body(session).inspect_err(|_| session.roll_back(savepoint))
        });
        if writes {
            _ = self.make_room(0);
        }
        result
    }

    /// Removes every key at once. The old tables are freed in the background.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.isolated(Scope::Everything, |session| {
            let keyspace = session.keyspace;
            keyspace.check_writable()?;
            if keyspace.feed().is_recording() {
                session.cx.lanes = Lanes::ALL;
                let flushed = Effect::new(Change::Flushed, &[], Version::NONE, Due::NEVER);
                session.cx.encode(keyspace, flushed);
            }
            session.clear();
            Ok(())
        })?;
        self.let_flushed_data_go();
        Ok(())
    }

    /// Drops all data. The whole keyspace must be locked.
    pub(crate) fn clear(&mut self) {
        if self.store().arena.bytes() > 0 {
            self.swap_store(self.keyspace.new_store());
        }
    }

    /// A session keeps what it has flushed from being freed, which must not add up.
    pub(crate) fn let_flushed_data_go(&mut self) {
        if let Access::Free(epoch) = &mut self.access {
            epoch.repin();
            if self.keyspace.parts.graveyard.is_backed_up() {
                self.keyspace.parts.graveyard.free_stores();
            }
        }
    }

    /// Runs `body` with the scope locked, and publishes what it did as one record.
    pub(crate) fn isolated<R>(&mut self, scope: Scope, body: impl FnOnce(&mut Session) -> R) -> R {
        let Access::Free(epoch) = &self.access else {
            return body(self);
        };
        let stripes = match scope {
            Scope::Everything => self.root.lock_all((0..STRIPES).map(StripeId), epoch),
            Scope::Keys([key]) => vec![self.root.lock(key.hash.stripe(), epoch)],
            Scope::Keys(keys) => {
                let mut ids: Vec<_> = keys.iter().map(|key| key.hash.stripe()).collect();
                ids.sort_unstable();
                ids.dedup();
                self.root.lock_all(ids.iter().copied(), epoch)
            }
        };
        let mut inner = Session {
            keyspace: self.keyspace,
            root: self.root,
            lookups: self.lookups,
            cx: std::mem::take(&mut self.cx),
            access: Access::Locked(epoch, stripes),
        };
        inner.cx.journal = Some(Journal::default());
        let result = body(&mut inner);
        inner.commit();
        inner.cx.journal = None;
        inner.cx.publish(self.keyspace);
        self.cx = std::mem::take(&mut inner.cx);
        result
    }

    /// Puts `next` in the place of all data. The whole keyspace must be locked.
    pub(crate) fn swap_store(&mut self, next: Store) {
        self.commit();
        let Access::Locked(epoch, stripes) = &mut self.access else {
            unreachable!("a store is swapped inside a transaction");
        };
        assert_eq!(
            stripes.len(),
            STRIPES,
            "a flush needs the scope of everything"
        );
        let replaces_keys = next.key_count() > 0;
        for worker in &*self.keyspace.workers {
            worker.reset_avg_ttl();
            worker.observers.signal_where(|hash| {
                replaces_keys || held(stripes, hash.stripe()).find(hash, |_| true).is_some()
            });
        }
        self.root.replace(stripes, next, epoch);
    }

    fn savepoint(&self) -> Savepoint {
        Savepoint {
            steps: self
                .cx
                .journal
                .as_ref()
                .map_or(0, |journal| journal.steps.len()),
            effects: self.cx.effects.len(),
            lanes: self.cx.lanes,
        }
    }

    /// Makes all steps so far final.
    fn commit(&mut self) {
        let floor = self.savepoint();
        let Some(journal) = &mut self.cx.journal else {
            return;
        };
        for (hash, step) in &mut journal.steps[journal.floor.steps..] {
            match std::mem::replace(step, Step::Committed) {
                Step::Swapped { old: Some(old), .. } => self.keyspace.parts.graveyard.bury(old),
                Step::Expired(expiry) => self.keyspace.workers[hash.stripe().shard()].count(expiry),
                _ => {}
            }
        }
        journal.floor = floor;
    }

    fn roll_back(&mut self, mut to: Savepoint) {
        let (Some(journal), Access::Locked(_, stripes)) = (&mut self.cx.journal, &mut self.access)
        else {
            return;
        };
        if (journal.floor.steps, journal.floor.effects) > (to.steps, to.effects) {
            to = journal.floor;
        }
        for (hash, step) in journal.steps.drain(to.steps..).rev() {
            undo(self.keyspace, held(stripes, hash.stripe()), hash, step);
        }
        self.cx.effects.truncate(to.effects);
        self.cx.lanes = to.lanes;
    }
}

/// Later steps have been undone already, so the entry that a step left is in its stripe.
fn undo(keyspace: &Keyspace, stripe: &mut Stripe, hash: KeyHash, step: Step) {
    let slot_of = |stripe: &Stripe, id: EntryId| {
        let found = stripe.find(hash, |entry| entry.id() == id);
        found.expect("the entry that the step left").0
    };
    match step {
        Step::Swapped { old, new } => {
            if let Some(id) = new {
                keyspace
                    .parts
                    .graveyard
                    .bury(stripe.remove(slot_of(stripe, id)));
            }
            if let Some(old) = old {
                stripe.insert(hash, old);
            }
        }
        Step::Restamped {
            entry,
            version,
            deadline,
        } => {
            stripe.edit(slot_of(stripe, entry), |entry| {
                entry.set_header(version, deadline)
            });
        }
        Step::FieldReplaced { entry, name, old } => stripe.edit(slot_of(stripe, entry), |entry| {
            if let Some(Object::Hash(fields)) = entry.object_mut() {
                let old = old.as_ref().map(|&(ref value, deadline)| Field {
                    name: &name,
                    value,
                    deadline,
                });
                fields.replace(&name, old);
            }
        }),
        Step::Expired(_) | Step::Committed => {}
    }
}

impl Keyspace {
    pub(crate) fn new_store(&self) -> Store {
        Store::new(&self.parts, self.options.threads)
    }
}
