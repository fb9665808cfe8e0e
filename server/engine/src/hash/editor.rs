//! Changes the fields of the hash in a slot.
//!
//! A small hash is changed in a copy, which is written back once, by `close`. A large one is
//! changed in place.

use super::{Field, Fields, Page, PageBuf, PagedHash};
use crate::deadline::Due;
use crate::expiry::Expiry;
use crate::feed::{Change, Effect};
use crate::slot::Slot;
use crate::store::{Body, Content, Object};
use crate::{Error, Version};

/// The longest page that stays inside its entry.
const SMALL_BYTES: usize = 2 << 10;

pub(crate) struct HashEditor<'e, 's, 't> {
    slot: &'e mut Slot<'s, 't>,
    /// The fields of a small hash that has been changed, or of a new one.
    draft: Option<PageBuf>,
    /// [`Version::NONE`] until a missing key is created.
    version: Version,
    deadline: Due,
    /// Whether `version` has been renewed by this editor.
    renewed: bool,
}

impl<'e, 's, 't> HashEditor<'e, 's, 't> {
    pub fn open(slot: &'e mut Slot<'s, 't>) -> Result<Self, Error> {
        let (version, deadline) = match slot.entry().map(|entry| (entry, entry.content())) {
            Some((_, Content::Text { .. })) => return Err(Error::WrongType),
            Some((entry, Content::Hash(_))) => (entry.version(), entry.deadline()),
            Some((_, Content::Shadow(_))) | None => (Version::NONE, Due::NEVER),
        };
        Ok(Self {
            slot,
            draft: None,
            version,
            deadline,
            renewed: false,
        })
    }

    pub fn slot(&mut self) -> &mut Slot<'s, 't> {
        self.slot
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn fields(&self) -> Fields<'_> {
        match &self.draft {
            Some(draft) => Fields::Small(draft.page()),
            None => match self.slot.entry().map(|entry| entry.content()) {
                Some(Content::Hash(fields)) => fields,
                _ => Fields::Small(Page::EMPTY),
            },
        }
    }

    pub fn live(&self, name: &[u8]) -> Option<Field<'_>> {
        self.fields()
            .get(name)
            .filter(|field| field.is_live(self.slot.now()))
    }

    /// Writes a field, and says whether it is new.
    pub fn set(&mut self, field: Field) -> bool {
        let was_live = self
            .fields()
            .get(field.name)
            .map(|old| old.is_live(self.slot.now()));
        if was_live == Some(false) {
            self.remove(field.name, Change::FieldExpired);
        }
        let created = self.version == Version::NONE;
        self.renew_version();
        if created {
            self.slot.record(Effect::new(
                Change::HashCreated,
                self.slot.key(),
                self.version,
                self.deadline,
            ));
        }
        self.record(Change::FieldSet, field);
        self.replace(field.name, Some(field));
        was_live != Some(true)
    }

    /// Moves the deadline of a field that is there.
    pub fn retime(&mut self, name: &[u8], due: Due) {
        let deadline = due.deadline();
        self.record(
            Change::FieldDeadlineChanged,
            Field {
                name,
                value: &[],
                deadline,
            },
        );
        self.replace_deadline(name, due);
    }

    /// Removes a field that is there, as [`Change::FieldDeleted`] or [`Change::FieldExpired`].
    pub fn remove(&mut self, name: &[u8], change: Change) {
        self.renew_version();
        let Some(field) = self.fields().get(name) else {
            return;
        };
        let (deadline, value) = (
            field.deadline,
            self.slot.wants_last_values().then(|| field.value.to_vec()),
        );
        self.slot.record(Effect {
            field: Some(name),
            value: value.as_deref(),
            ..Effect::new(change, self.slot.key(), self.version, deadline.into())
        });
        self.replace(name, None);
        if change == Change::FieldExpired {
            self.slot.count(Expiry::Field);
        }
    }

    /// Writes the changes back. A key that has lost its last field departs as `farewell` says,
    /// and then the result is true.
    pub fn close(self, farewell: Change) -> bool {
        let emptied = self.renewed && self.fields().is_empty();
        if emptied {
            let effect = Effect::new(farewell, self.slot.key(), self.version, self.deadline);
            self.slot.record(Effect {
                removes_hash: true,
                ..effect
            });
            self.slot.remove();
        } else {
            self.write_back();
        }
        emptied
    }

    /// Repeats a field's effect from another server's feed, as far as the hash has that field.
    pub fn replay(&mut self, effect: &Effect) {
        let name = effect.field.unwrap_or_default();
        self.version = effect.version;
        self.renewed = true;
        match (effect.change, effect.value) {
            (Change::FieldDeadlineChanged, _) => {
                self.replace_deadline(name, effect.deadline.into())
            }
            (Change::FieldSet, Some(value)) => {
                let deadline = effect.deadline;
                self.replace(
                    name,
                    Some(Field {
                        name,
                        value,
                        deadline,
                    }),
                );
            }
            _ => self.replace(name, None),
        }
    }

    /// Writes the changes back, even if no field is left.
    pub fn write_back(self) {
        match &self.draft {
            Some(draft) => self
                .slot
                .put(Body::Page(draft.page()), self.version, self.deadline),
            None if self.renewed => self.slot.set_header(self.version, self.deadline),
            None => {}
        }
    }

    fn renew_version(&mut self) {
        if !std::mem::replace(&mut self.renewed, true) {
            self.version = self.slot.next_version();
        }
    }

    fn record(&mut self, change: Change, field: Field) {
        self.slot.record(Effect {
            field: Some(field.name),
            value: (change == Change::FieldSet).then_some(field.value),
            ..Effect::new(change, self.slot.key(), self.version, field.due())
        });
    }

    fn replace_deadline(&mut self, name: &[u8], due: Due) {
        if let Some(value) = self.fields().get(name).map(|field| field.value.to_vec()) {
            let (value, deadline) = (&value[..], due.deadline());
            self.replace(
                name,
                Some(Field {
                    name,
                    value,
                    deadline,
                }),
            );
        }
    }

    fn replace(&mut self, name: &[u8], new: Option<Field>) {
        let mut draft = match (self.draft.take(), self.fields()) {
            (Some(draft), _) => draft,
            (None, Fields::Small(page)) => PageBuf::new(page),
            (None, Fields::Large(_)) => return self.slot.replace_field(name, new),
        };
        draft.replace(name, new);
        if draft.page().bytes().len() <= SMALL_BYTES {
            self.draft = Some(draft);
        } else {
            let parts = &self.slot.keyspace.parts;
            let large = Object::Hash(Box::new(PagedHash::new(draft.page(), parts)));
            self.slot
                .put(large.into_body(&parts.meter), self.version, self.deadline);
        }
    }
}
