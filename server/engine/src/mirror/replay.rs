//! Repeats another keyspace's effects, with their versions and deadlines. Nothing expires here.
//!
//! An effect on a key or field that is not there is skipped: a later one accounts for that.

use crate::feed::{Change, Effect, Lanes, Record};
use crate::hash::{HashEditor, Page};
use crate::slot::Slot;
use crate::store::{Body, Content, Entry, HEADER_BYTES, Root};
use crate::{Error, Keyspace, PREFETCH_CHUNK, Scope, Session, Version};

impl Keyspace {
    /// Takes in a record of a dump. The feed does not hear of it.
    pub fn load(&self, record: &Record) -> Result<(), Error> {
        self.session().load(record)
    }

    /// Applies a record of another server's feed, all at once, and gives it the same place in this
    /// one. If it does not fit, nothing is changed.
    pub fn apply(&self, record: &Record) -> Result<(), Error> {
        self.session().apply(record)
    }

    /// The same for several records, and faster. It stops at the first that does not fit.
    pub fn apply_all(&self, records: &[Record]) -> Result<(), Error> {
        let mut session = self.session();
        let mut keys = Vec::with_capacity(PREFETCH_CHUNK);
        for chunk in records.chunks(PREFETCH_CHUNK) {
            keys.clear();
            keys.extend(
                chunk
                    .iter()
                    .filter_map(|record| Some(self.key(record.effects().next()?.key))),
            );
            session.prefetch(&keys);
            chunk.iter().try_for_each(|record| session.apply(record))?;
        }
        Ok(())
    }

    /// Begins a second copy of the data, under the same memory limit, that no request sees.
    pub fn stage(&self) -> Staging<'_> {
        Staging {
            keyspace: self,
            root: Root::new(self.new_store()),
        }
    }

    /// Drops every key, whatever the role. The feed does not hear of it.
    pub fn discard(&self) {
        self.stage().install();
    }
}

/// A copy of the data in the making.
pub struct Staging<'a> {
    keyspace: &'a Keyspace,
    root: Root,
}

impl Staging<'_> {
    /// Takes in a record of a dump, or of the feed that follows it.
    pub fn load(&self, record: &Record) -> Result<(), Error> {
        Session::new(self.keyspace, &self.root).load(record)
    }

    /// Puts the copy in the place of the keyspace's data, at once.
    pub fn install(self) {
        let store = self.root.into_store();
        (self.keyspace.session()).isolated(Scope::Everything, |session| session.swap_store(store));
    }
}

