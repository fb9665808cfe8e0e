//! Operations on hashes.

use std::ops::ControlFlow;

use bytes::Bytes;
use prost::Message;
use wane_engine::{
    Condition, Deadline, ExpireIf, Field, FieldExpiry, Key, Lifetime, MAX_KEY_BYTES, Scope, Session,
};
use wane_proto::{
    Reason,
    limits::PAGE_BYTES,
    v1::{
        self, Failure, HashDeleteRequest, HashDeleteResponse, HashExpireRequest,
        HashExpireResponse, HashGetAllRequest, HashGetAllResponse, HashGetManyRequest,
        HashGetManyResponse, HashGetRequest, HashGetResponse, HashIncrementRequest,
        HashIncrementResponse, HashLengthResponse, HashPersistRequest, HashPersistResponse,
        HashSetRequest, HashSetResponse, hash_expire_request,
        hash_set_request::{FieldLifetime, KeyLifetime},
    },
};

use super::{
    Halt, Outcomes,
    keys::{expire_if, initial, positive_ttl, until},
};
use crate::grpc::{cursor, failure::missing, method::Kind};

/// Covers what surrounds a field's name and value in a response.
const FIELD_OVERHEAD: usize = 28;

pub(super) fn set(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashSetRequest,
) -> Result<HashSetResponse, Halt> {
    if request.fields.is_empty() {
        return Err(missing("fields").into());
    }
    let field_lifetime = match request.field_lifetime {
        Some(FieldLifetime::FieldTtlMs(ttl)) => positive_ttl(ttl)?,
        Some(FieldLifetime::FieldExpiresAtMs(at)) => until(at),
        Some(FieldLifetime::KeepFieldTtl(true)) => Lifetime::Keep,
        Some(FieldLifetime::KeepFieldTtl(false)) | None => Lifetime::Forever,
    };
    let key_lifetime = match request.key_lifetime {
        Some(KeyLifetime::KeyTtlMs(ttl)) => Some(positive_ttl(ttl)?),
        Some(KeyLifetime::KeyExpiresAtMs(at)) => Some(until(at)),
        None => None,
    };
    let fields = request
        .fields
        .iter()
        .map(|field| (&field.name[..], &field.value[..]));
    let added = match key_lifetime {
        None => session.hash_set(key, fields, field_lifetime)?,
        Some(lifetime) => {
            session.atomically(Scope::Keys(&[key]), request.encoded_len(), |session| {
                let added = session.hash_set(key, fields, field_lifetime)?;
                session.expire(key, lifetime, ExpireIf::Always, Condition::Always)?;
                Ok::<_, Halt>(added)
            })?
        }
    };
    Ok(HashSetResponse {
        added: added.added as u64,
        version: added.version.get(),
    })
}

pub(super) fn get(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashGetRequest,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    check_name(&request.field)?;
    let response = session.hash_read(key, |hash| {
        let field = hash.get(&request.field);
        out.make_room(field.as_ref().map_or(0, |field| field.value.len()))?;
        Ok::<_, Halt>(found(field))
    })??;
    out.put(Kind::HashGet, &response);
    Ok(())
}

pub(super) fn get_many(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashGetManyRequest,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    let names = names(&request.fields)?;
    let fields = session.hash_read(key, |hash| {
        let fields: Vec<_> = names.map(|name| hash.get(name)).collect();
        let values: usize = fields.iter().flatten().map(|field| field.value.len()).sum();
        out.make_room(values + fields.len() * FIELD_OVERHEAD)?;
        Ok::<_, Halt>(fields.into_iter().map(found).collect())
    })??;
    out.put(Kind::HashGetMany, &HashGetManyResponse { fields });
    Ok(())
}

fn found(field: Option<Field<'_>>) -> HashGetResponse {
    field.map_or_else(HashGetResponse::default, |field| HashGetResponse {
        found: true,
        value: Bytes::copy_from_slice(field.value),
        expires_at_ms: field.deadline.map(Deadline::millis),
    })
}

