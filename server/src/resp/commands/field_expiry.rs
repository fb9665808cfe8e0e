//! Hash commands that take a `FIELDS count field...` list: those on the deadlines of fields, and
//! HGETDEL. Where Valkey and Redis differ, these follow Valkey.

use std::iter::once;

use wane_engine::{ExpireIf, FieldExpiry, Key, Lifetime, Session};

use super::expiry::MISSING;
use crate::resp::args::{Args, integer};
use crate::resp::call::Call;
use crate::resp::failure::{Failure, Outcome};
use crate::resp::options::{Grammar, Guard, Options, Time, expire_if};

const FIELD_COUNT: Failure = Failure::fixed(
    "ERR numfields should be greater than 0 and match the provided number of fields",
);

/// Splits `args` at the word FIELDS, into the options and what follows the word.
fn split_options(args: Args) -> Result<(Args, Args), Failure> {
    let mut words = args.take(args.len() - 1).iter();
    let at = words.position(|word| word.eq_ignore_ascii_case(b"fields"));
    at.map(|at| (args.take(at), args.skip(at + 1)))
        .ok_or(FIELD_COUNT)
}

/// The list of a command that takes no options.
fn bare_list(args: Args, miscounted: Failure) -> Result<Args, Failure> {
    if !args.at(2).eq_ignore_ascii_case(b"fields") {
        return Err(Failure::SYNTAX);
    }
    counted(args.skip(3), 1)?.ok_or(miscounted)
}

/// What follows a count, if it is that many items of `width` arguments each.
fn counted(args: Args, width: usize) -> Result<Option<Args>, Failure> {
    let (count, items) = (integer(args.at(0))?, args.skip(1));
    let expected = usize::try_from(count)
        .ok()
        .and_then(|count| count.checked_mul(width));
    Ok((!items.is_empty() && expected == Some(items.len())).then_some(items))
}

pub fn hexpire(call: &mut Call, time: Time) -> Outcome {
    let (options, list) = split_options(call.args.skip(3))?;
    let only_if = expire_if(options)?;
    let names = counted(list, 1)?.ok_or(FIELD_COUNT)?;
    let lifetime = time.lifetime(call.args.at(2), 0, call.session.now_ms())?;
    change(call, names, lifetime, only_if, 0)
}

pub fn hpersist(call: &mut Call) -> Outcome {
    let names = bare_list(call.args, FIELD_COUNT)?;
    change(call, names, Lifetime::Forever, ExpireIf::HasDeadline, -1)
}

fn change(call: &mut Call, names: Args, to: Lifetime, only_if: ExpireIf, unmet: i64) -> Outcome {
    call.out.array(names.len());
    call.session
        .hash_expire(call.key, names.iter(), to, only_if, |outcome| {
            call.out.integer(match outcome {
                FieldExpiry::Missing => MISSING,
                FieldExpiry::Unmet => unmet,
                FieldExpiry::Applied => 1,
                FieldExpiry::Deleted => 2,
            });
        })?;
    Ok(())
}

pub fn httl(call: &mut Call, time: Time) -> Outcome {
    let names = bare_list(call.args, Failure::SYNTAX)?;
    let now_ms = call.session.now_ms();
    call.out.array(names.len());
    call.session.hash_read(call.key, |hash| {
        for field in names.iter().map(|name| hash.get(name)) {
            call.out
                .integer(field.map_or(MISSING, |field| time.report(field.deadline, now_ms)));
        }
    })?;
    Ok(())
}

pub fn hgetdel(call: &mut Call) -> Outcome {
    let (key, names) = (call.key, bare_list(call.args, FIELD_COUNT)?);
    get_then(call, names, |session, name| {
        session.hash_delete(key, once(name))?;
        Ok(())
    })
}

pub fn hgetex(call: &mut Call) -> Outcome {
    let (options, list) = split_options(call.args.skip(2))?;
    let options = Options::parse(options, Grammar::Get)?;
    let (key, names) = (call.key, counted(list, 1)?.ok_or(FIELD_COUNT)?);
    call.session.hash_read(key, |_| ())?;
    let lifetime = options.lifetime(0, call.session.now_ms())?;
    get_then(call, names, |session, name| {
        if let Some(lifetime) = lifetime {
            session.hash_expire(key, once(name), lifetime, ExpireIf::Always, |_| ())?;
        }
        Ok(())
    })
}

/// Goes field by field, so that one that is named twice shows what the first mention did.
fn get_then(
    call: &mut Call,
    names: Args,
    then: impl Fn(&mut Session, &[u8]) -> Outcome,
) -> Outcome {
    let key = call.key;
    call.atomically(|session, out, _| {
        out.array(names.len());
        names.iter().try_for_each(|name| {
            session.hash_read(key, |hash| {
                out.value(hash.get(name).map(|field| field.value))
            })??;
            then(session, name)
        })
    })
}

pub fn hsetex(call: &mut Call) -> Outcome {
    let (options, list) = split_options(call.args.skip(2))?;
    let options = Options::parse(options, Grammar::SetFields)?;
    let (key, fields) = (call.key, counted(list, 2)?.ok_or(FIELD_COUNT)?);
    call.atomically(|session, out, _| {
        out.boolean(set_fields(session, key, fields, &options)?);
        Ok(())
    })
}

fn set_fields(
    session: &mut Session,
    key: Key,
    fields: Args,
    options: &Options,
) -> Result<bool, Failure> {
    let allows = |guard: Option<Guard>, present: bool| {
        guard.is_none_or(|guard| matches!(guard, Guard::Present) == present)
    };
    let (key_allowed, fields_allowed) = session.hash_read(key, |hash| {
        let mut present = fields.pairs().map(|(name, _)| hash.get(name).is_some());
        (
            allows(options.key, !hash.is_empty()),
            options.fields.is_none() || present.all(|present| allows(options.fields, present)),
        )
    })?;
    if !key_allowed {
        return Ok(false);
    }
    let lifetime = options.lifetime(0, session.now_ms())?;
    if !fields_allowed {
        return Ok(false);
    }
    match lifetime.unwrap_or(Lifetime::Forever) {
        Lifetime::For(0) => drop(session.hash_delete(key, fields.pairs().map(|(name, _)| name))?),
        lifetime => drop(session.hash_set(key, fields.pairs(), lifetime)?),
    }
    Ok(true)
}
