//! The times and options that several commands share, read by Redis's rules.

use wane_engine::{Condition, Deadline, ExpireIf, Lifetime};

use super::args::{Args, Keyword, integer};
use super::failure::{Failure, quoted};

/// How a command states a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Time {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Time {
    /// Reads a time of at least `least`.
    ///
    /// The engine refuses an overflow too, but Redis reports it before it looks at the key.
    pub fn lifetime(self, argument: &[u8], least: i64, now_ms: i64) -> Result<Lifetime, Failure> {
        let number = Some(integer(argument)?).filter(|&number| number >= least);
        let millis = match self {
            Self::Seconds | Self::UnixSeconds => number.and_then(|n| n.checked_mul(1000)),
            Self::Millis | Self::UnixMillis => number,
        };
        let lifetime = match self {
            Self::Seconds | Self::Millis => millis
                .filter(|millis| millis.checked_add(now_ms).is_some())
                .map(Lifetime::For),
            Self::UnixSeconds | Self::UnixMillis => {
                millis.map(|millis| Lifetime::Until(Deadline::from_millis(millis)))
            }
        };
        lifetime.ok_or(Failure::ExpireTime)
    }

    /// States a deadline, or -1 for none. Seconds are rounded to the nearest.
    pub fn report(self, deadline: Option<Deadline>, now_ms: i64) -> i64 {
        let Some(deadline) = deadline else { return -1 };
        let left = deadline.millis().saturating_sub(now_ms).max(0);
        let seconds = |millis: i64| millis / 1000 + i64::from(millis % 1000 >= 500);
        match self {
            Self::Seconds => seconds(left),
            Self::Millis => left,
            Self::UnixSeconds => seconds(deadline.millis()),
            Self::UnixMillis => deadline.millis(),
        }
    }
}

/// The commands that take [`Options`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    Set,
    /// GETEX and HGETEX.
    Get,
    SetFields,
}

/// What must hold of a key, or of some fields, for a write to go ahead.
#[derive(Clone, Copy)]
pub enum Guard<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

impl Guard<'_> {
    pub fn condition(guard: Option<Self>) -> Condition {
        match guard {
            None => Condition::Always,
            Some(Self::Absent) => Condition::Absent,
            Some(Self::Present | Self::Equal(_)) => Condition::Present,
        }
    }
}

#[derive(Clone, Copy)]
enum Expiry<'a> {
    Keep,
    Persist,
    At(Time, &'a [u8]),
}

/// The options of SET, GETEX, HSETEX and HGETEX. One may be repeated, but not contradicted.
#[derive(Default)]
pub struct Options<'a> {
    pub key: Option<Guard<'a>>,
    pub fields: Option<Guard<'a>>,
    pub get: bool,
    expiry: Option<Expiry<'a>>,
}

impl<'a> Options<'a> {
    pub fn parse(args: Args<'a>, grammar: Grammar) -> Result<Self, Failure> {
        use Grammar::{Get, Set, SetFields};
        let (mut options, mut args) = (Self::default(), args.iter());
        while let Some(word) = args.next() {
            let mut operand = || args.next().ok_or(Failure::SYNTAX);
            let agrees = match (Keyword::new(word).bytes(), grammar) {
                (b"ex", _) => options.expire(Expiry::At(Time::Seconds, operand()?)),
                (b"px", _) => options.expire(Expiry::At(Time::Millis, operand()?)),
                (b"exat", _) => options.expire(Expiry::At(Time::UnixSeconds, operand()?)),
                (b"pxat", _) => options.expire(Expiry::At(Time::UnixMillis, operand()?)),
                (b"keepttl", Set | SetFields) => options.expire(Expiry::Keep),
                (b"persist", Get) => options.expire(Expiry::Persist),
                (b"nx", Set | SetFields) => guard(&mut options.key, Guard::Absent),
                (b"xx", Set | SetFields) => guard(&mut options.key, Guard::Present),
                (b"ifeq", Set) => guard(&mut options.key, Guard::Equal(operand()?)),
                (b"fnx", SetFields) => guard(&mut options.fields, Guard::Absent),
                (b"fxx", SetFields) => guard(&mut options.fields, Guard::Present),
                (b"get", Set) => {
                    options.get = true;
                    true
                }
                _ => false,
            };
            if !agrees {
                return Err(Failure::SYNTAX);
            }
        }
        Ok(options)
    }

    /// The lifetime that was asked for, if any. A time under `least` is an error.
    pub fn lifetime(&self, least: i64, now_ms: i64) -> Result<Option<Lifetime>, Failure> {
        Ok(match self.expiry {
            None => None,
            Some(Expiry::Keep) => Some(Lifetime::Keep),
            Some(Expiry::Persist) => Some(Lifetime::Forever),
            Some(Expiry::At(time, argument)) => Some(time.lifetime(argument, least, now_ms)?),
        })
    }

    fn expire(&mut self, expiry: Expiry<'a>) -> bool {
        match (self.expiry.replace(expiry), expiry) {
            (Some(Expiry::At(before, _)), Expiry::At(now, _)) => before == now,
            (None, _)
            | (Some(Expiry::Keep), Expiry::Keep)
            | (Some(Expiry::Persist), Expiry::Persist) => true,
            _ => false,
        }
    }
}

fn guard<'a>(slot: &mut Option<Guard<'a>>, guard: Guard<'a>) -> bool {
    matches!(
        (slot.replace(guard), guard),
        (None, _) | (Some(Guard::Absent), Guard::Absent) | (Some(Guard::Present), Guard::Present)
    )
}

/// Reads NX, XX, GT and LT.
pub fn expire_if(args: Args) -> Result<ExpireIf, Failure> {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for word in args.iter() {
        match Keyword::new(word).bytes() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => {
                return Err(Failure::new(format!(
                    "ERR Unsupported option {}",
                    quoted(word)
                )));
            }
        }
    }
    match (nx, xx, gt, lt) {
        (false, false, false, false) => Ok(ExpireIf::Always),
        (true, false, false, false) => Ok(ExpireIf::NoDeadline),
        (false, true, false, false) => Ok(ExpireIf::HasDeadline),
        (false, _, true, false) => Ok(ExpireIf::Later),
        (false, false, false, true) => Ok(ExpireIf::Earlier),
        (false, true, false, true) => Ok(ExpireIf::HasLaterDeadline),
        (true, ..) => Err(Failure::fixed(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        )),
        (false, _, true, true) => Err(Failure::fixed(
            "ERR GT and LT options at the same time are not compatible",
        )),
    }
}