pub(super) fn get_all(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashGetAllRequest,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    let (at, limit) = (
        cursor::decode(&request.cursor)?,
        cursor::page_items(request.limit),
    );
    let response = session.hash_read(key, |hash| {
        let (mut fields, mut bytes, mut room) = (Vec::new(), 0, Ok(()));
        let next = hash.page(at, |field| {
            bytes += field.name.len() + field.value.len() + FIELD_OVERHEAD;
            room = out.make_room(bytes);
            if room.is_ok() {
                fields.push(v1::Field {
                    name: Bytes::copy_from_slice(field.name),
                    value: Bytes::copy_from_slice(field.value),
                    expires_at_ms: field.deadline.map(Deadline::millis),
                });
            }
            match room.is_ok() && fields.len() < limit && bytes < PAGE_BYTES {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        });
        room.map(|()| HashGetAllResponse {
            fields,
            cursor: cursor::encode(next),
            version: hash.version().get(),
            expires_at_ms: hash.deadline().map(Deadline::millis),
        })
    })??;
    out.put(Kind::HashGetAll, &response);
    Ok(())
}

pub(super) fn delete(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashDeleteRequest,
) -> Result<HashDeleteResponse, Halt> {
    let deleted = session.hash_delete(key, names(&request.fields)?)? as u64;
    Ok(HashDeleteResponse { deleted })
}

pub(super) fn increment(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashIncrementRequest,
) -> Result<HashIncrementResponse, Halt> {
    let lifetime = initial(request.initial_ttl_ms)?;
    let counter = session.hash_increment(key, &request.field, request.delta, lifetime)?;
    Ok(HashIncrementResponse {
        value: counter.value,
        expires_at_ms: counter.deadline.map(Deadline::millis),
    })
}

pub(super) fn length(session: &mut Session<'_>, key: Key<'_>) -> Result<HashLengthResponse, Halt> {
    let length = session.hash_read(key, |hash| hash.len() as u64)?;
    Ok(HashLengthResponse { length })
}

pub(super) fn expire(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashExpireRequest,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    let lifetime = match request.lifetime.ok_or_else(|| missing("lifetime"))? {
        hash_expire_request::Lifetime::TtlMs(ttl) => Lifetime::For(ttl),
        hash_expire_request::Lifetime::ExpiresAtMs(at) => until(at),
    };
    let only_if = expire_if(request.condition)?;
    out.make_room(request.fields.len())?;
    let applied = set_deadlines(session, key, &request.fields, lifetime, only_if)?;
    out.put(Kind::HashExpire, &HashExpireResponse { applied });
    Ok(())
}

pub(super) fn persist(
    session: &mut Session<'_>,
    key: Key<'_>,
    request: HashPersistRequest,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    out.make_room(request.fields.len())?;
    let (forever, only_if) = (Lifetime::Forever, ExpireIf::HasDeadline);
    let applied = set_deadlines(session, key, &request.fields, forever, only_if)?;
    out.put(Kind::HashPersist, &HashPersistResponse { applied });
    Ok(())
}

fn set_deadlines(
    session: &mut Session<'_>,
    key: Key<'_>,
    fields: &[Bytes],
    lifetime: Lifetime,
    only_if: ExpireIf,
) -> Result<Vec<bool>, Halt> {
    let mut applied = Vec::with_capacity(fields.len());
    session.hash_expire(key, names(fields)?, lifetime, only_if, |expiry| {
        applied.push(matches!(
            expiry,
            FieldExpiry::Applied | FieldExpiry::Deleted
        ));
    })?;
    Ok(applied)
}

fn names(fields: &[Bytes]) -> Result<impl Iterator<Item = &[u8]> + Clone, Failure> {
    fields.iter().try_for_each(|name| check_name(name))?;
    Ok(fields.iter().map(|name| &name[..]))
}

fn check_name(name: &[u8]) -> Result<(), Failure> {
    if name.len() > MAX_KEY_BYTES {
        return Err(Reason::KeyTooLarge.failure("a field's name may have at most 64 KiB"));
    }
    Ok(())
}
