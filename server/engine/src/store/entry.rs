//! Entries, and the segments in which they lie back to back.
//!
//! ```text
//! segment:  live bytes: u32 | entry | entry | ...
//! entry:    state: u8 | lengths: u32 | version: u64 | deadline: u64 | key | body
//! ```
//!
//! An [`Entry`] is the only handle to its bytes, like a `Box`. Dropping it marks them dead, and
//! the segment is reused once all of its entries are. Whoever holds the [`Segment`] may read the
//! state, which is atomic, and the lengths and the key, which never change. All else is reached
//! through the `Entry` alone.

#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::slice;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering};

use super::object::{Boxed, Content, Object};
use super::os;
use super::pool::{Block, SEGMENT_BYTES};
use crate::deadline::Due;
use crate::hash::{Fields, Page};
use crate::key::RANK_BITS;
use crate::{MAX_KEY_BYTES, Version};

/// The longest body that lies in a segment. It bounds the space lost at a segment's end.
pub(crate) const MAX_INLINE_BYTES: usize = 16 << 10;
pub(crate) const HEADER_BYTES: usize = 21;

const FIRST_ENTRY: usize = size_of::<AtomicU32>();
const LENGTHS_AT: usize = 1;
const VERSION_AT: usize = 5;
const DEADLINE_AT: usize = 13;
const KEY_LENGTH_BITS: u32 = 17;

// The state byte.
const USES: u8 = 0b11;
const DEAD: u8 = 1 << 2;
const IN_MAIN: u8 = 1 << 3;
/// The body is a page of fields.
const PAGE: u8 = 1 << 4;
/// The body is a stale window of four bytes, then the value.
const WINDOWED: u8 = 1 << 5;

// Above its address, a handle keeps the key's rank and whether the body is a pointer.
const ADDRESS_BITS: u32 = 48;
const BOXED: usize = 1 << (ADDRESS_BITS + RANK_BITS);

/// The eviction queue whose segments hold an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    Probation,
    Main,
}

/// What eviction knows of a key.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub queue: Queue,
    /// Recent uses, from 0 to 3.
    pub uses: u8,
}

/// What a new entry is to hold.
pub(crate) enum Body<'a> {
    Text { value: &'a [u8], stale_ms: u32 },
    Page(Page<'a>),
    Boxed(Box<Boxed>),
}

impl Body<'_> {
    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Text { value, stale_ms: 0 } => value.len(),
            Self::Text { value, .. } => size_of::<u32>() + value.len(),
            Self::Page(page) => page.bytes().len(),
            Self::Boxed(_) => size_of::<*mut Boxed>(),
        }
    }
}

/// An entry that is yet to be written.
pub(crate) struct Draft<'a> {
    pub key: &'a [u8],
    pub rank: u16,
    pub body: Body<'a>,
    pub version: Version,
    pub deadline: Due,
    pub standing: Standing,
}

impl Draft<'_> {
    #[inline]
    pub fn footprint(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.body.len()
    }
}

/// Tells entries apart, without giving access to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntryId(usize);

/// The start of an entry in a segment that is still in use, for what both handles may read.
#[derive(Clone, Copy)]
struct Start(*mut u8);

impl Start {
    #[inline]
    fn state<'a>(self) -> &'a AtomicU8 {
        // SAFETY: the first byte is the state, which is only accessed atomically once written.
        unsafe { AtomicU8::from_ptr(self.0) }
    }

    /// The lengths of the key and the body.
    #[inline]
    fn lengths(self) -> (usize, usize) {
        // SAFETY: the field lies in the header, and never changes.
        let both = unsafe { self.0.add(LENGTHS_AT).cast::<u32>().read_unaligned() } as usize;
        (both % (1 << KEY_LENGTH_BITS), both >> KEY_LENGTH_BITS)
    }

    #[inline]
    fn key<'a>(self) -> &'a [u8] {
        // SAFETY: the key follows the header, with this length, and never changes.
        unsafe { slice::from_raw_parts(self.0.add(HEADER_BYTES), self.lengths().0) }
    }

    #[inline]
    fn footprint(self) -> usize {
        let (key, body) = self.lengths();
        HEADER_BYTES + key + body
    }

    #[inline]
    fn live_bytes(self) -> *mut u32 {
        self.0.map_addr(|at| at & !(SEGMENT_BYTES - 1)).cast()
    }
}

