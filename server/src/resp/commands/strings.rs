//! Commands on string values.

use wane_engine::{Condition, Error, ExpireIf, Key, Lifetime, Session};

use crate::resp::args::integer;
use crate::resp::call::Call;
use crate::resp::failure::{Failure, Outcome};
use crate::resp::float::{Float, NOT_A_FLOAT};
use crate::resp::options::{Grammar, Guard, Options, Time};
use crate::resp::replies::Replies;

pub fn get(call: &mut Call) -> Outcome {
    reply_with_value(call.session, call.out, call.key)
}

#[inline]
fn reply_with_value(session: &mut Session, out: &mut Replies, key: Key) -> Outcome {
    session.get(key, |item| out.value(item.map(|item| item.value)))?
}

fn holds(session: &mut Session, key: Key, expected: &[u8]) -> Result<bool, Error> {
    session.get(key, |item| item.is_some_and(|item| item.value == expected))
}

pub fn set(call: &mut Call) -> Outcome {
    let (key, value) = (call.key, call.args.at(2));
    let options = Options::parse(call.args.skip(3), Grammar::Set)?;
    let lifetime = options.lifetime(1, call.session.now_ms())?;
    let write = |session: &mut Session, out: &mut Replies| {
        if options.get {
            reply_with_value(session, out, key)?;
        }
        let stored = match options.key {
            Some(Guard::Equal(expected)) if !holds(session, key, expected)? => false,
            guard => {
                let lifetime = lifetime.unwrap_or(Lifetime::Forever);
                session
                    .set(key, value, lifetime, Guard::condition(guard))?
                    .stored
            }
        };
        match (options.get, stored) {
            (true, _) => {}
            (false, true) => out.ok(),
            (false, false) => out.null(),
        }
        Ok(())
    };
    if options.get || matches!(options.key, Some(Guard::Equal(_))) {
        call.atomically(|session, out, _| write(session, out))
    } else {
        write(call.session, call.out)
    }
}

pub fn setex(call: &mut Call, time: Time) -> Outcome {
    let lifetime = time.lifetime(call.args.at(2), 1, call.session.now_ms())?;
    call.session
        .set(call.key, call.args.at(3), lifetime, Condition::Always)?;
    call.out.ok();
    Ok(())
}

pub fn setnx(call: &mut Call) -> Outcome {
    let value = call.args.at(2);
    let set = call
        .session
        .set(call.key, value, Lifetime::Forever, Condition::Absent)?;
    call.out.boolean(set.stored);
    Ok(())
}

pub fn getset(call: &mut Call) -> Outcome {
    let (key, value) = (call.key, call.args.at(2));
    call.atomically(|session, out, _| {
        reply_with_value(session, out, key)?;
        session.set(key, value, Lifetime::Forever, Condition::Always)?;
        Ok(())
    })
}

pub fn getdel(call: &mut Call) -> Outcome {
    let key = call.key;
    call.atomically(|session, out, _| {
        reply_with_value(session, out, key)?;
        session.delete(key, Condition::Always)?;
        Ok(())
    })
}

pub fn getex(call: &mut Call) -> Outcome {
    let options = Options::parse(call.args.skip(2), Grammar::Get)?;
    let Some(lifetime) = options.lifetime(1, call.session.now_ms())? else {
        return get(call);
    };
    let key = call.key;
    call.atomically(|session, out, _| {
        reply_with_value(session, out, key)?;
        session.expire(key, lifetime, ExpireIf::Always, Condition::Always)?;
        Ok(())
    })
}

pub fn delifeq(call: &mut Call) -> Outcome {
    let (key, expected) = (call.key, call.args.at(2));
    call.atomically(|session, out, _| {
        out.boolean(holds(session, key, expected)? && session.delete(key, Condition::Always)?);
        Ok(())
    })
}

pub fn mget(call: &mut Call) -> Outcome {
    call.atomically(|session, out, keys| {
        out.array(keys.len());
        keys.iter().try_for_each(|&key| {
            match session.get(key, |item| out.value(item.map(|item| item.value))) {
                Err(Error::WrongType) => out.value(None),
                written => written?,
            }
        })
    })
}

pub fn mset(call: &mut Call) -> Outcome {
    set_all(call, Condition::Always)?;
    call.out.ok();
    Ok(())
}

