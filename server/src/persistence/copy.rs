//! An exact copy of the keyspace, taken beside traffic, that needs no log to go with it.
//!
//! Pieces of the dump alternate with the changes since it began, so the copy keeps up with the
//! feed however long the dump takes. Loaded in order, the pieces give the keyspace as it was
//! at the last position read.

use wane_engine::feed::{Offsets, Position, PositionLost};
use wane_engine::{DumpCursor, Keyspace};

/// What a piece of a copy holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    Keys,
    Changes,
}

pub struct FullCopy {
    at: Position,
    /// `None` once every key is dumped.
    cursor: Option<DumpCursor>,
    /// The feed's head after the last piece of the dump. Changes go on until they reach it.
    goal: Offsets,
}

impl FullCopy {
    /// `at` is the feed's head, taken under a subscription to its values.
    pub fn begin(at: Position) -> Self {
        Self {
            goal: at.offsets,
            cursor: Some(DumpCursor::default()),
            at,
        }
    }

    /// How far the pieces so far have read the feed.
    pub fn position(&self) -> Position {
        self.at
    }

    /// Appends the next piece's records to `out`. `None` means that the copy is complete.
    pub fn next(
        &mut self,
        keyspace: &Keyspace,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<Option<Piece>, PositionLost> {
        let feed = keyspace.feed();
        if !self.at.offsets.covers(&self.goal) {
            feed.read(&mut self.at, out, max_bytes)?;
            return Ok(Some(Piece::Changes));
        }
        let Some(cursor) = &mut self.cursor else {
            // A replica's own full sync may have swapped the keys that were being dumped.
            return feed.resume(&self.at).map(|_| None);
        };
        if !keyspace.dump(cursor, out, max_bytes) {
            self.cursor = None;
        }
        self.goal = feed.head().offsets;
        Ok(Some(Piece::Keys))
    }
}