/// A key with its value, version, deadline and eviction state, in one word.
pub(crate) struct Entry(NonNull<u8>);

// SAFETY: it owns its bytes and its `Boxed`, which is `Send`.
unsafe impl Send for Entry {}
// SAFETY: through `&Entry` only the atomic state changes, and `Boxed` is `Sync`.
unsafe impl Sync for Entry {}

impl Entry {
    #[inline]
    fn start(&self) -> Start {
        Start(self.0.as_ptr().map_addr(|at| at % (1 << ADDRESS_BITS)))
    }

    #[inline]
    fn word(&self, offset: usize) -> *mut u64 {
        self.start().0.wrapping_add(offset).cast()
    }

    #[inline]
    fn body(&self) -> *mut [u8] {
        let (key, body) = self.start().lengths();
        std::ptr::slice_from_raw_parts_mut(self.start().0.wrapping_add(HEADER_BYTES + key), body)
    }

    #[inline]
    fn boxed_pointer(&self) -> Option<*mut Boxed> {
        // SAFETY: the body of an entry that is tagged so is the pointer that `append` wrote.
        (self.0.addr().get() & BOXED != 0)
            .then(|| unsafe { self.body().cast::<*mut Boxed>().read_unaligned() })
    }

    #[inline]
    pub fn id(&self) -> EntryId {
        EntryId(self.start().0.addr())
    }

    /// The key's rank, without a visit to the entry's memory.
    #[inline]
    pub fn rank(&self) -> u16 {
        ((self.0.addr().get() & !BOXED) >> ADDRESS_BITS) as u16
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.start().key()
    }

