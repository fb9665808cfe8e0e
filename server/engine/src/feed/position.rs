//! Places in the feed, and the histories that give them meaning.

use super::Record;
use crate::SHARDS;
use crate::codec::{Decoder, put_varint};

const TOKEN_FORMAT: u8 = 1;

/// How many ancestors a history remembers.
const MAX_FORKS: usize = 32;

/// A set of lanes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lanes(pub u16);

impl Lanes {
    pub const ALL: Self = Self(u16::MAX);

    #[inline]
    pub fn add(&mut self, lane: usize) {
        self.0 |= 1 << lane;
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut left = self.0;
        std::iter::from_fn(move || {
            let lane = (left != 0).then(|| left.trailing_zeros() as usize)?;
            left &= left - 1;
            Some(lane)
        })
    }
}

/// How many records of each lane lie before a place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offsets(pub [u64; SHARDS]);

impl Offsets {
    /// Whether everything before `other` is before this place too.
    pub fn covers(&self, other: &Self) -> bool {
        self.0
            .iter()
            .zip(other.0)
            .all(|(&ours, theirs)| ours >= theirs)
    }

    /// Moves on as far as is needed to cover `other`.
    pub fn merge(&mut self, other: &Self) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            *ours = theirs.max(*ours);
        }
    }

    /// Moves past the record that comes next.
    pub fn advance(&mut self, record: &Record) {
        for lane in record.lanes.iter() {
            self.0[lane] = self.0[lane].wrapping_add(1);
        }
    }

    /// The records of all lanes together: a measure of progress within one history.
    pub fn sum(&self) -> u64 {
        self.0
            .iter()
            .fold(0, |sum, &offset| sum.saturating_add(offset))
    }
}

/// A place in one history of the feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The history's id.
    pub history: u64,
    /// The place in it.
    pub offsets: Offsets,
}

impl Position {
    /// A token: the format's number, the history as a little-endian `u64`, and 16 varints.
    pub fn encode(&self) -> Vec<u8> {
        let mut token = Vec::with_capacity(80);
        token.push(TOKEN_FORMAT);
        token.extend_from_slice(&self.history.to_le_bytes());
        self.offsets
            .0
            .iter()
            .for_each(|&offset| put_varint(&mut token, offset));
        token
    }

    /// The position in a token, if it is one.
    pub fn decode(token: &[u8]) -> Option<Self> {
        let mut input = Decoder(token.strip_prefix(&[TOKEN_FORMAT])?);
        let history = input.u64()?;
        let mut offsets = Offsets::default();
        for offset in &mut offsets.0 {
            *offset = input.varint()?;
        }
        input.0.is_empty().then_some(Self { history, offsets })
    }
}

/// A line of records. It shares its beginning with each of its ancestors.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// Random, so that no two servers make the same.
    pub id: u64,
    /// Each ancestor, oldest first, with the place where it was left.
    pub forks: Vec<Position>,
}

impl History {
    /// Whether everything before `position` belongs to this history too.
    pub fn includes(&self, position: &Position) -> bool {
        let before_fork = |fork: &Position| {
            fork.history == position.history && fork.offsets.covers(&position.offsets)
        };
        position.history == self.id || self.forks.iter().any(before_fork)
    }

    pub(super) fn fork(&mut self, id: u64, offsets: Offsets) {
        let history = std::mem::replace(&mut self.id, id);
        self.forks.push(Position { history, offsets });
        self.forks
            .drain(..self.forks.len().saturating_sub(MAX_FORKS));
    }
}

/// The feed can't continue from a position without a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PositionLost {
    /// It is not a place in this server's history.
    #[error("the position is not in this server's history of changes")]
    OtherHistory,
    /// The buffer has moved on.
    #[error(
        "the changes after the position have left the buffer; read faster or raise --feed-buffer"
    )]
    Overtaken,
}
