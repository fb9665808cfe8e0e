//! The memory under segments: aligned blocks that come straight from the kernel and go back to it.
//!
//! Address space is mapped in regions and divided into extents of one huge page. An extent moves
//! to a huge page once all of it is in use, which makes random reads cheaper at no cost in
//! resident memory.

#![allow(unsafe_code)]

use std::collections::{BTreeMap, BTreeSet};
use std::ptr::NonNull;
use std::sync::Arc;

use parking_lot::Mutex;

use super::os::{self, Advice, Mapping};
use crate::memory::Meter;

pub(crate) const SEGMENT_BYTES: usize = 128 << 10;
const EXTENT_BYTES: usize = 2 << 20;
const REGION_BYTES: usize = 32 << 20;

/// Free blocks that stay resident, so that steady eviction makes no system call.
const WARM_BLOCKS: usize = 2;

pub(crate) struct Pool {
    meter: Arc<Meter>,
    state: Mutex<State>,
    /// Held across advice about huge pages, so that none is formed around a released block.
    advising: Mutex<()>,
}

#[derive(Default)]
struct State {
    regions: Vec<Mapping>,
    warm: Vec<Address>,
    /// Not resident. The lowest is taken first, which fills extents one by one.
    cold: BTreeSet<Address>,
    /// Extents without a cold block, each with whether it is on a huge page yet.
    full: BTreeMap<Address, bool>,
    awaiting_huge_page: BTreeSet<Address>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Address(NonNull<u8>);

// SAFETY: the pool only files and hands out addresses; it never reads through one.
unsafe impl Send for Address {}

impl Address {
    fn extent(self) -> Self {
        let start = self.0.as_ptr().map_addr(|at| at & !(EXTENT_BYTES - 1));
        Self(NonNull::new(start).unwrap_or(self.0))
    }
}

/// [`SEGMENT_BYTES`] of memory, aligned to that size, that its holder alone may use.
/// Dropping it returns it to the pool.
pub(super) struct Block {
    start: Address,
    pool: Arc<Pool>,
}

impl Block {
    pub fn start(&self) -> NonNull<u8> {
        self.start.0
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.pool.give_back(self.start);
    }
}

impl Pool {
    pub fn new(meter: Arc<Meter>) -> Self {
        Self {
            meter,
            state: Mutex::default(),
            advising: Mutex::default(),
        }
    }

    pub(super) fn take(self: &Arc<Self>) -> Block {
        self.meter.add(SEGMENT_BYTES.cast_signed());
        let mut state = self.state.lock();
        let start = state.warm.pop().unwrap_or_else(|| {
            let start = state.take_cold();
            drop(state);
            os::advise(start.0, SEGMENT_BYTES, Advice::Populate);
            start
        });
        let pool = self.clone();
        Block { start, pool }
    }

    fn give_back(&self, block: Address) {
        self.meter.add(-SEGMENT_BYTES.cast_signed());
        let mut state = self.state.lock();
        if state.warm.len() < WARM_BLOCKS {
            return state.warm.push(block);
        }
        drop(state);

        let _advising = self.advising.lock();
        // SAFETY: the block is an aligned part of a region, and its holder has dropped it.
        unsafe { os::release(block.0, SEGMENT_BYTES) };
        let mut state = self.state.lock();
        state.cold.insert(block);
        state.awaiting_huge_page.remove(&block.extent());
        if state.full.remove(&block.extent()) == Some(true) {
            drop(state);
            os::advise(block.extent().0, EXTENT_BYTES, Advice::SmallPages);
        }
    }

    pub fn warm_bytes(&self) -> usize {
        self.state.lock().warm.len() * SEGMENT_BYTES
    }

    /// Moves one full extent to a huge page, if there is one left to move.
    pub fn promote_extent(&self) -> bool {
        let _advising = self.advising.lock();
        let mut state = self.state.lock();
        let Some(extent) = state.awaiting_huge_page.pop_first() else {
            return false;
        };
        state.full.insert(extent, true);
        drop(state);
        os::advise(extent.0, EXTENT_BYTES, Advice::HugePages);
        true
    }
}

impl State {
    fn take_cold(&mut self) -> Address {
        let block = loop {
            match self.cold.pop_first() {
                Some(block) => break block,
                None => self.map_region(),
            }
        };
        let extent = block.extent();
        if self.cold.first().is_none_or(|next| next.extent() != extent) {
            self.full.insert(extent, false);
            self.awaiting_huge_page.insert(extent);
        }
        block
    }

    fn map_region(&mut self) {
        let len = REGION_BYTES + EXTENT_BYTES;
        let region = Mapping::new(len);
        let start = region.start();
        assert!(
            start.addr().get() + len <= 1 << 48,
            "entries keep 48 bits of an address"
        );
        os::advise(start, len, Advice::SmallPages);
        let padding = start.addr().get().wrapping_neg() % EXTENT_BYTES;
        for offset in (0..REGION_BYTES).step_by(SEGMENT_BYTES) {
            // SAFETY: the padding is under one extent, which the mapping has to spare.
            self.cold
                .insert(Address(unsafe { start.add(padding + offset) }));
        }
        self.regions.push(region);
    }
}