pub fn msetnx(call: &mut Call) -> Outcome {
    let stored = set_all(call, Condition::Absent)?;
    call.out.boolean(stored);
    Ok(())
}

fn set_all(call: &mut Call, condition: Condition) -> Result<bool, Failure> {
    let pairs = call.args.skip(1);
    if !pairs.len().is_multiple_of(2) {
        return Err(Failure::Arity);
    }
    call.atomically(|session, _, keys| {
        // Checked apart from the writes, as a key may be named twice.
        if matches!(condition, Condition::Absent) {
            for &key in keys {
                if session.inspect(key)?.is_some() {
                    return Ok(false);
                }
            }
        }
        for (&key, (_, value)) in keys.iter().zip(pairs.pairs()) {
            session.set(key, value, Lifetime::Forever, Condition::Always)?;
        }
        Ok(true)
    })
}

pub fn strlen(call: &mut Call) -> Outcome {
    let len = call
        .session
        .get(call.key, |item| item.map_or(0, |item| item.value.len()))?;
    call.out.integer(len);
    Ok(())
}

pub fn getrange(call: &mut Call) -> Outcome {
    let (first, last) = (integer(call.args.at(2))?, integer(call.args.at(3))?);
    call.session.get(call.key, |item| {
        let value = item.map_or(&[][..], |item| item.value);
        call.out.value(Some(range(value, first, last)))
    })?
}

/// Both ends are included. Negative ones count from the end, and stop at the first byte.
fn range(value: &[u8], first: i64, last: i64) -> &[u8] {
    if last < first && first < 0 {
        return &[];
    }
    let index = |position: i64| {
        let distance = usize::try_from(position.unsigned_abs()).unwrap_or(usize::MAX);
        if position < 0 {
            value.len().saturating_sub(distance)
        } else {
            distance
        }
    };
    let end = index(last).saturating_add(1).min(value.len());
    value.get(index(first)..end).unwrap_or_default()
}

pub fn append(call: &mut Call) -> Outcome {
    splice(call, call.args.at(2), None)
}

pub fn setrange(call: &mut Call) -> Outcome {
    let offset = usize::try_from(integer(call.args.at(2))?)
        .map_err(|_| Failure::fixed("ERR offset is out of range"))?;
    match call.args.at(3) {
        [] => strlen(call),
        patch => splice(call, patch, Some(offset)),
    }
}

/// Writes `patch` at `offset`, or else at the end, and replies with the new length.
fn splice(call: &mut Call, patch: &[u8], offset: Option<usize>) -> Outcome {
    let longest = call.service.keyspace().max_value_bytes();
    let (len, _) = call
        .session
        .update(call.key, Lifetime::Forever, |old, new| {
            let old = old.unwrap_or_default();
            let start = offset.unwrap_or(old.len());
            let end = start.saturating_add(patch.len());
            // Checked before the padding is allocated.
            if end > longest {
                return Err(Failure::fixed(
                    "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
                ));
            }
            new.reserve(end.max(old.len()));
            new.extend_from_slice(old);
            new.resize(end.max(old.len()), 0);
            new[start..end].copy_from_slice(patch);
            Ok(new.len())
        })?;
    call.out.integer(len);
    Ok(())
}

pub fn add(call: &mut Call, delta: i64) -> Outcome {
    let counter = call.session.increment(call.key, delta, Lifetime::Forever)?;
    call.out.integer(counter.value);
    Ok(())
}

pub fn incrby(call: &mut Call) -> Outcome {
    add(call, integer(call.args.at(2))?)
}

pub fn decrby(call: &mut Call) -> Outcome {
    let delta = integer(call.args.at(2))?.checked_neg();
    add(
        call,
        delta.ok_or(Failure::fixed("ERR decrement would overflow"))?,
    )
}

pub fn incrbyfloat(call: &mut Call) -> Outcome {
    let increment = Float::parse(call.args.at(2));
    call.session
        .update(call.key, Lifetime::Forever, |old, new| {
            let stored = old
                .map(|old| Float::parse(old).ok_or(NOT_A_FLOAT))
                .transpose()?;
            increment.ok_or(NOT_A_FLOAT)?.add_to(stored, new)?;
            call.out.value(Some(new))
        })?;
    Ok(())
}
