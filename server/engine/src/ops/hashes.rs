//! Operations on the fields of hashes.

use crate::deadline::{Due, Verdict};
use crate::expiry::{Expiry, Finder};
use crate::feed::Change;
use crate::hash::{Fields, HashEditor, Page};
use crate::key::check_length;
use crate::store::Content;
use crate::{Deadline, Error, ExpireIf, Field, HashView, Key, Lifetime, Session, Version};

/// The result of writing fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Added {
    /// How many of them are new.
    pub added: usize,
    /// The key's version afterwards.
    pub version: Version,
}

/// What a request to change a field's deadline came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldExpiry {
    /// There is no such field.
    Missing,
    /// The rule was not met, or there was no deadline to take away.
    Unmet,
    /// The deadline was changed.
    Applied,
    /// The deadline was not in the future, so the field was deleted.
    Deleted,
}

impl Session<'_> {
    /// Reads a hash.
    pub fn hash_read<R>(
        &mut self,
        key: Key,
        read: impl FnOnce(HashView<'_>) -> R,
    ) -> Result<R, Error> {
        let now = self.cx.now;
        self.look_up(key, |entry| {
            let (fields, version, deadline) = match entry.map(|entry| (entry, entry.content())) {
                Some((entry, Content::Hash(fields))) => (fields, entry.version(), entry.deadline()),
                Some(_) => return Err(Error::WrongType),
                None => (Fields::Small(Page::EMPTY), Version::NONE, Due::NEVER),
            };
            Ok(read(HashView {
                fields,
                version,
                deadline,
                now,
            }))
        })?
    }

    /// Writes fields, each with the same lifetime. The key keeps its deadline.
    pub fn hash_set<'f>(
        &mut self,
        key: Key,
        fields: impl Iterator<Item = (&'f [u8], &'f [u8])> + Clone,
        field_lifetime: Lifetime,
    ) -> Result<Added, Error> {
        let now = self.cx.now;
        let due = field_lifetime.resolve_for_write(now)?;
        let mut bytes = 0;
        for (name, value) in fields.clone() {
            check_length(name)?;
            self.keyspace.check_value(value.len())?;
            bytes += name.len() + value.len();
        }
        self.prepare_write(key, bytes)?;
        let stillborn = due.is_some_and(|due| due.has_passed(now));
        let (added, emptied) = self.edit_hash(
            key,
            if stillborn {
                Change::Expired
            } else {
                Change::Deleted
            },
            |hash| {
                admit_hash(hash, bytes)?;
                let mut added = 0;
                for (name, value) in fields {
                    let deadline = due.map_or_else(|| hash.live(name)?.deadline, Due::deadline);
                    added += usize::from(hash.set(Field {
                        name,
                        value,
                        deadline,
                    }));
                    if stillborn {
                        hash.remove(name, Change::FieldExpired);
                    }
                }
                Ok::<_, Error>(Added {
                    added,
                    version: hash.version(),
                })
            },
        )?;
        Ok(if emptied {
            Added {
                version: Version::NONE,
                ..added
            }
        } else {
            added
        })
    }

    /// As [`Session::update`], for a field.
    pub fn hash_update<R, E: From<Error>>(
        &mut self,
        key: Key,
        name: &[u8],
        initial: Lifetime,
        edit: impl FnOnce(Option<&[u8]>, &mut Vec<u8>) -> Result<R, E>,
    ) -> Result<(R, Option<Deadline>), E> {
        let initial = initial
            .resolve_for_write(self.cx.now)?
            .and_then(Due::deadline);
        check_length(name)?;
        self.prepare_write(key, name.len())?;
        let mut value = Vec::new();
        let updated = self.edit_hash(key, Change::Deleted, |hash| {
            let old = hash.live(name);
            let (deadline, old_len) =
                old.map_or((initial, 0), |old| (old.deadline, old.value.len()));
            let result = edit(old.map(|old| old.value), &mut value)?;
            hash.slot().admit_growth(old_len, value.len())?;
            admit_hash(hash, value.len().saturating_sub(old_len))?;
            hash.set(Field {
                name,
                value: &value,
                deadline,
            });
            Ok::<_, E>((result, deadline))
        });
        self.repay_room(value.len());
        Ok(updated?.0)
    }

    /// Removes fields, and returns how many were there.
    pub fn hash_delete<'f>(
        &mut self,
        key: Key,
        names: impl Iterator<Item = &'f [u8]>,
    ) -> Result<usize, Error> {
        let mut deleted = 0;
        self.hash_expire(key, names, Lifetime::For(0), ExpireIf::Always, |outcome| {
            deleted += usize::from(outcome == FieldExpiry::Deleted);
        })?;
        Ok(deleted)
    }

    /// As [`Session::expire`], for fields. `each` hears what became of each one, in order.
    pub fn hash_expire<'f>(
        &mut self,
        key: Key,
        names: impl Iterator<Item = &'f [u8]>,
        lifetime: Lifetime,
        rule: ExpireIf,
        mut each: impl FnMut(FieldExpiry),
    ) -> Result<(), Error> {
        let now = self.cx.now;
        let new = lifetime.resolve(now)?;
        // Even this rewrites a small hash, which leaves garbage. It is never refused, though.
        _ = self
            .keyspace
            .check_writable()
            .and_then(|()| self.make_room(0));
        let edited = self.edit_hash(key, Change::Deleted, |hash| {
            for name in names {
                each(
                    match hash
                        .live(name)
                        .map(|field| rule.judge(field.due(), new, now))
                    {
                        None => FieldExpiry::Missing,
                        Some(Verdict::Refuse) => FieldExpiry::Unmet,
                        Some(Verdict::Move(due)) => {
                            hash.retime(name, due);
                            FieldExpiry::Applied
                        }
                        Some(Verdict::Delete) => {
                            hash.remove(name, Change::FieldDeleted);
                            FieldExpiry::Deleted
                        }
                    },
                );
            }
            Ok(())
        });
        edited.map(drop)
    }

    /// Also says whether the key went with its last field. `edit` may fail only before it changes
    /// anything.
    fn edit_hash<R, E: From<Error>>(
        &mut self,
        key: Key,
        farewell: Change,
        edit: impl FnOnce(&mut HashEditor) -> Result<R, E>,
    ) -> Result<(R, bool), E> {
        self.write(key, |slot| {
            // Dead fields that are left over may stay to be announced one by one, but the
            // deadline of their key must not pass to a new hash.
            if slot
                .entry()
                .is_some_and(|entry| entry.deadline() != Due::NEVER)
            {
                slot.clear_remains();
            }
            let mut hash = HashEditor::open(slot)?;
            let result = edit(&mut hash)?;
            let emptied = hash.close(farewell);
            if emptied && farewell == Change::Expired {
                slot.count(Expiry::Key {
                    finder: Finder::Lazy,
                    lag_us: 0,
                });
            }
            Ok((result, emptied))
        })
    }
}

/// Refuses to let a hash outgrow the whole cache, which would evict all else and then itself.
fn admit_hash(hash: &mut HashEditor, incoming: usize) -> Result<(), Error> {
    let slot = hash.slot();
    let held = slot
        .entry()
        .and_then(|entry| entry.boxed())
        .map_or(0, |boxed| boxed.heap_bytes());
    slot.keyspace.admit_size(slot.stripe.store, held + incoming)
}