    /// The bytes that it takes of its segment.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.start().footprint()
    }

    #[inline]
    pub fn version(&self) -> Version {
        // SAFETY: the field lies in the header, and changes only through `&mut self`.
        Version::new(unsafe { self.word(VERSION_AT).read_unaligned() })
    }

    #[inline]
    pub fn deadline(&self) -> Due {
        // SAFETY: as for `version`.
        Due(unsafe { self.word(DEADLINE_AT).read_unaligned() })
    }

    #[inline]
    pub fn set_header(&mut self, version: Version, deadline: Due) {
        // SAFETY: both fields lie in the header, and only this handle reaches them.
        unsafe {
            self.word(VERSION_AT).write_unaligned(version.get());
            self.word(DEADLINE_AT).write_unaligned(deadline.0);
        }
    }

    #[inline]
    pub fn boxed(&self) -> Option<&Boxed> {
        // SAFETY: the entry owns the box until it is dropped.
        self.boxed_pointer().map(|boxed| unsafe { &*boxed })
    }

    pub fn object_mut(&mut self) -> Option<&mut Object> {
        // SAFETY: the entry owns the box, and is borrowed exclusively.
        self.boxed_pointer()
            .map(|boxed| unsafe { &mut (*boxed).object })
    }

    #[inline]
    pub fn content(&self) -> Content<'_> {
        match self.boxed() {
            Some(boxed) => boxed.object.content(),
            None => match self.inline_body() {
                Body::Text { value, stale_ms } => Content::Text { value, stale_ms },
                Body::Page(page) => Content::Hash(Fields::Small(page)),
                Body::Boxed(_) => unreachable!("an inline body is not boxed"),
            },
        }
    }

    #[inline]
    fn inline_body(&self) -> Body<'_> {
        // SAFETY: the body was written with this length, and changes only through `&mut self`.
        let body = unsafe { &*self.body() };
        let state = self.start().state().load(Ordering::Relaxed);
        match body.split_first_chunk() {
            _ if state & PAGE != 0 => Body::Page(Page::from_bytes(body)),
            Some((window, value)) if state & WINDOWED != 0 => Body::Text {
                value,
                stale_ms: u32::from_le_bytes(*window),
            },
            _ => Body::Text {
                value: body,
                stale_ms: 0,
            },
        }
    }

    /// Writes `body` over one of the same kind and length, or says that this is no such case.
    #[inline]
    pub fn overwrite(&mut self, body: &Body) -> bool {
        let (bytes, kind) = match body {
            Body::Text { value, stale_ms: 0 } => (*value, 0),
            Body::Page(page) => (page.bytes(), PAGE),
            _ => return false,
        };
        let fits = self.boxed().is_none()
            && self.start().state().load(Ordering::Relaxed) & (PAGE | WINDOWED) == kind
            && self.body().len() == bytes.len();
        if fits {
            // SAFETY: only this handle reaches the body, and it is borrowed exclusively.
            unsafe { &mut *self.body() }.copy_from_slice(bytes);
        }
        fits
    }

    #[inline]
    pub fn standing(&self) -> Standing {
        let state = self.start().state().load(Ordering::Relaxed);
        let queue = match state & IN_MAIN {
            0 => Queue::Probation,
            _ => Queue::Main,
        };
        let uses = state & USES;
        Standing { queue, uses }
    }

    /// Counts a use. Racing readers may lose a count; a hot key's line is not written at all.
    #[inline]
    pub fn mark_used(&self) {
        let state = self.start().state().load(Ordering::Relaxed);
        if state & USES != USES {
            self.start().state().store(state + 1, Ordering::Relaxed);
        }
    }

    /// Starts loading the first `lines` cache lines.
    #[inline]
    pub fn prefetch(&self, lines: usize) {
        for line in 0..lines {
            os::prefetch(self.start().0.wrapping_add(line * 64));
        }
    }

    /// Starts loading what dropping the entry will write.
    #[inline]
    pub fn prefetch_removal(&self) {
        os::prefetch_for_write(self.start().0);
        os::prefetch(self.start().0.wrapping_add(63));
        os::prefetch_for_write(self.start().live_bytes());
    }

    /// Moves the entry to where `append` puts it.
    pub fn relocate(&mut self, standing: Standing, append: impl FnOnce(Draft) -> Entry) {
        let body = match self.take_box() {
            Some(boxed) => Body::Boxed(boxed),
            None => self.inline_body(),
        };
        *self = append(Draft {
            key: self.key(),
            rank: self.rank(),
            body,
            version: self.version(),
            deadline: self.deadline(),
            standing,
        });
    }

    /// Drops the entry, but leaves freeing its box to the caller.
    #[inline]
    pub fn into_box(mut self) -> Option<Box<Boxed>> {
        self.take_box()
    }

    /// Drops the entry without a visit to its segment, which must then be [`Segment::abandon`]ed.
    pub fn abandon(self) -> Option<Box<Boxed>> {
        ManuallyDrop::new(self).take_box()
    }

    /// Afterwards the entry holds a meaningless string, and is fit only to be dropped.
    #[inline]
    fn take_box(&mut self) -> Option<Box<Boxed>> {
        let boxed = self.boxed_pointer()?;
        let untagged = self.0.as_ptr().map_addr(|at| at & !BOXED);
        // SAFETY: the address bits are not zero. The pointer came from `Box::into_raw`, and
        // without the tag it is never read again.
        unsafe {
            self.0 = NonNull::new_unchecked(untagged);
            Some(Box::from_raw(boxed))
        }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        self.take_box();
        let start = self.start();
        let footprint = start.footprint() as u32;
        start.state().store(DEAD, Ordering::Relaxed);
        // SAFETY: the segment starts with its counter, and stays in use until that is zero.
        unsafe { AtomicU32::from_ptr(start.live_bytes()) }.fetch_sub(footprint, Ordering::Release);
    }
}

/// A block of entries in the order of their writing.
pub(crate) struct Segment {
    /// Given back only when no entry refers to it.
    block: ManuallyDrop<Block>,
    /// All entries before this offset are dead.
    passed: usize,
    end: usize,
}

/// An entry that was not dead when its segment's holder looked.
pub(crate) struct Resident<'a> {
    pub id: EntryId,
    pub key: &'a [u8],
}

impl Segment {
    pub(super) fn new(block: Block) -> Self {
        // SAFETY: the block is ours alone, and aligned.
        unsafe { block.start().cast().write(AtomicU32::new(0)) };
        Self {
            block: ManuallyDrop::new(block),
            passed: FIRST_ENTRY,
            end: FIRST_ENTRY,
        }
    }

    #[inline]
    fn live(&self) -> &AtomicU32 {
        // SAFETY: `new` wrote the counter there.
        unsafe { self.block.start().cast().as_ref() }
    }

    #[inline]
    fn start_at(&self, offset: usize) -> Start {
        Start(self.block.start().as_ptr().wrapping_add(offset))
    }