impl Session<'_> {
    fn load(&mut self, record: &Record) -> Result<(), Error> {
        let mut effects = record.effects();
        let (mut chunk, mut keys) = (Vec::new(), Vec::new());
        loop {
            chunk.clear();
            chunk.extend(effects.by_ref().take(PREFETCH_CHUNK));
            if chunk.is_empty() {
                return Ok(());
            }
            keys.clear();
            keys.extend(chunk.iter().map(|effect| self.key(effect.key)));
            self.prefetch(&keys);
            for run in runs(&chunk) {
                self.make_room_for(run)?;
                self.replay(run, false);
            }
        }
    }

    fn apply(&mut self, record: &Record) -> Result<(), Error> {
        let relayed = (record.lanes != Lanes::default()).then_some((record.lanes, record.stamp));
        let mut effects = record.effects();
        if let (Some(effect), None) = (effects.next(), effects.next())
            && effect.change != Change::Flushed
        {
            self.make_room_for(&[effect])?;
            self.cx.relayed = relayed;
            self.replay(&[effect], relayed.is_some());
            return Ok(());
        }

        let effects: Vec<_> = record.effects().collect();
        self.make_room_for(&effects)?;
        let keys: Vec<_> = effects.iter().map(|effect| self.key(effect.key)).collect();
        let flushes = effects
            .iter()
            .any(|effect| effect.change == Change::Flushed);
        let scope = if flushes {
            Scope::Everything
        } else {
            Scope::Keys(&keys)
        };
        self.isolated(scope, |session| {
            session.cx.relayed = relayed;
            runs(&effects).for_each(|run| session.replay(run, relayed.is_some()));
        });
        if flushes {
            self.let_flushed_data_go();
        }
        Ok(())
    }

    /// Removals need no room, and must go through even where there is none.
    pub(super) fn make_room_for(&mut self, effects: &[Effect]) -> Result<(), Error> {
        let writes = effects.iter().filter(|effect| effect.change.writes_value());
        let size = |effect: &Effect| {
            let name = effect
                .field
                .map_or(HEADER_BYTES + effect.key.len(), <[u8]>::len);
            name + effect.value.map_or(0, <[u8]>::len)
        };
        match writes.map(size).sum() {
            0 => Ok(()),
            bytes => self.make_room(bytes),
        }
    }

    /// Repeats one of [`runs`], and with `relay` adds it to the record in the making.
    fn replay(&mut self, run: &[Effect], relay: bool) {
        let (keyspace, first) = (self.keyspace, run[0]);
        if first.change == Change::Flushed {
            self.isolated(Scope::Everything, |session| {
                if relay {
                    session.cx.encode(keyspace, first);
                }
                session.clear();
            });
            return self.let_flushed_data_go();
        }
        self.locked(self.key(first.key), |slot| {
            for effect in run {
                slot.stripe.raise_version(effect.version);
                if relay {
                    relay_effect(slot, effect);
                }
            }
            slot.signal_observers();
            replay_on(slot, run);
        });
    }
}

/// Each effect alone, except that changes to the fields of one key stay together.
pub(super) fn runs<'e, 'a>(effects: &'e [Effect<'a>]) -> impl Iterator<Item = &'e [Effect<'a>]> {
    effects.chunk_by(|a, b| a.change.is_of_field() && b.change.is_of_field() && a.key == b.key)
}

/// The source records last values only for its own watchers, so they are filled in for ours.
fn relay_effect(slot: &mut Slot, effect: &Effect) {
    let is_removal = matches!(
        effect.change,
        Change::Deleted
            | Change::Expired
            | Change::Evicted
            | Change::FieldDeleted
            | Change::FieldExpired
    );
    let last = slot
        .entry()
        .filter(|_| is_removal && slot.wants_last_values())
        .and_then(|entry| match (entry.content(), effect.field) {
            (Content::Text { value, .. }, None) if entry.version() == effect.version => {
                Some(value.to_vec())
            }
            (Content::Hash(fields), Some(name)) if entry.version() <= effect.version => {
                fields.get(name).map(|field| field.value.to_vec())
            }
            _ => None,
        });
    Effect {
        value: effect.value.or(last.as_deref()),
        ..*effect
    }
    .encode(&mut slot.cx.effects);
}

pub(super) fn replay_on(slot: &mut Slot, run: &[Effect]) {
    let Effect {
        change,
        value,
        version,
        deadline,
        stale_ms,
        ..
    } = run[0];
    let held = slot.entry().map(Entry::content);
    match (change, value) {
        (Change::Set, Some(value)) => {
            let body = Body::text(value, stale_ms, &slot.keyspace.parts.meter);
            slot.put(body, version, deadline.into());
        }
        (Change::HashCreated, _) => slot.put(Body::Page(Page::EMPTY), version, deadline.into()),
        (Change::DeadlineChanged, _) => {
            if let Some(version) = slot
                .entry()
                .map(Entry::version)
                .filter(|&held| held != Version::NONE)
            {
                slot.set_header(version, deadline.into());
            }
        }
        _ if change.is_of_field() => {
            if matches!(held, Some(Content::Hash(_)))
                && let Ok(mut hash) = HashEditor::open(slot)
            {
                run.iter().for_each(|effect| hash.replay(effect));
                hash.write_back();
            }
        }
        // A write whose value is missing leaves a miss too, never the old value.
        _ => slot.remove(),
    }
}
