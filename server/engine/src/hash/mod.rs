//! Hashes. A small one is a single [`Page`] inside its entry; a large one is a [`PagedHash`].
//!
//! Dead fields are removed a few at a time, so every read filters out those that are left.

mod editor;
mod page;
mod paged;

use std::ops::ControlFlow;

pub(crate) use editor::HashEditor;
pub(crate) use page::{Page, PageBuf};
pub(crate) use paged::PagedHash;

use crate::clock::Now;
use crate::deadline::Due;
use crate::{Deadline, Version};

/// A field of a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    /// Its name.
    pub name: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    /// Its own deadline, apart from the key's.
    pub deadline: Option<Deadline>,
}

impl Field<'_> {
    pub(crate) fn due(&self) -> Due {
        self.deadline.into()
    }

    pub(crate) fn is_live(&self, now: Now) -> bool {
        !self.due().has_passed(now)
    }
}

/// The stored fields of a hash, dead ones included.
#[derive(Clone, Copy)]
pub(crate) enum Fields<'a> {
    Small(Page<'a>),
    Large(&'a PagedHash),
}

impl<'a> Fields<'a> {
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        match self {
            Self::Small(page) => page.get(name),
            Self::Large(hash) => hash.get(name),
        }
    }

    pub fn is_empty(self) -> bool {
        match self {
            Self::Small(page) => page.is_empty(),
            Self::Large(hash) => hash.len() == 0,
        }
    }

    /// The earliest of the fields' deadlines.
    pub fn earliest(self) -> Due {
        match self {
            Self::Small(page) => page.earliest(),
            Self::Large(hash) => hash.earliest(),
        }
    }

    pub fn payload(self) -> usize {
        match self {
            Self::Small(page) => page.payload(),
            Self::Large(hash) => hash.payload(),
        }
    }

    pub fn any_live(self, now: Now) -> bool {
        match self {
            Self::Small(page) => page.fields().any(|field| field.is_live(now)),
            Self::Large(hash) => hash.any_live(now),
        }
    }

    pub fn count_live(self, now: Now) -> usize {
        match self {
            Self::Small(page) => page.fields().filter(|field| field.is_live(now)).count(),
            Self::Large(hash) => hash.count_live(now),
        }
    }

    pub fn first_dead(self, now: Now) -> Option<Field<'a>> {
        let page = match self {
            _ if !self.earliest().has_passed(now) => return None,
            Self::Small(page) => page,
            Self::Large(hash) => hash.due_pages(now).next()?,
        };
        page.fields().find(|field| !field.is_live(now))
    }

    /// Visits fields from `cursor` on. After a break it finishes the page, and returns the cursor
    /// of the next one.
    pub fn visit(
        self,
        cursor: u64,
        mut visit: impl FnMut(Field<'a>) -> ControlFlow<()>,
    ) -> Option<u64> {
        match self {
            Self::Small(page) => {
                page.fields().for_each(|field| _ = visit(field));
                None
            }
            Self::Large(hash) => hash.visit(cursor, visit),
        }
    }
}

/// The live fields of a hash. A missing key has none.
#[derive(Clone, Copy)]
pub struct HashView<'a> {
    pub(crate) fields: Fields<'a>,
    pub(crate) version: Version,
    pub(crate) deadline: Due,
    pub(crate) now: Now,
}

impl<'a> HashView<'a> {
    /// The field with this name.
    pub fn get(&self, name: &[u8]) -> Option<Field<'a>> {
        self.fields
            .get(name)
            .filter(|field| field.is_live(self.now))
    }

    /// The number of fields.
    pub fn len(&self) -> usize {
        self.fields.count_live(self.now)
    }

    /// Whether the key is missing.
    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    /// The key's version.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The key's deadline.
    pub fn deadline(&self) -> Option<Deadline> {
        self.deadline.deadline()
    }

    /// Visits fields from `cursor` on, 0 being the start, and returns the cursor to go on from.
    /// Up to 2 KiB of fields may follow a break. A field that is there throughout is visited once.
    pub fn page(
        &self,
        cursor: u64,
        mut visit: impl FnMut(Field<'a>) -> ControlFlow<()>,
    ) -> Option<u64> {
        self.fields
            .visit(cursor, |field| match field.is_live(self.now) {
                true => visit(field),
                false => ControlFlow::Continue(()),
            })
    }
}