    pub fn is_dead(&self) -> bool {
        self.live().load(Ordering::Acquire) == 0
    }

    /// The bytes of dead entries, which moving the others out would win.
    pub fn garbage(&self) -> usize {
        match self.live().load(Ordering::Relaxed) {
            0 => SEGMENT_BYTES,
            live => self.end - FIRST_ENTRY - live as usize,
        }
    }

    #[inline]
    pub fn has_room(&self, footprint: usize) -> bool {
        self.end + footprint <= SEGMENT_BYTES
    }

    #[inline]
    pub fn append(&mut self, draft: Draft) -> Entry {
        let (key_len, body_len) = (draft.key.len(), draft.body.len());
        let footprint = draft.footprint();
        assert!(key_len <= MAX_KEY_BYTES && body_len < 2 * MAX_INLINE_BYTES);
        assert!(self.has_room(footprint));

        let start = self.start_at(self.end).0;
        // SAFETY: the range lies in the block, past every entry, so nothing else refers to it.
        // Mapped memory is always initialised.
        let bytes = unsafe { slice::from_raw_parts_mut(start, footprint) };
        let (header, rest) = bytes.split_at_mut(HEADER_BYTES);
        let (key, body) = rest.split_at_mut(key_len);
        key.copy_from_slice(draft.key);

        let mut tag = usize::from(draft.rank % (1 << RANK_BITS)) << ADDRESS_BITS;
        let mut state = draft.standing.uses.min(USES);
        if draft.standing.queue == Queue::Main {
            state |= IN_MAIN;
        }
        match draft.body {
            Body::Text { value, stale_ms: 0 } => body.copy_from_slice(value),
            Body::Text { value, stale_ms } => {
                state |= WINDOWED;
                let (window, body) = body.split_at_mut(size_of::<u32>());
                window.copy_from_slice(&stale_ms.to_le_bytes());
                body.copy_from_slice(value);
            }
            Body::Page(page) => {
                state |= PAGE;
                body.copy_from_slice(page.bytes());
            }
            Body::Boxed(boxed) => {
                tag |= BOXED;
                let place = body.as_mut_ptr().cast::<*mut Boxed>();
                // SAFETY: the body has the size of a pointer.
                unsafe { place.write_unaligned(Box::into_raw(boxed)) };
            }
        }
        let lengths = (key_len | body_len << KEY_LENGTH_BITS) as u32;
        header[0] = state;
        header[LENGTHS_AT..VERSION_AT].copy_from_slice(&lengths.to_ne_bytes());
        header[VERSION_AT..DEADLINE_AT].copy_from_slice(&draft.version.get().to_ne_bytes());
        header[DEADLINE_AT..].copy_from_slice(&draft.deadline.0.to_ne_bytes());

        self.live().fetch_add(footprint as u32, Ordering::Relaxed);
        self.end += footprint;
        os::prefetch_for_write(start.wrapping_add(footprint + 256));
        os::prefetch_for_write(start.wrapping_add(footprint + 320));
        // SAFETY: the address is in a mapping, so it is not zero.
        Entry(unsafe { NonNull::new_unchecked(start.map_addr(|at| at | tag)) })
    }

    /// The entries that are not dead, oldest first.
    pub fn residents(&mut self) -> impl Iterator<Item = Resident<'_>> {
        let is_dead = |start: Start| start.state().load(Ordering::Relaxed) & DEAD != 0;
        if self.is_dead() {
            self.passed = self.end;
        }
        while self.passed < self.end && is_dead(self.start_at(self.passed)) {
            self.passed += self.start_at(self.passed).footprint();
        }
        let (segment, mut offset) = (&*self, self.passed);
        std::iter::from_fn(move || {
            while offset < segment.end {
                let start = segment.start_at(offset);
                os::prefetch(start.0.wrapping_add(1024));
                offset += start.footprint();
                if !is_dead(start) {
                    let (id, key) = (EntryId(start.0.addr()), start.key());
                    return Some(Resident { id, key });
                }
            }
            None
        })
    }

    /// Gives the block back although its entries were not dropped one by one.
    ///
    /// # Safety
    /// No [`Entry`] in this segment exists any longer.
    pub(super) unsafe fn abandon(self) {
        self.live().store(0, Ordering::Relaxed);
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // A segment with a live entry would be leaked, never reused under it.
        if self.is_dead() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.block) };
        }
    }
}
