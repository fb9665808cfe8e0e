//! Moving some keys from one primary to another.
//!
//! Their arrival and their departure enter each side's feed, for its log and its replicas, marked
//! as [`Effect::moved`]: to a watcher nothing has happened. While both sides store a key, only the
//! one that has custody of it lets it expire.

use std::ops::ControlFlow;

use super::replay::{replay_on, runs};
use crate::deadline::Due;
use crate::feed::{Change, Effect};
use crate::{Error, Keyspace, PREFETCH_CHUNK, Version};

/// Says whether a key is this server's to expire. It runs under the key's lock.
pub type Custody = Box<dyn Fn(&[u8]) -> bool + Send + Sync>;

/// The most keys that one step of [`Keyspace::shed`] visits.
const KEYS_PER_STEP: usize = 4096;

impl Keyspace {
    /// From now on a dead key that `custody` denies is hidden, but stays. Only the first call counts.
    ///
    /// It is asked under a stripe's lock, and must not wait.
    pub fn limit_custody(&self, custody: Custody) {
        _ = self.custody.set(custody);
    }

    #[inline]
    pub(crate) fn has_custody(&self, key: &[u8]) -> bool {
        self.custody.get().is_none_or(|custody| custody(key))
    }

    /// Waits until every change that is under way is in the feed.
    pub fn quiesce(&self) {
        self.root.quiesce();
    }

    /// Makes another primary's effects this one's own, with their versions and deadlines.
    /// It stops at the first that does not fit. A flush is no key's effect, and is skipped.
    pub fn import(&self, effects: &[Effect]) -> Result<(), Error> {
        let mut session = self.session();
        let mut keys = Vec::with_capacity(PREFETCH_CHUNK);
        for chunk in effects.chunks(PREFETCH_CHUNK) {
            keys.clear();
            keys.extend(chunk.iter().map(|effect| self.key(effect.key)));
            session.prefetch(&keys);
            for run in runs(chunk).filter(|run| run[0].change != Change::Flushed) {
                session.make_room_for(run)?;
                session.locked(self.key(run[0].key), |slot| {
                    self.check_writable()?;
                    for effect in run {
                        slot.stripe.raise_version(effect.version);
                        slot.record(effect.as_moved());
                    }
                    replay_on(slot, run);
                    Ok::<_, Error>(())
                })?;
            }
        }
        Ok(())
    }

    /// Drops the keys that are `gone`, a few at a time from `cursor` on, 0 being the start.
    /// Returns the cursor to go on from.
    pub fn shed(&self, cursor: u64, gone: impl Fn(&[u8]) -> bool) -> Result<Option<u64>, Error> {
        let mut session = self.session();
        let mut keys = Vec::new();
        let next = session.walk(cursor, KEYS_PER_STEP, |entry| {
            keys.extend(gone(entry.key()).then(|| entry.key().to_vec()));
            ControlFlow::Continue(())
        });
        for key in &keys {
            session.locked(self.key(key), |slot| {
                self.check_writable()?;
                let deleted = Effect::new(Change::Deleted, key, Version::NONE, Due::NEVER);
                slot.record(deleted.as_moved());
                slot.remove();
                Ok::<_, Error>(())
            })?;
        }
        Ok(next)
    }
}

impl Effect<'_> {
    fn as_moved(&self) -> Self {
        Self {
            moved: true,
            ..*self
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::time::Duration;

    use super::*;
    use crate::feed::{Interest, Position, Records};
    use crate::{Condition, DumpCursor, Lifetime, ManualClock, Options};

    fn keyspace(clock: &Arc<ManualClock>) -> Keyspace {
        Keyspace::new(Options::default(), clock.clone())
    }

    fn set(keyspace: &Keyspace, key: &[u8]) {
        let mut session = keyspace.session();
        let stored = session.set(
            keyspace.key(key),
            b"v",
            Lifetime::For(10),
            Condition::Always,
        );
        assert!(stored.unwrap().stored);
    }

    fn effects(records: &[u8]) -> Vec<Effect<'_>> {
        let records = Records::new(records).map(Result::unwrap);
        records.flat_map(|record| record.effects()).collect()
    }

    fn changes_since(keyspace: &Keyspace, mut at: Position) -> Vec<(Change, bool)> {
        let mut records = Vec::new();
        keyspace
            .feed()
            .read(&mut at, &mut records, 1 << 20)
            .unwrap();
        let told = |effect: &Effect| (effect.change, effect.moved);
        effects(&records).iter().map(told).collect()
    }

    #[test]
    fn a_key_moves_with_its_version_and_deadline_and_is_marked_in_both_feeds() {
        let clock = Arc::new(ManualClock::at(1_000));
        let (from, to) = (keyspace(&clock), keyspace(&clock));
        let _reading = [&from, &to].map(|side| side.feed().subscribe(Interest::NewValues));
        set(&from, b"goes");
        set(&from, b"stays");
        let inspect = |side: &Keyspace, key| side.session().inspect(side.key(key)).unwrap();
        let before = inspect(&from, b"goes");
        let (from_head, to_head) = (from.feed().head(), to.feed().head());

        let goes = |key: &[u8]| key == b"goes";
        let (mut cursor, mut records) = (DumpCursor::default(), Vec::new());
        while from.dump_where(goes, &mut cursor, &mut records, 1 << 20) {}
        to.import(&effects(&records)).unwrap();
        assert_eq!(from.shed(0, goes), Ok(None));

        assert_eq!(inspect(&to, b"goes"), before);
        assert_eq!(
            (inspect(&from, b"goes"), inspect(&to, b"stays")),
            (None, None)
        );
        assert!(inspect(&from, b"stays").is_some());
        assert_eq!(changes_since(&from, from_head), [(Change::Deleted, true)]);
        assert_eq!(changes_since(&to, to_head), [(Change::Set, true)]);
    }

    #[test]
    fn a_dead_key_is_hidden_but_expires_only_in_custody() {
        let clock = Arc::new(ManualClock::at(1_000));
        let keyspace = keyspace(&clock);
        let custody = Arc::new(AtomicBool::new(false));
        let granted = custody.clone();
        keyspace.limit_custody(Box::new(move |_| granted.load(Relaxed)));
        let _reading = keyspace.feed().subscribe(Interest::Keys);
        set(&keyspace, b"key");
        let head = keyspace.feed().head();
        clock.advance(Duration::from_millis(11));

        let look = || keyspace.session().inspect(keyspace.key(b"key"));
        assert_eq!(look(), Ok(None));
        assert_eq!(changes_since(&keyspace, head), []);
        custody.store(true, Relaxed);
        assert_eq!(look(), Ok(None));
        assert_eq!(changes_since(&keyspace, head), [(Change::Expired, false)]);
    }
}
