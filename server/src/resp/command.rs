//! What the command table says about a command, and how a request finds its row.

use super::args::Args;
use super::call::Call;
use super::failure::{Failure, Outcome, QUOTED_BYTES, quoted};
use super::table::COMMANDS;
use crate::access::Role;

pub type Handler = fn(&mut Call) -> Outcome;

/// Reads data, so it is refused while data is loading.
pub const READ: u16 = 1 << 0;
/// Changes data, so it passes the node's gate.
pub const WRITE: u16 = 1 << 1;
/// Stores its arguments, so it may need room.
pub const GROWS: u16 = 1 << 2;
/// Needs the admin role.
pub const ADMIN: u16 = 1 << 3;
/// Runs before authentication.
pub const OPEN: u16 = 1 << 4;
/// Runs at once inside MULTI, instead of being queued.
pub const IMMEDIATE: u16 = 1 << 5;
/// Is refused inside MULTI.
pub const NO_MULTI: u16 = 1 << 6;
/// Is allowed to a RESP2 subscriber.
pub const SUBSCRIBER: u16 = 1 << 7;
/// May touch any key, so a transaction with it locks them all.
pub const ANY_KEY: u16 = 1 << 8;
/// May take far longer than its request and reply suggest, so others get a turn after it.
pub const SLOW: u16 = 1 << 9;

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    None,
    One,
    Two,
    All,
    /// Every other one: keys and their values.
    Pairs,
}

impl Keys {
    /// The first, the last (-1 is the end) and the step, as COMMAND reports them.
    pub fn positions(self) -> [i8; 3] {
        match self {
            Self::None => [0, 0, 0],
            Self::One => [1, 1, 1],
            Self::Two => [1, 2, 1],
            Self::All => [1, -1, 1],
            Self::Pairs => [1, -1, 2],
        }
    }
}

/// A row of the command table.
#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case. A subcommand's is `parent|name`.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: i8,
    pub flags: u16,
    pub keys: Keys,
    pub handler: Handler,
    pub subcommands: &'static [Command],
}

impl Command {
    /// The row of a request.
    #[inline]
    pub fn find(args: Args) -> Option<&'static Self> {
        let command = Self::named(args.get(0)?)?;
        if command.subcommands.is_empty() {
            return Some(command);
        }
        args.get(1)
            .map_or(Some(command), |name| command.subcommand(name))
    }

    /// The top-level command of this name, in any letter case.
    #[inline]
    pub fn named(name: &[u8]) -> Option<&'static Self> {
        let mut slot = home_slot(name);
        loop {
            let command = SLOTS[slot]?;
            if command.name.as_bytes().eq_ignore_ascii_case(name) {
                return Some(command);
            }
            slot = (slot + 1) % SLOTS.len();
        }
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Self> {
        let mut subcommands = self.subcommands.iter();
        subcommands
            .find(|sub| sub.name.as_bytes()[self.name.len() + 1..].eq_ignore_ascii_case(name))
    }

    /// Whether the command has any of `flags`.
    pub fn is(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    pub fn is_exec(&self) -> bool {
        self.name == "exec"
    }

    /// The index of its row, or of its parent's, under which it is counted.
    #[inline]
    pub fn kind(&self) -> u8 {
        let parent =
            || COMMANDS.element_offset(Self::named(self.name.split('|').next()?.as_bytes())?);
        COMMANDS
            .element_offset(self)
            .or_else(parent)
            .unwrap_or_default() as u8
    }

    pub fn role(&self) -> Role {
        if self.is(ADMIN) {
            Role::Admin
        } else if self.is(WRITE) {
            Role::Write
        } else {
            Role::Read
        }
    }

    pub fn accepts(&self, args: Args) -> bool {
        let count = usize::from(self.arity.unsigned_abs());
        args.len() == count || self.arity < 0 && args.len() > count
    }

    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let [_, last, step] = self.keys.positions();
        let end = usize::try_from(last).map_or(args.len(), |last| last + 1);
        let step = usize::from(step.unsigned_abs()).max(1);
        args.take(end).skip(1).iter().step_by(step)
    }

    /// About how much the request stores.
    pub fn incoming_bytes(&self, args: Args) -> usize {
        if self.is(GROWS) {
            args.frame().len()
        } else {
            0
        }
    }
}

