//! A watcher's place in the feed, and its form as a resume token.
//!
//! One record, such as a transaction's, may need several responses, so a place can lie inside one.
//! A record is known by its first lane, in which it is the next one after `position`.
//!
//! A token is the byte `FORMAT`, a count of such records, a lane byte and a big-endian `u32` of
//! effects for each, and the feed's own encoding of the position.

use bytes::{Buf, BufMut};
use wane_engine::{
    SHARDS,
    feed::{Feed, Offsets, Position, Record},
};
use wane_proto::{Reason, v1::Failure};

const FORMAT: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub position: Position,
    /// How many effects of each lane's next record are behind the watcher.
    pub passed: [u32; SHARDS],
}

impl Place {
    pub fn at(position: Position) -> Self {
        let passed = [0; SHARDS];
        Self { position, passed }
    }

    pub fn is_inside_a_record(&self) -> bool {
        self.passed != [0; SHARDS]
    }

    /// Checks that the feed still holds all that follows, and moves to its current history.
    pub fn resume(&mut self, feed: &Feed) -> Result<(), Failure> {
        // A record that was seen in part must itself belong to the current history.
        let mut beyond = self.position;
        for (lane, _) in self.open_lanes() {
            beyond.offsets.0[lane] = beyond.offsets.0[lane].saturating_add(1);
        }
        if self.is_inside_a_record() {
            feed.resume(&beyond).map_err(|_| position_lost())?;
        }
        self.position = feed.resume(&self.position).map_err(|_| position_lost())?;
        Ok(())
    }

    pub fn token(&self) -> Vec<u8> {
        let mut token = vec![FORMAT, self.open_lanes().count() as u8];
        for (lane, passed) in self.open_lanes() {
            token.put_u8(lane as u8);
            token.put_u32(passed);
        }
        token.extend(self.position.encode());
        token
    }

    pub fn from_token(mut token: &[u8]) -> Option<Self> {
        let mut passed = [0; SHARDS];
        token.try_get_u8().ok().filter(|&format| format == FORMAT)?;
        for _ in 0..token.try_get_u8().ok()? {
            let lane = usize::from(token.try_get_u8().ok()?);
            *passed.get_mut(lane)? = token.try_get_u32().ok()?;
        }
        let position = Position::decode(token)?;
        Some(Self { position, passed })
    }

    fn open_lanes(&self) -> impl Iterator<Item = (usize, u32)> {
        let lanes = self.passed.into_iter().enumerate();
        lanes.filter(|&(_, passed)| passed > 0)
    }
}

/// The offsets after the record that follows `before`, and that record's first lane.
pub fn step(before: &Offsets, record: &Record<'_>) -> (Offsets, usize) {
    let mut after = *before;
    after.advance(record);
    let lane = (0..SHARDS).find(|&lane| after.0[lane] != before.0[lane]);
    (after, lane.unwrap_or_default())
}

pub fn position_lost() -> Failure {
    Reason::PositionLost.failure(
        "this server does not hold the changes after the watcher's place; read the keys anew and \
         watch without a token, or raise --feed-buffer or --feed-linger",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Place {
        let offsets = Offsets(std::array::from_fn(|lane| 100 * lane as u64));
        let mut place = Place::at(Position {
            history: 77,
            offsets,
        });
        place.passed[3] = 500;
        place
    }

    #[test]
    fn a_token_of_format_1_still_names_its_place() {
        let token = include_bytes!("../../../tests/samples/resume-token-1.bin");
        assert_eq!(Place::from_token(token), Some(sample()));
    }

    #[test]
    fn a_token_that_is_cut_short_is_refused() {
        let token = sample().token();
        assert_eq!(Place::from_token(&token), Some(sample()));
        for end in 0..token.len() {
            assert_eq!(Place::from_token(&token[..end]), None);
        }
    }
}
