//! Operations on keys of any type.

use std::ops::ControlFlow;

use crate::deadline::{Due, Verdict};
use crate::feed::Change;
use crate::hash::{HashEditor, Page, PageBuf};
use crate::store::{Body, Content, Entry, SEGMENT_BYTES};
use crate::{Deadline, Error, ExpireIf, Key, Lifetime, Observer, Scope, Session, Version};

/// What a key must be like for a change to apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Anything.
    Always,
    /// Missing.
    Absent,
    /// There.
    Present,
    /// Of this version. [`Version::NONE`] means missing.
    Version(Version),
}

impl Condition {
    #[inline]
    pub(super) fn is_met(self, live: Option<&Entry>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => live.is_none(),
            Self::Present => live.is_some(),
            Self::Version(version) => live.map_or(Version::NONE, Entry::version) == version,
        }
    }
}

/// What a key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A string.
    String,
    /// A hash.
    Hash,
}

/// All about a key but its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    /// What it holds.
    pub kind: Kind,
    /// Its version.
    pub version: Version,
    /// Its deadline.
    pub deadline: Option<Deadline>,
}

impl Info {
    pub(super) fn of(entry: &Entry) -> Self {
        Self {
            kind: match entry.content() {
                Content::Hash(_) => Kind::Hash,
                _ => Kind::String,
            },
            version: entry.version(),
            deadline: entry.deadline().deadline(),
        }
    }
}

/// A value on its way to another key.
enum Cargo {
    Text(Vec<u8>, u32),
    Hash(PageBuf),
}

impl Session<'_> {
    /// Tells about a key, without counting as a use of it.
    pub fn inspect(&mut self, key: Key) -> Result<Option<Info>, Error> {
        self.read(key, |entry| entry.map(Info::of))
    }

    /// Counts as a use of a key, and says whether it is there.
    pub fn touch(&mut self, key: Key) -> Result<bool, Error> {
        self.look_up(key, |entry| entry.is_some())
    }

    /// Begins to watch for the next change to a key.
    pub fn observe(&mut self, key: Key) -> Result<Observer, Error> {
        self.checked(key, |slot| Ok(slot.worker().observers.observe(key.hash)))
    }

    /// Removes a key, and says whether it was there. Either way its lease and stale copy go.
    pub fn delete(&mut self, key: Key, condition: Condition) -> Result<bool, Error> {
        self.write(key, |slot| {
            let (met, found) = (condition.is_met(slot.live()), slot.live().is_some());
            if met {
                slot.clear_remains();
                slot.depart(Change::Deleted);
            }
            Ok(met && found)
        })
    }

    /// Sets, moves or takes away a key's deadline, and says whether it did. A deadline that is not
    /// in the future deletes the key.
    pub fn expire(
        &mut self,
        key: Key,
        lifetime: Lifetime,
        rule: ExpireIf,
        condition: Condition,
    ) -> Result<bool, Error> {
        let new = lifetime.resolve(self.cx.now)?;
        self.write(key, |slot| {
            let Some(entry) = slot.live().filter(|&entry| condition.is_met(Some(entry))) else {
                return Ok(false);
            };
            match rule.judge(entry.deadline(), new, slot.now()) {
                Verdict::Refuse => return Ok(false),
                Verdict::Move(deadline) => slot.retime(deadline),
                Verdict::Delete => slot.depart(Change::Deleted),
            }
            Ok(true)
        })
    }

    /// Copies a key with its deadlines, if `to` meets the condition. `None` if `from` is missing.
    pub fn copy(
        &mut self,
        from: Key,
        to: Key,
        condition: Condition,
    ) -> Result<Option<bool>, Error> {
        let bytes = self.payload_of(from)?;
        self.atomically(Scope::Keys(&[from, to]), bytes, |session| {
            session.prepare_write(to, bytes)?;
            session.transfer(from, to, condition, |_| Ok(()))
        })
    }

    /// The same, and then deletes `from`. It takes time in proportion to the value's size.
    pub fn rename(
        &mut self,
        from: Key,
        to: Key,
        condition: Condition,
    ) -> Result<Option<bool>, Error> {
        let bytes = self.payload_of(from)?;
        self.atomically(Scope::Keys(&[from, to]), bytes, |session| {
            // A small value is not refused at the limit, since the old key makes up for it.
            if bytes >= SEGMENT_BYTES {
                session.prepare_write(to, bytes)?;
            }
            session.transfer(from, to, condition, |session| {
                session.delete(from, Condition::Always).map(drop)
            })
        })
    }

    fn payload_of(&mut self, key: Key) -> Result<usize, Error> {
        self.read(key, |entry| {
            entry.map_or(0, |entry| entry.content().payload())
        })
    }

    fn transfer(
        &mut self,
        from: Key,
        to: Key,
        condition: Condition,
        before_writing: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<Option<bool>, Error> {
        let Some((cargo, deadline)) = self.pack(from)? else {
            return Ok(None);
        };
        let met = self.read(to, |entry| condition.is_met(entry))?;
        if !met || from.bytes == to.bytes {
            return Ok(Some(met));
        }
        before_writing(self)?;
        self.write(to, |slot| {
            slot.clear_remains();
            match &cargo {
                &Cargo::Text(ref value, stale_ms) => {
                    let body = Body::text(value, stale_ms, &slot.keyspace.parts.meter);
                    slot.write_text(body, value, stale_ms, deadline);
                }
                Cargo::Hash(fields) => {
                    slot.depart(Change::Deleted);
                    let mut hash = HashEditor::open(slot)?;
                    fields.page().fields().for_each(|field| _ = hash.set(field));
                    hash.write_back();
                    if deadline != Due::NEVER {
                        slot.retime(deadline);
                    }
                }
            }
            Ok(Some(true))
        })
    }

    fn pack(&mut self, key: Key) -> Result<Option<(Cargo, Due)>, Error> {
        let now = self.cx.now;
        self.read(key, |entry| {
            let cargo = match entry?.content() {
                Content::Text { value, stale_ms } => Cargo::Text(value.to_vec(), stale_ms),
                Content::Hash(fields) => {
                    let mut live = PageBuf::new(Page::EMPTY);
                    fields.visit(0, |field| {
                        if field.is_live(now) {
                            live.push(field);
                        }
                        ControlFlow::Continue(())
                    });
                    Cargo::Hash(live)
                }
                Content::Shadow(_) => return None,
            };
            Some((cargo, entry?.deadline()))
        })
    }
}
