//! Commands on the fields of a hash.

use std::collections::HashSet;
use std::iter::once;
use std::ops::ControlFlow;

use rand::seq::{IndexedRandom, SliceRandom};
use wane_engine::{Error, Field, HashView, Lifetime};

use super::scans::Part;
use crate::resp::MAX_ARGUMENTS;
use crate::resp::args::integer;
use crate::resp::call::Call;
use crate::resp::failure::{Failure, Outcome};
use crate::resp::float::{Float, NOT_A_FLOAT};
use crate::resp::replies::Protocol;

/// More than a hash has while it is too small for a cursor to point into it.
const LEAST_CANDIDATES: usize = 512;

pub fn hset(call: &mut Call) -> Outcome {
    set_fields(call).map(|added| call.out.integer(added))
}

pub fn hmset(call: &mut Call) -> Outcome {
    set_fields(call).map(|_| call.out.ok())
}

fn set_fields(call: &mut Call) -> Result<usize, Failure> {
    let fields = call.args.skip(2);
    if !fields.len().is_multiple_of(2) {
        return Err(Failure::Arity);
    }
    Ok(call
        .session
        .hash_set(call.key, fields.pairs(), Lifetime::Forever)?
        .added)
}

pub fn hsetnx(call: &mut Call) -> Outcome {
    let (key, name, value) = (call.key, call.args.at(2), call.args.at(3));
    call.atomically(|session, out, _| {
        let absent = session.hash_read(key, |hash| hash.get(name).is_none())?;
        if absent {
            session.hash_set(key, once((name, value)), Lifetime::Forever)?;
        }
        out.boolean(absent);
        Ok(())
    })
}

pub fn hget(call: &mut Call) -> Outcome {
    call.session.hash_read(call.key, |hash| {
        let mut fields = call.args.skip(2).iter().map(|name| hash.get(name));
        fields.try_for_each(|field| call.out.value(field.map(|field| field.value)))
    })?
}

pub fn hmget(call: &mut Call) -> Outcome {
    call.out.array(call.args.len() - 2);
    hget(call)
}

pub fn hdel(call: &mut Call) -> Outcome {
    let deleted = call
        .session
        .hash_delete(call.key, call.args.skip(2).iter())?;
    call.out.integer(deleted);
    Ok(())
}

pub fn hlen(call: &mut Call) -> Outcome {
    measure(call, |hash| hash.len())
}

pub fn hstrlen(call: &mut Call) -> Outcome {
    let name = call.args.at(2);
    measure(call, |hash| {
        hash.get(name).map_or(0, |field| field.value.len())
    })
}

pub fn hexists(call: &mut Call) -> Outcome {
    let name = call.args.at(2);
    measure(call, |hash| hash.get(name).is_some().into())
}

fn measure(call: &mut Call, size: impl FnOnce(HashView) -> usize) -> Outcome {
    let size = call.session.hash_read(call.key, size)?;
    call.out.integer(size);
    Ok(())
}

pub fn hincrby(call: &mut Call) -> Outcome {
    let (name, delta) = (call.args.at(2), integer(call.args.at(3))?);
    match call
        .session
        .hash_increment(call.key, name, delta, Lifetime::Forever)
    {
        Err(Error::NotAnInteger) => Err(Failure::fixed("ERR hash value is not an integer")),
        counter => {
            call.out.integer(counter?.value);
            Ok(())
        }
    }
}

pub fn hincrbyfloat(call: &mut Call) -> Outcome {
    let increment = Float::parse(call.args.at(3)).ok_or(NOT_A_FLOAT)?;
    if !increment.is_finite() {
        return Err(Failure::fixed("ERR value is NaN or Infinity"));
    }
    call.session
        .hash_update(call.key, call.args.at(2), Lifetime::Forever, |old, new| {
            let parse =
                |old| Float::parse(old).ok_or(Failure::fixed("ERR hash value is not a float"));
            increment.add_to(old.map(parse).transpose()?, new)?;
            call.out.value(Some(new))
        })?;
    Ok(())
}

/// A positive count asks for distinct fields, and a negative one allows repeats.
pub fn hrandfield(call: &mut Call) -> Outcome {
    let Some(count) = call.args.get(2).map(integer).transpose()? else {
        return call.session.hash_read(call.key, |hash| {
            let fields = candidates(&hash, 1);
            call.out
                .value(fields.choose(&mut rand::rng()).map(|field| field.name))
        })?;
    };
    let part = match (call.args.len(), call.args.get(3)) {
        (3, _) => Part::Names,
        (4, Some(word)) if word.eq_ignore_ascii_case(b"withvalues") => Part::Both,
        _ => return Err(Failure::SYNTAX),
    };
    let wanted = usize::try_from(count.unsigned_abs()).unwrap_or(usize::MAX);
    if count < 0 && wanted > MAX_ARGUMENTS {
        return Err(Failure::fixed("ERR value is out of range"));
    }
    call.session.hash_read(call.key, |hash| {
        let (mut fields, mut rng) = (candidates(&hash, wanted), rand::rng());
        let picked: Vec<&Field> = match count {
            0.. => fields.partial_shuffle(&mut rng, wanted).0.iter().collect(),
            _ => (0..wanted).map_while(|_| fields.choose(&mut rng)).collect(),
        };
        let (out, paired) = (&mut *call.out, part == Part::Both);
        let nested = paired && out.protocol == Protocol::Resp3;
        out.array(picked.len() * if paired && !nested { 2 } else { 1 });
        picked.into_iter().try_for_each(|field| {
            if nested {
                out.array(2);
            }
            part.write(out, field)
        })
    })?
}

/// Distinct fields to choose `wanted` from: a run from a random place, so a large hash costs no more.
fn candidates<'a>(hash: &HashView<'a>, wanted: usize) -> Vec<Field<'a>> {
    let enough = wanted.max(LEAST_CANDIDATES).min(hash.len());
    let mut fields = Vec::new();
    let gather = |fields: &mut Vec<Field<'a>>, cursor: u64, taken: &HashSet<&[u8]>| {
        hash.page(cursor, |field| {
            if fields.len() == enough {
                return ControlFlow::Break(());
            }
            fields.extend((!taken.contains(field.name)).then_some(field));
            ControlFlow::Continue(())
        });
    };
    gather(&mut fields, rand::random(), &HashSet::new());
    if fields.len() < enough {
        let taken = fields.iter().map(|field| field.name).collect();
        gather(&mut fields, 0, &taken);
    }
    fields
}
