//! Operations on strings, and on keys of any type.

use wane_engine::{
    self as engine, Condition, Deadline, Error, ExpireIf, Key, Lifetime, Scope, Session, Stored,
    Version,
};
use wane_proto::{
    Reason,
    v1::{
        DeleteRequest, DeleteResponse, ExpireCondition, ExpireRequest, ExpireResponse, Failure,
        IncrementRequest, IncrementResponse, PersistRequest, PersistResponse, TtlResponse,
        ValueType, expire_request,
    },
};

use super::{Halt, Outcomes, parse::Set};
use crate::grpc::{failure::missing, method::Kind, wire::PutFields};

#[inline]
pub(super) fn get(session: &mut Session<'_>, key: Key<'_>, out: &mut Outcomes) -> Result<(), Halt> {
    session.get(key, |item| {
        let Some(item) = item else {
            out.put_fields(Kind::Get, 0, |_| {});
            return Ok(());
        };
        out.make_room(item.value.len())?;
        // Versions and deadlines are times, so their lengths are all but fixed.
        let about = item.value.len() + 14 + item.deadline.map_or(0, |_| 7);
        out.put_fields(Kind::Get, about, |response| {
            response.put_varint(1, true.into());
            response.put_bytes(2, item.value);
            response.put_varint(3, item.version.get());
            if let Some(deadline) = item.deadline {
                response.put_varint(4, deadline.millis().cast_unsigned());
            }
        });
        Ok(())
    })?
}

pub(super) fn get_and_renew(
    session: &mut Session<'_>,
    key: Key<'_>,
    ttl_ms: i64,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    let lifetime = positive_ttl(ttl_ms)?;
    session.atomically(Scope::Keys(&[key]), 0, |session| {
        session.expire(key, lifetime, ExpireIf::Always, Condition::Always)?;
        get(session, key, out)
    })
}

#[inline]
pub(super) fn set(
    session: &mut Session<'_>,
    key: Key<'_>,
    set: &Set<'_>,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    if set.return_previous {
        return swap(session, key, set, out);
    }
    let stored = session.set(key, set.value, set.lifetime, set.condition)?;
    put_stored(out, stored, None);
    Ok(())
}

fn swap(
    session: &mut Session<'_>,
    key: Key<'_>,
    set: &Set<'_>,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    let incoming = key.bytes().len() + set.value.len();
    let (stored, previous) = session.atomically(Scope::Keys(&[key]), incoming, |session| {
        let previous = session.get(key, |item| {
            item.map(|item| {
                out.make_room(item.value.len())
                    .map(|()| item.value.to_vec())
            })
        });
        let previous = previous?.transpose()?;
        let stored = session.set(key, set.value, set.lifetime, set.condition)?;
        Ok::<_, Halt>((stored, previous))
    })?;
    put_stored(out, stored, previous.as_deref());
    Ok(())
}

#[inline(always)]
fn put_stored(out: &mut Outcomes, stored: Stored, previous: Option<&[u8]>) {
    out.put_fields(
        Kind::Set,
        12 + previous.map_or(0, <[u8]>::len),
        |response| {
            response.put_varint(1, stored.stored.into());
            response.put_varint(2, stored.version.get());
            if let Some(previous) = previous {
                response.put_bytes(3, previous);
            }
        },
    );
}

pub(super) fn delete(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: DeleteRequest,
) -> Result<DeleteResponse, Halt> {
    let deleted = session.delete(key, only_version(request.if_version))?;
    Ok(DeleteResponse { deleted })
}

pub(super) fn expire(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: ExpireRequest,
) -> Result<ExpireResponse, Halt> {
    let lifetime = match request.lifetime.ok_or_else(|| missing("lifetime"))? {
        expire_request::Lifetime::TtlMs(ttl) => Lifetime::For(ttl),
        expire_request::Lifetime::ExpiresAtMs(at) => until(at),
    };
    let only_if = expire_if(request.condition)?;
    let applied = session.expire(key, lifetime, only_if, only_version(request.if_version))?;
    Ok(ExpireResponse { applied })
}

pub(super) fn persist(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: PersistRequest,
) -> Result<PersistResponse, Halt> {
    let version = only_version(request.if_version);
    let applied = session.expire(key, Lifetime::Forever, ExpireIf::HasDeadline, version)?;
    Ok(PersistResponse { applied })
}

pub(super) fn ttl(session: &mut Session<'_>, key: Key<'_>) -> Result<TtlResponse, Halt> {
    let Some(info) = session.inspect(key)? else {
        return Ok(TtlResponse::default());
    };
    let expires_at_ms = info.deadline.map(Deadline::millis);
    Ok(TtlResponse {
        found: true,
        ttl_ms: expires_at_ms.map(|at| at.saturating_sub(session.now_ms())),
        expires_at_ms,
        version: info.version.get(),
        r#type: value_type(info.kind).into(),
    })
}

pub(super) fn increment(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: IncrementRequest,
) -> Result<IncrementResponse, Halt> {
    let counter = session.increment(key, request.delta, initial(request.initial_ttl_ms)?)?;
    Ok(IncrementResponse {
        value: counter.value,
        expires_at_ms: counter.deadline.map(Deadline::millis),
    })
}

pub fn value_type(kind: engine::Kind) -> ValueType {
    match kind {
        engine::Kind::String => ValueType::String,
        engine::Kind::Hash => ValueType::Hash,
    }
}

pub(super) fn until(expires_at_ms: i64) -> Lifetime {
    Lifetime::Until(Deadline::from_millis(expires_at_ms))
}

/// For the TTLs that the engine would take as a request to delete.
pub(super) fn positive_ttl(ttl_ms: i64) -> Result<Lifetime, Error> {
    (ttl_ms > 0)
        .then_some(Lifetime::For(ttl_ms))
        .ok_or(Error::InvalidTtl)
}

pub(super) fn initial(ttl_ms: Option<i64>) -> Result<Lifetime, Error> {
    ttl_ms.map_or(Ok(Lifetime::Forever), positive_ttl)
}

pub(super) fn expire_if(condition: i32) -> Result<ExpireIf, Failure> {
    let unknown = |_| Reason::InvalidArgument.failure(format!("{condition} is no ExpireCondition"));
    Ok(
        match ExpireCondition::try_from(condition).map_err(unknown)? {
            ExpireCondition::Unspecified => ExpireIf::Always,
            ExpireCondition::NoDeadline => ExpireIf::NoDeadline,
            ExpireCondition::HasDeadline => ExpireIf::HasDeadline,
            ExpireCondition::Later => ExpireIf::Later,
            ExpireCondition::Earlier => ExpireIf::Earlier,
        },
    )
}

fn only_version(version: Option<u64>) -> Condition {
    version.map_or(Condition::Always, |version| {
        Condition::Version(Version::new(version))
    })
}
