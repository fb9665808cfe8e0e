//! Which blocks the feed keeps. The bound is on all lanes together, so a hot shard may use it all.

use std::collections::VecDeque;

use super::Offsets;
use super::lane::BLOCK_BYTES;
use crate::SHARDS;

const OPEN_BLOCKS_BYTES: usize = SHARDS * BLOCK_BYTES;

#[derive(Default)]
pub(super) struct Retention {
    pub capacity: usize,
    /// The log's place. Nothing past it is dropped.
    pub held_from: Option<Offsets>,
    /// The lane and size of each sealed block, oldest first.
    blocks: VecDeque<(usize, usize)>,
    pub bytes: usize,
    /// The last block that would have crowded out most others, by its number and size. It is kept
    /// on top of the capacity, so that one large value does not cut off every reader.
    giant: Option<(u64, usize)>,
    dropped: u64,
}

impl Retention {
    pub fn add(&mut self, lane: usize, bytes: usize) {
        if bytes > self.capacity / if self.giant.is_some() { 2 } else { 4 } {
            self.giant = Some((self.dropped + self.blocks.len() as u64, bytes));
        }
        self.blocks.push_back((lane, bytes));
        self.bytes += bytes;
    }

    /// Drops the oldest blocks until the rest fit, and says whether they do. `drop_oldest` is given
    /// a lane and the offset to keep from, and says whether it could.
    pub fn trim(&mut self, mut drop_oldest: impl FnMut(usize, u64) -> bool) -> bool {
        let room = self
            .capacity
            .saturating_sub(OPEN_BLOCKS_BYTES)
            .max(OPEN_BLOCKS_BYTES);
        while self.bytes > room + self.giant.map_or(0, |(_, bytes)| bytes)
            && let Some(&(lane, bytes)) = self.blocks.front()
        {
            if !drop_oldest(lane, self.held_from.map_or(u64::MAX, |held| held.0[lane])) {
                return false;
            }
            self.blocks.pop_front();
            self.bytes -= bytes;
            self.giant.take_if(|(number, _)| *number == self.dropped);
            self.dropped += 1;
        }
        true
    }

    pub fn clear(&mut self) {
        *self = Self {
            capacity: self.capacity,
            ..Self::default()
        };
    }
}
