//! A run of fields, packed into bytes in the order of their creation.
//!
//! ```text
//! page:   earliest deadline: u64 | field | field | ...
//! field:  varint(name length × 2 + has deadline) | name | [deadline: u64] | value: string
//! ```

use std::ops::Range;

use super::Field;
use crate::codec::{Decoder, put_string, put_varint};
use crate::deadline::Due;

const HEADER_BYTES: usize = size_of::<u64>();
const MAX_FIELD_HEADER_BYTES: usize = 16;

/// A page grows by this much beyond its need, so that most writes don't move it.
const SPARE_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub(crate) struct Page<'a>(&'a [u8]);

impl<'a> Page<'a> {
    pub const EMPTY: Page<'static> = Page(&Due::NEVER.0.to_le_bytes());

    /// `bytes` must have come from [`Page::bytes`].
    #[inline]
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn is_empty(self) -> bool {
        self.0.len() == HEADER_BYTES
    }

    pub fn earliest(self) -> Due {
        Decoder(self.0).u64().map_or(Due::NEVER, Due)
    }

    pub fn payload(self) -> usize {
        self.fields()
            .map(|field| field.name.len() + field.value.len())
            .sum()
    }

    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.find(name).map(|(field, _)| field)
    }

    pub fn fields(self) -> impl Iterator<Item = Field<'a>> {
        self.spans().map(|(field, _)| field)
    }

    fn find(self, name: &[u8]) -> Option<(Field<'a>, Range<usize>)> {
        // Names tend to differ at their ends, which spares most full comparisons.
        self.spans()
            .find(|(field, _)| field.name.last() == name.last() && field.name == name)
    }

    fn spans(self) -> impl Iterator<Item = (Field<'a>, Range<usize>)> {
        let mut rest = Decoder(&self.0[HEADER_BYTES..]);
        std::iter::from_fn(move || {
            let start = self.0.len() - rest.0.len();
            let head = rest.varint()?;
            let name = rest.bytes(head / 2)?;
            let deadline = if head % 2 == 1 {
                Due(rest.u64()?).deadline()
            } else {
                None
            };
            let value = rest.string()?;
            Some((
                Field {
                    name,
                    value,
                    deadline,
                },
                start..self.0.len() - rest.0.len(),
            ))
        })
    }
}

/// A page that can be changed.
pub(crate) struct PageBuf(Vec<u8>);

impl PageBuf {
    pub fn new(page: Page) -> Self {
        Self(page.0.to_vec())
    }

    pub fn page(&self) -> Page<'_> {
        Page(&self.0)
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.capacity()
    }

    /// Gives back spare capacity, if there is much.
    pub fn shrink(&mut self) {
        if self.0.capacity() > self.0.len() + 2 * SPARE_BYTES {
            self.0.shrink_to(self.0.len() + SPARE_BYTES);
        }
    }

    /// Adds a field whose name is not there.
    pub fn push(&mut self, field: Field) {
        let needed = MAX_FIELD_HEADER_BYTES + field.name.len() + field.value.len();
        if self.0.capacity() - self.0.len() < needed {
            self.0
                .reserve_exact(needed + SPARE_BYTES.max(self.0.len() / 16));
        }
        let head = field.name.len() as u64 * 2 + u64::from(field.deadline.is_some());
        put_varint(&mut self.0, head);
        self.0.extend_from_slice(field.name);
        if field.deadline.is_some() {
            self.0.extend_from_slice(&field.due().0.to_le_bytes());
        }
        put_string(&mut self.0, field.value);
        self.set_earliest(field.due().min(self.page().earliest()));
    }

    /// Puts `new` in the place of the field called `name`, or at the end; `None` removes it.
    /// Returns the value's length and the deadline of the field that was there.
    pub fn replace(&mut self, name: &[u8], new: Option<Field>) -> Option<(usize, Due)> {
        let found = self.page().find(name);
        let old = found.map(|(field, span)| (field.value.len(), field.due(), span));
        let end = self.0.len();
        if let Some(field) = new {
            self.push(field);
        }
        let (value_len, due, span) = old?;
        let pushed = self.0.len() - end;
        self.0[span.end..].rotate_right(pushed);
        self.0.drain(span);
        if due != Due::NEVER && due == self.page().earliest() {
            let earliest = self.page().fields().map(|field| field.due()).min();
            self.set_earliest(earliest.unwrap_or(Due::NEVER));
        }
        Some((value_len, due))
    }

    fn set_earliest(&mut self, due: Due) {
        self.0[..HEADER_BYTES].copy_from_slice(&due.0.to_le_bytes());
    }
}
