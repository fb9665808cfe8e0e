//! One shard's records, in blocks. Sealed blocks are shared with readers, not copied.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Lanes, PositionLost, Record};
use crate::memory::{Charge, Meter};

pub(super) const BLOCK_BYTES: usize = 16 << 10;

pub(super) struct Block {
    /// The offset of its first record.
    first: u64,
    bytes: Vec<u8>,
    /// Where each record starts. A record that is larger than a block has one to itself.
    starts: Vec<u16>,
    charge: Charge,
}

impl Block {
    fn end(&self) -> u64 {
        self.first.wrapping_add(self.starts.len() as u64)
    }

    fn start_of(&self, offset: u64) -> Option<usize> {
        let index = usize::try_from(offset.checked_sub(self.first)?).ok()?;
        self.starts.get(index).map(|&start| start.into())
    }
}

/// Some consecutive records of a lane, which can be read without its lock.
pub(super) enum Run {
    Sealed(Arc<Block>),
    /// The last records that the lane had.
    Latest(Vec<u8>),
}

impl Run {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Sealed(block) => &block.bytes,
            Self::Latest(bytes) => bytes,
        }
    }
}

#[derive(Default)]
pub(super) struct Lane {
    sealed: VecDeque<Arc<Block>>,
    open: Option<Block>,
    /// The offset of the next record.
    pub head: u64,
}

impl Lane {
    pub fn starting_at(head: u64) -> Self {
        Self {
            head,
            ..Self::default()
        }
    }

    /// Adds a record, emptying `effects`, and passes the size of each block that this seals to `sealed`.
    pub fn append(
        &mut self,
        (lanes, stamp): (Lanes, u64),
        effects: &mut Vec<u8>,
        meter: &Arc<Meter>,
        mut sealed: impl FnMut(usize),
    ) {
        let len = Record::MAX_HEADER_BYTES + effects.len();
        if self
            .open
            .as_ref()
            .is_some_and(|open| open.bytes.len() + len > BLOCK_BYTES)
        {
            sealed(self.seal());
        }
        let oversized = len > BLOCK_BYTES;
        let open = self.open.get_or_insert_with(|| Block {
            first: self.head,
            bytes: Vec::with_capacity(if oversized { 0 } else { BLOCK_BYTES }),
            starts: Vec::with_capacity(128),
            charge: Charge::new(meter, BLOCK_BYTES),
        });
        open.starts.push(open.bytes.len() as u16);
        self.head = open.end();
        Record::encode_header(lanes, stamp, effects.len(), &mut open.bytes);
        if oversized {
            // The effects become the block, so a large value is not in memory a third time.
            effects.reserve_exact(open.bytes.len());
            effects.splice(..0, open.bytes.drain(..));
            open.bytes = std::mem::take(effects);
            sealed(self.seal());
        } else {
            open.bytes.append(effects);
        }
    }

    fn seal(&mut self) -> usize {
        let Some(mut block) = self.open.take() else {
            return 0;
        };
        if block.bytes.capacity() - block.bytes.len() > BLOCK_BYTES / 4 {
            block.bytes.shrink_to_fit();
        }
        let bytes = block.bytes.capacity() + 2 * block.starts.capacity() + 2 * size_of::<Block>();
        block.charge.set(bytes);
        self.sealed.push_back(Arc::new(block));
        bytes
    }

    /// Takes out the oldest sealed block, unless it has a record at or past `keep_from`.
    pub fn drop_oldest(&mut self, keep_from: u64) -> Option<Arc<Block>> {
        self.sealed.pop_front_if(|block| block.end() <= keep_from)
    }

    pub fn check(&self, offset: u64) -> Result<(), PositionLost> {
        let oldest = self
            .sealed
            .front()
            .map(|block| &**block)
            .or(self.open.as_ref());
        if offset > self.head {
            Err(PositionLost::OtherHistory)
        } else if offset < oldest.map_or(self.head, |block| block.first) {
            Err(PositionLost::Overtaken)
        } else {
            Ok(())
        }
    }

    /// The records from `offset` to the end of their block, and where in the run they start.
    pub fn run_from(&self, offset: u64) -> Result<(Run, usize), PositionLost> {
        self.check(offset)?;
        let sealed = self
            .sealed
            .get(self.sealed.partition_point(|block| block.end() <= offset));
        if let Some(block) = sealed {
            let start = block.start_of(offset).ok_or(PositionLost::Overtaken)?;
            return Ok((Run::Sealed(block.clone()), start));
        }
        let latest = self
            .open
            .as_ref()
            .and_then(|open| Some(&open.bytes[open.start_of(offset)?..]));
        Ok((Run::Latest(latest.unwrap_or_default().to_vec()), 0))
    }
}
