//! Who reads the feed, which decides what it records.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Feed, History, Offsets};

/// What a reader needs to see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Changes, without values.
    Keys,
    /// Every new value, whatever its size: enough to keep a copy of the data.
    NewValues,
    /// New values and the last ones of what is removed, up to an eighth of the buffer each.
    AllValues,
}

impl Interest {
    const ALL: [Self; 3] = [Self::Keys, Self::NewValues, Self::AllValues];

    #[inline]
    pub(super) fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// For each [`Interest`], how many have it, and since when nobody does.
#[derive(Default)]
pub(super) struct Readers([(usize, Duration); 3]);

/// Keeps the feed recording for as long as it lives, and for a while after.
pub struct Subscription {
    feed: Arc<Feed>,
    interest: Interest,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let (count, left_at) = &mut self.feed.readers.lock().0[self.interest as usize];
        *count -= 1;
        *left_at = self.feed.clock.monotonic();
    }
}

impl Feed {
    /// Starts recording what a reader needs. It applies to every record past a later
    /// [`Feed::head`]. Must not be called inside a transaction.
    pub fn subscribe(self: &Arc<Self>, interest: Interest) -> Subscription {
        let mut readers = self.readers.lock();
        readers.0[interest as usize].0 += 1;
        if self.interests.fetch_or(interest.bit(), Ordering::Relaxed) & interest.bit() == 0 {
            self.root.quiesce();
        }
        let feed = self.clone();
        Subscription { feed, interest }
    }

    /// Stops recording what nobody has asked for lately.
    pub(crate) fn forget_absent_readers(&self) {
        let readers = self.readers.lock();
        let before = self.interests.load(Ordering::Relaxed);
        let now = self.clock.monotonic();
        let is_wanted = |interest: &Interest| {
            let (count, left_at) = readers.0[*interest as usize];
            before & interest.bit() != 0 && (count > 0 || now < left_at.saturating_add(self.linger))
        };
        let wanted: u8 = Interest::ALL
            .into_iter()
            .filter(is_wanted)
            .map(Interest::bit)
            .sum();
        if wanted != 0 {
            // A replica may come back to any place in this history, and must find values there.
            self.interests.store(
                wanted | before & Interest::NewValues.bit(),
                Ordering::Relaxed,
            );
        } else if before != 0 {
            self.interests.store(0, Ordering::Relaxed);
            self.root.quiesce();
            // Changes go unrecorded from here on, so no position may lead past this point.
            let id = self.new_history_id();
            self.restore(
                History {
                    id,
                    forks: Vec::new(),
                },
                Offsets::default(),
            );
        }
    }
}
