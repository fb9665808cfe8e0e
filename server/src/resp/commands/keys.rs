//! Commands on keys of any kind.

use wane_engine::{Condition, Error, Key, Kind, Session};

use super::connection::check_database;
use crate::resp::args::Keyword;
use crate::resp::call::Call;
use crate::resp::failure::{Failure, Outcome};

pub fn del(call: &mut Call) -> Outcome {
    count(call, |session, key| session.delete(key, Condition::Always))
}

pub fn exists(call: &mut Call) -> Outcome {
    count(call, |session, key| Ok(session.inspect(key)?.is_some()))
}

pub fn touch(call: &mut Call) -> Outcome {
    count(call, |session, key| session.touch(key))
}

/// Runs `operation` on all the keys at once, and replies with how often it returned true.
fn count(call: &mut Call, operation: impl Fn(&mut Session, Key) -> Result<bool, Error>) -> Outcome {
    let count = match call.args.len() {
        2 => usize::from(operation(call.session, call.key)?),
        _ => call.atomically(|session, _, keys| {
            let counts = keys
                .iter()
                .map(|&key| Ok(usize::from(operation(session, key)?)));
            counts.sum()
        })?,
    };
    call.out.integer(count);
    Ok(())
}

pub fn kind(call: &mut Call) -> Outcome {
    let info = call.session.inspect(call.key)?;
    call.out
        .status(info.map_or("none", |info| kind_name(info.kind)));
    Ok(())
}

pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "string",
        Kind::Hash => "hash",
    }
}

pub fn rename(call: &mut Call) -> Outcome {
    rename_if(call, Condition::Always)?;
    call.out.ok();
    Ok(())
}

pub fn renamenx(call: &mut Call) -> Outcome {
    let renamed = rename_if(call, Condition::Absent)?;
    call.out.boolean(renamed);
    Ok(())
}

fn rename_if(call: &mut Call, condition: Condition) -> Result<bool, Failure> {
    let to = call.session.key(call.args.at(2));
    let renamed = call.session.rename(call.key, to, condition)?;
    renamed.ok_or(Failure::fixed("ERR no such key"))
}

pub fn copy(call: &mut Call) -> Outcome {
    let (mut condition, mut options) = (Condition::Absent, call.args.skip(3).iter());
    while let Some(option) = options.next() {
        match Keyword::new(option).bytes() {
            b"replace" => condition = Condition::Always,
            b"db" => check_database(options.next().ok_or(Failure::SYNTAX)?)?,
            _ => return Err(Failure::SYNTAX),
        }
    }
    if call.args.at(1) == call.args.at(2) {
        return Err(Failure::fixed(
            "ERR source and destination objects are the same",
        ));
    }
    let to = call.session.key(call.args.at(2));
    let copied = call.session.copy(call.key, to, condition)?;
    call.out.boolean(copied == Some(true));
    Ok(())
}

pub fn dbsize(call: &mut Call) -> Outcome {
    call.out.integer(call.session.key_count());
    Ok(())
}

pub fn randomkey(call: &mut Call) -> Outcome {
    call.out.value(call.session.random_key().as_deref())
}

/// SYNC and ASYNC are the same: the keys go at once, and their memory in the background.
pub fn flush(call: &mut Call) -> Outcome {
    let is_mode = |word| matches!(Keyword::new(word).bytes(), b"sync" | b"async");
    if call.args.len() > 2 || !call.args.get(1).is_none_or(is_mode) {
        return Err(Failure::SYNTAX);
    }
    call.session.flush()?;
    call.out.ok();
    Ok(())
}
