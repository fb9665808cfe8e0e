//! A large hash: pages that each hold one range of the fields' hashes, and split when they fill.
//!
//! A change touches one page, so nothing is ever rehashed as a whole. A cursor is a position
//! among the hashes, which no split disturbs. A million fields are freed as 40,000 pages.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::{Field, Page, PageBuf};
use crate::clock::Now;
use crate::deadline::Due;
use crate::key::KeyHasher;
use crate::memory::Charge;
use crate::store::Parts;

const PAGE_BYTES: usize = 1 << 10;

/// A page's share of the two trees, and the allocator's header on it.
const BYTES_PER_PAGE: usize = 96;

pub(crate) struct PagedHash {
    /// By the least hash that each may hold. There is always a page for 0.
    pages: BTreeMap<u64, PageBuf>,
    /// The pages that have deadlines, by their earliest.
    due: BTreeSet<(Due, u64)>,
    len: usize,
    without_deadline: usize,
    /// No field's deadline is later.
    latest: Due,
    payload: usize,
    hasher: KeyHasher,
    charge: Charge,
}

impl PagedHash {
    pub fn new(fields: Page, parts: &Parts) -> Self {
        let mut hash = Self {
            pages: BTreeMap::new(),
            due: BTreeSet::new(),
            len: 0,
            without_deadline: 0,
            latest: Due(0),
            payload: 0,
            hasher: parts.hasher.clone(),
            // The trees' first nodes.
            charge: Charge::new(&parts.meter, size_of::<Self>() + 512),
        };
        hash.file(0, PageBuf::new(Page::EMPTY));
        fields
            .fields()
            .for_each(|field| hash.replace(field.name, Some(field)));
        hash
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn payload(&self) -> usize {
        self.payload
    }

    pub fn heap_bytes(&self) -> usize {
        self.charge.bytes()
    }

    pub fn earliest(&self) -> Due {
        self.due.first().map_or(Due::NEVER, |&(due, _)| due)
    }

    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.page_for(self.hasher.hash(name).0).1.get(name)
    }

    fn page_for(&self, hash: u64) -> (u64, Page<'_>) {
        let (&start, page) = self.pages.range(..=hash).next_back().expect("a page for 0");
        (start, page.page())
    }

    pub fn due_pages(&self, now: Now) -> impl Iterator<Item = Page<'_>> {
        let due = self
            .due
            .iter()
            .take_while(move |(due, _)| due.has_passed(now));
        due.map(|(_, start)| self.pages[start].page())
    }

    pub fn any_live(&self, now: Now) -> bool {
        let mut fields = self.pages.values().flat_map(|page| page.page().fields());
        let last_page_is_live = self.due.last().is_some_and(|(due, _)| !due.has_passed(now));
        self.without_deadline > 0
            || last_page_is_live
            || !self.latest.has_passed(now) && fields.any(|field| field.is_live(now))
    }

    pub fn count_live(&self, now: Now) -> usize {
        if self.latest.has_passed(now) {
            return self.without_deadline;
        }
        let suspects = self.due_pages(now).flat_map(Page::fields);
        self.len - suspects.filter(|field| !field.is_live(now)).count()
    }

    pub fn visit<'a>(
        &'a self,
        cursor: u64,
        mut visit: impl FnMut(Field<'a>) -> ControlFlow<()>,
    ) -> Option<u64> {
        let mut enough = false;
        for (&start, page) in self.pages.range(self.page_for(cursor).0..) {
            if enough {
                return Some(start);
            }
            for field in page.page().fields() {
                if start >= cursor || self.hasher.hash(field.name).0 >= cursor {
                    enough |= visit(field).is_break();
                }
            }
        }
        None
    }

    /// Sets the field called `name`, or with `None` removes it.
    pub fn replace(&mut self, name: &[u8], new: Option<Field>) {
        let mut pages = self.pages.range_mut(..=self.hasher.hash(name).0);
        let (&start, page) = pages.next_back().expect("a page for 0");
        let (was_due, was_bytes) = (page.page().earliest(), page.heap_bytes());
        let old = page.replace(name, new);
        page.shrink();
        self.charge
            .set(self.charge.bytes() - was_bytes + page.heap_bytes());
        let (due, len) = (page.page().earliest(), page.page().bytes().len());
        let emptied = page.page().is_empty() && start != 0;
        self.reindex(start, was_due, due);
        if emptied {
            // Its range passes to the page before it.
            self.unfile(start);
        } else if len > PAGE_BYTES {
            self.split(start);
        }

        if let Some((value_len, due)) = old {
            self.len -= 1;
            self.payload -= name.len() + value_len;
            self.without_deadline -= usize::from(due == Due::NEVER);
        }
        match new.map(|field| field.due()) {
            Some(Due::NEVER) => self.without_deadline += 1,
            Some(due) => self.latest = self.latest.max(due),
            None => {}
        }
        if let Some(field) = new {
            self.len += 1;
            self.payload += name.len() + field.value.len();
        }
        if self.due.is_empty() {
            self.latest = Due(0);
        }
    }

    /// Halves a page until each part is small enough or has a single field.
    fn split(&mut self, start: u64) {
        let page = self.pages[&start].page();
        let overfull = page.bytes().len() > PAGE_BYTES;
        let Some(middle) = overfull.then(|| self.middle(page)).flatten() else {
            return;
        };
        let mut halves = [PageBuf::new(Page::EMPTY), PageBuf::new(Page::EMPTY)];
        for field in page.fields() {
            halves[usize::from(self.hasher.hash(field.name).0 >= middle)].push(field);
        }
        self.unfile(start);
        for (start, half) in [start, middle].into_iter().zip(halves) {
            self.file(start, half);
            self.split(start);
        }
    }

    fn file(&mut self, start: u64, page: PageBuf) {
        self.charge
            .set(self.charge.bytes() + page.heap_bytes() + BYTES_PER_PAGE);
        self.reindex(start, Due::NEVER, page.page().earliest());
        self.pages.insert(start, page);
    }

    fn unfile(&mut self, start: u64) {
        if let Some(page) = self.pages.remove(&start) {
            self.charge
                .set(self.charge.bytes() - page.heap_bytes() - BYTES_PER_PAGE);
            self.reindex(start, page.page().earliest(), Due::NEVER);
        }
    }

    fn reindex(&mut self, start: u64, was_due: Due, due: Due) {
        if was_due != due {
            self.due.remove(&(was_due, start));
            if due != Due::NEVER {
                self.due.insert((due, start));
            }
        }
    }

    /// A hash that has some of the page's fields below it, and some at or above it.
    fn middle(&self, page: Page) -> Option<u64> {
        let mut hashes: Vec<_> = page
            .fields()
            .map(|field| self.hasher.hash(field.name).0)
            .collect();
        hashes.sort_unstable();
        hashes.dedup();
        (hashes.len() > 1).then(|| hashes[hashes.len() / 2])
    }
}
