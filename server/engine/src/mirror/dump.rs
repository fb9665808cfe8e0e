//! Writes all keys out as effects.

use std::ops::ControlFlow;

use crate::feed::{Change, Effect, Lanes, Record};
use crate::hash::Fields;
use crate::key::StripeId;
use crate::store::{Content, Entry};
use crate::{Error, Keyspace, Role, Version};

/// The most keys that are visited under one lock.
const KEYS_PER_STEP: usize = 256;

/// How far a dump has come.
#[derive(Clone, Debug)]
pub struct DumpCursor {
    scan: Option<u64>,
    /// Keys that need the exclusive lock or several steps, each with the cursor among its fields.
    pending: Vec<(Vec<u8>, u64)>,
}

impl Default for DumpCursor {
    fn default() -> Self {
        Self {
            scan: Some(0),
            pending: Vec::new(),
        }
    }
}

impl Keyspace {
    /// Appends a record with about `max_bytes` of keys to `out`, and says whether more follow.
    ///
    /// A primary expires the dead keys that it meets. In other roles they are written too.
    pub fn dump(&self, cursor: &mut DumpCursor, out: &mut Vec<u8>, max_bytes: usize) -> bool {
        self.dump_where(|_| true, cursor, out, max_bytes)
    }

    /// The same for only the keys that are `wanted`.
    pub fn dump_where(
        &self,
        wanted: impl Fn(&[u8]) -> bool,
        cursor: &mut DumpCursor,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> bool {
        let mut session = self.session();
        let now = session.cx.now;
        let expires = self.role() == Role::Primary;
        let mut effects = Vec::with_capacity(max_bytes.min(1 << 20) + 1024);
        // Also bounded in steps, since a stretch of dead keys adds no bytes.
        for _ in 0..KEYS_PER_STEP {
            if let Some((key, from)) = cursor.pending.pop() {
                let next = session.checked(self.key(&key), |slot| {
                    Ok::<_, Error>(
                        slot.entry()
                            .and_then(|entry| encode(entry, from, &mut effects, max_bytes)),
                    )
                });
                cursor
                    .pending
                    .extend(next.ok().flatten().map(|next| (key, next)));
            } else if let Some(from) = cursor.scan {
                cursor.scan = session.walk(from, KEYS_PER_STEP, |entry| {
                    if !wanted(entry.key()) {
                        return ControlFlow::Continue(());
                    }
                    let large = matches!(entry.content(), Content::Hash(Fields::Large(_)));
                    if large || expires && entry.due().has_passed(now) {
                        cursor.pending.push((entry.key().to_vec(), 0));
                    } else {
                        encode(entry, 0, &mut effects, max_bytes);
                    }
                    until_full(&effects, max_bytes)
                });
            }
            if effects.len() >= max_bytes || cursor.is_done() {
                break;
            }
        }
        if !effects.is_empty() {
            Record::encode_header(Lanes::default(), now.nanos, effects.len(), out);
            out.append(&mut effects);
        }
        !cursor.is_done()
    }

    /// A version that is at least as late as any issued or seen so far.
    pub fn version_floor(&self) -> Version {
        let epoch = &crossbeam_epoch::pin();
        let versions = StripeId::all().map(|id| self.root.lock(id, epoch).latest_version());
        versions.max().unwrap_or_default()
    }

    /// Makes every version from now on later than `floor`.
    pub fn raise_version_floor(&self, floor: Version) {
        let epoch = &crossbeam_epoch::pin();
        StripeId::all().for_each(|id| self.root.lock(id, epoch).raise_version(floor));
    }
}

impl DumpCursor {
    fn is_done(&self) -> bool {
        self.scan.is_none() && self.pending.is_empty()
    }
}

/// Encodes an entry, a hash from field `from` on. Returns where to go on if it is not finished.
fn encode(entry: &Entry, from: u64, out: &mut Vec<u8>, max_bytes: usize) -> Option<u64> {
    let effect = |change, due| Effect::new(change, entry.key(), entry.version(), due);
    match entry.content() {
        Content::Text { value, stale_ms } if from == 0 => {
            Effect {
                value: Some(value),
                stale_ms,
                ..effect(Change::Set, entry.deadline())
            }
            .encode(out);
            None
        }
        Content::Hash(fields) => {
            if from == 0 {
                effect(Change::HashCreated, entry.deadline()).encode(out);
            }
            fields.visit(from, |field| {
                let set = effect(Change::FieldSet, field.due());
                Effect {
                    field: Some(field.name),
                    value: Some(field.value),
                    ..set
                }
                .encode(out);
                until_full(out, max_bytes)
            })
        }
        Content::Text { .. } | Content::Shadow(_) => None,
    }
}

fn until_full(out: &[u8], max_bytes: usize) -> ControlFlow<()> {
    if out.len() < max_bytes {
        ControlFlow::Continue(())
    } else {
        ControlFlow::Break(())
    }
}
