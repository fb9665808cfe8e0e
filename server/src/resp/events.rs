//! Keyspace notifications: their classes, and the events that the feed's effects stand for.
//!
//! The feed carries effects and not commands, so every write of a string is a `set`, whether it
//! came from SET, INCR or RENAME.

use std::fmt;

use wane_engine::feed::{Change, Effect};

/// The letters of `notify-keyspace-events`, in the order in which Redis reports them.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
/// What `A` stands for: the letters up to `d`.
const ALL: u16 = (1 << 10) - 1;

/// A set of those letters. Some name kinds of data that do not exist here, and never fire.
#[derive(Clone, Copy)]
pub struct Classes(pub u16);

impl Classes {
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let add = |bits, &letter| Some(bits | if letter == b'A' { ALL } else { bit(letter)? });
        letters.iter().try_fold(0, add).map(Self)
    }

    pub fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }
}

fn bit(letter: u8) -> Option<u16> {
    LETTERS
        .iter()
        .position(|&known| known == letter)
        .map(|index| 1 << index)
}

impl fmt::Display for Classes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut rest = *self;
        if self.0 & ALL == ALL {
            f.write_str("A")?;
            rest.0 &= !ALL;
        }
        let mut letters = LETTERS.iter().filter(|&&letter| rest.has(letter));
        letters.try_for_each(|&letter| write!(f, "{}", char::from(letter)))
    }
}

/// The letter of an event's class, and its name.
pub type Event = (u8, &'static str);

/// The events that an effect stands for, in order.
pub fn of(effect: &Effect) -> &'static [Event] {
    match (effect.change, effect.deadline.is_some()) {
        _ if effect.moved => &[],
        (Change::Set, false) => &[(b'$', "set")],
        (Change::Set, true) => &[(b'$', "set"), (b'g', "expire")],
        (Change::Deleted, _) => &[(b'g', "del")],
        (Change::Expired, _) => &[(b'x', "expired")],
        (Change::Evicted, _) => &[(b'e', "evicted")],
        (Change::DeadlineChanged, true) => &[(b'g', "expire")],
        (Change::DeadlineChanged, false) => &[(b'g', "persist")],
        (Change::FieldSet, false) => &[(b'h', "hset")],
        (Change::FieldSet, true) => &[(b'h', "hset"), (b'h', "hexpire")],
        (Change::FieldDeleted, _) => &[(b'h', "hdel")],
        (Change::FieldExpired, _) => &[(b'x', "hexpired")],
        (Change::FieldDeadlineChanged, true) => &[(b'h', "hexpire")],
        (Change::FieldDeadlineChanged, false) => &[(b'h', "hpersist")],
        (Change::Flushed | Change::HashCreated, _) => &[],
    }
}