/// The table's rows by the hash of their names, with linear probing. Most slots are empty.
static SLOTS: [Option<&Command>; SLOT_COUNT] = {
    let mut slots = [None; SLOT_COUNT];
    let mut row = 0;
    while row < COMMANDS.len() {
        let mut slot = home_slot(COMMANDS[row].name.as_bytes());
        while slots[slot].is_some() {
            slot = (slot + 1) % SLOT_COUNT;
        }
        slots[slot] = Some(&COMMANDS[row]);
        row += 1;
    }
    slots
};
const SLOT_COUNT: usize = 512;

/// Hashes the length and three letters, ignoring their case.
const fn home_slot(name: &[u8]) -> usize {
    let [first, .., last] = *name else { return 0 };
    let letters = [first, name[name.len() / 2], last, 0];
    let folded = u32::from_be_bytes(letters) & 0x1f1f_1f00 | name.len() as u8 as u32;
    (folded.wrapping_mul(0x9e37_79b1) >> (32 - SLOT_COUNT.ilog2())) as usize
}

/// Redis's features that Wane leaves out, and their commands.
const UNSUPPORTED: &[(&str, &str)] = &[
    (
        "lists",
        "blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush \
         lpushx lrange lrem lset ltrim rpop rpoplpush rpush rpushx sort sort_ro",
    ),
    (
        "sets",
        "sadd scard sdiff sdiffstore sinter sintercard sinterstore sismember smembers smismember \
         smove spop srandmember srem sscan sunion sunionstore",
    ),
    ("sorted sets", "z* bz*"),
    ("streams", "x*"),
    ("geospatial indexes", "geo*"),
    ("HyperLogLogs", "pf*"),
    ("bitmaps", "bit* getbit setbit"),
    ("scripts", "eval* fcall* function script"),
    ("databases other than 0", "move swapdb"),
    (
        "channels other than keyspace notifications",
        "publish spublish ssubscribe sunsubscribe",
    ),
    (
        "Redis's storage format",
        "bgrewriteaof bgsave dump migrate restore save",
    ),
    (
        "Redis's replication",
        "failover psync replconf replicaof slaveof sync wait waitaof",
    ),
];

/// The error for a request that has no row. It starts as Redis's does, since clients look for that.
#[cold]
pub fn unknown(args: Args) -> Failure {
    let name = quoted(args.at(0));
    if let (Some(parent), Some(word)) = (Command::named(args.at(0)), args.get(1)) {
        let (word, parent) = (quoted(word), parent.name.to_uppercase());
        return Failure::new(format!(
            "ERR unknown subcommand '{word}'. Try {parent} HELP."
        ));
    }
    let folded = name.to_ascii_lowercase();
    let matches = |pattern: &str| match pattern.strip_suffix('*') {
        Some(prefix) => folded.starts_with(prefix),
        None => folded == pattern,
    };
    let mut features = UNSUPPORTED.iter();
    if let Some((feature, _)) = features.find(|(_, names)| names.split(' ').any(matches)) {
        return Failure::new(format!(
            "ERR unknown command '{name}': Wane does not support {feature}"
        ));
    }
    let mut shown = String::new();
    for argument in args.skip(1).iter() {
        let Some(room @ 1..) = QUOTED_BYTES.checked_sub(shown.len()) else {
            break;
        };
        shown += &format!("'{}' ", quoted(&argument[..argument.len().min(room)]));
    }
    Failure::new(format!(
        "ERR unknown command '{name}', with args beginning with: {shown}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_found_in_any_letter_case() {
        for (kind, row) in COMMANDS.iter().enumerate() {
            let found = Command::named(row.name.to_uppercase().as_bytes());
            assert!(
                found.is_some_and(|found| usize::from(found.kind()) == kind),
                "{}",
                row.name
            );
            for sub in row.subcommands {
                let (parent, name) = sub.name.split_once('|').unwrap();
                assert_eq!(parent, row.name);
                assert_eq!(row.subcommand(name.as_bytes()).unwrap().name, sub.name);
            }
        }
        for name in ["", "g", "gets", "g\x05t"] {
            assert!(Command::named(name.as_bytes()).is_none());
        }
    }
}
