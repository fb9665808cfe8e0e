//! Wane's messages, written into and read from a reused buffer.
//!
//! The generated types own their keys and values, which would cost the generator more than the
//! server spends on an operation. The tests hold this encoding to those types.

use anyhow::{Context, Result, bail};
use prost::encoding::{decode_varint, encode_varint, encoded_len_varint};

use crate::batch::{Lifetime, Operation, Reply, Verb};

const VARINT: u8 = 0;
const DELIMITED: u8 = 2;
const FAILURE_FIELD: u64 = 15;

/// Appends an operation as the request of its own RPC.
pub fn push_request(operation: Operation, now_ms: u64, out: &mut Vec<u8>) {
    push_length(1, operation.key.len(), out);
    out.extend_from_slice(operation.key);
    if operation.verb.carries_value() {
        let value = operation.value(now_ms);
        push_length(2, value.len(), out);
        value.write(out);
    }
    for (field, number) in numbers(operation, now_ms).into_iter().flatten() {
        out.push(field << 3 | VARINT);
        encode_varint(number, out);
    }
}

/// Appends an operation as one of a `PipelineRequest`'s.
pub fn push_operation(operation: Operation, now_ms: u64, out: &mut Vec<u8>) {
    let mut len = delimited_len(operation.key.len());
    if operation.verb.carries_value() {
        len += delimited_len(operation.value_len.max(1));
    }
    for (_, number) in numbers(operation, now_ms).into_iter().flatten() {
        len += 1 + encoded_len_varint(number);
    }
    push_length(1, delimited_len(len), out);
    push_length(kind_field(operation.verb), len, out);
    push_request(operation, now_ms, out);
}

/// Takes the next outcome off a `PipelineResponse`.
pub fn take_outcome<'a>(verb: Verb, response: &mut &'a [u8]) -> Result<Reply<'a>> {
    let mut outcome = loop {
        if let (1, outcome) = take_field(response).context("too few outcomes")? {
            break outcome;
        }
    };
    match take_field(&mut outcome)? {
        (FAILURE_FIELD, failure) => Ok(Reply::Failed(first_two_fields(failure)?.1)),
        (field, body) if field == u64::from(kind_field(verb)) => read_response(verb, body),
        _ => bail!("an outcome is of another kind than its operation"),
    }
}

/// Reads the response of an operation's own RPC.
pub fn read_response(verb: Verb, response: &[u8]) -> Result<Reply<'_>> {
    Ok(match (verb, first_two_fields(response)?) {
        (Verb::Get, (true, value)) => Reply::Value(value),
        (Verb::Increment, _) | (_, (true, _)) => Reply::Done,
        (_, (false, _)) => Reply::Nothing,
    })
}

/// The field of `Operation` and of `Outcome` that holds a verb.
fn kind_field(verb: Verb) -> u8 {
    match verb {
        Verb::Get => 1,
        Verb::Set | Verb::Add | Verb::Replace => 2,
        Verb::Delete => 3,
        Verb::Increment => 7,
    }
}

/// A request's numeric fields.
fn numbers(operation: Operation, now_ms: u64) -> [Option<(u8, u64)>; 2] {
    const ZIGZAG_ONE: u64 = 2;
    let lifetime = match operation.lifetime {
        Lifetime::Forever => None,
        Lifetime::For(ms) => Some((3, ms)),
        Lifetime::Until(ms) if operation.verb == Verb::Increment => {
            Some((3, ms.saturating_sub(now_ms).max(1)))
        }
        Lifetime::Until(ms) => Some((4, ms)),
    };
    match operation.verb {
        Verb::Get | Verb::Delete => [None, None],
        Verb::Set => [lifetime, None],
        Verb::Add => [lifetime, Some((6, 1))],
        Verb::Replace => [lifetime, Some((7, 1))],
        Verb::Increment => [Some((2, ZIGZAG_ONE)), lifetime],
    }
}

fn delimited_len(len: usize) -> usize {
    1 + encoded_len_varint(len as u64) + len
}

fn push_length(field: u8, len: usize, out: &mut Vec<u8>) {
    out.push(field << 3 | DELIMITED);
    encode_varint(len as u64, out);
}

/// Whether field 1 is other than zero, and the bytes of field 2: all that matters of any response.
fn first_two_fields(mut message: &[u8]) -> Result<(bool, &[u8])> {
    let mut found = (false, &[][..]);
    while !message.is_empty() {
        match take_field(&mut message)? {
            (1, flag) => found.0 = flag != [0],
            (2, bytes) => found.1 = bytes,
            _ => {}
        }
    }
    Ok(found)
}

/// A field's number and its bytes, a number's undecoded.
#[inline]
fn take_field<'a>(message: &mut &'a [u8]) -> Result<(u64, &'a [u8])> {
    let tag = decode_varint(message)?;
    let len = match tag as u8 & 7 {
        VARINT => message.iter().take_while(|&&byte| byte >= 0x80).count() + 1,
        DELIMITED => usize::try_from(decode_varint(message)?)?,
        1 => 8,
        5 => 4,
        wire_type => bail!("a message has the unknown wire type {wire_type}"),
    };
    let bytes = message.split_off(..len).context("a message is cut short")?;
    Ok((tag >> 3, bytes))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use prost::Message;
    use wane_proto::v1::{self, operation, outcome, set_request};

    use super::*;

    const KEY: Bytes = Bytes::from_static(b"key");

    fn decoded(verb: Verb, value_len: usize, lifetime: Lifetime) -> operation::Kind {
        let operation = Operation {
            verb,
            ..Operation::set(b"key", value_len, lifetime)
        };
        let mut bytes = Vec::new();
        push_operation(operation, 0, &mut bytes);
        let mut request = v1::PipelineRequest::decode(&bytes[..]).unwrap();
        request.operations.remove(0).kind.unwrap()
    }

    #[test]
    fn writes_decode_as_the_generated_types() {
        use set_request::{Condition::*, Lifetime::*};
        for len in [0, 1, 110, 127, 128, 20_000] {
            for (verb, ours, lifetime, condition) in [
                (Verb::Set, Lifetime::Forever, None, None),
                (
                    Verb::Add,
                    Lifetime::For(900),
                    Some(TtlMs(900)),
                    Some(IfAbsent(true)),
                ),
                (
                    Verb::Replace,
                    Lifetime::Until(7),
                    Some(ExpiresAtMs(7)),
                    Some(IfPresent(true)),
                ),
            ] {
                let operation::Kind::Set(set) = decoded(verb, len, ours) else {
                    panic!("{verb:?} is not a Set");
                };
                assert_eq!((set.key, set.value.len()), (KEY, len.max(1)));
                assert_eq!((set.lifetime, set.condition), (lifetime, condition));
            }
        }
    }

    #[test]
    fn other_operations_decode_as_the_generated_types() {
        use operation::Kind::*;
        let decoded = |verb| decoded(verb, 9, Lifetime::For(5));
        assert!(matches!(decoded(Verb::Get), Get(r) if r.key == KEY && r.renew_ttl_ms.is_none()));
        assert!(matches!(decoded(Verb::Delete), Delete(r) if r.key == KEY));
        assert!(matches!(
            decoded(Verb::Increment),
            Increment(r) if r.delta == 1 && r.initial_ttl_ms == Some(5)
        ));
    }

    #[test]
    fn the_generated_types_outcomes_are_read_in_order() {
        let kinds = [
            outcome::Kind::Get(v1::GetResponse {
                found: true,
                value: KEY,
                version: u64::MAX,
                expires_at_ms: Some(1),
            }),
            outcome::Kind::Get(v1::GetResponse::default()),
            outcome::Kind::Failure(v1::Failure {
                message: "full".into(),
                ..Default::default()
            }),
        ];
        let outcomes = kinds.map(|kind| v1::Outcome { kind: Some(kind) }).to_vec();
        let bytes = v1::PipelineResponse { outcomes }.encode_to_vec();
        let mut rest = &bytes[..];
        for reply in [Reply::Value(b"key"), Reply::Nothing, Reply::Failed(b"full")] {
            assert_eq!(take_outcome(Verb::Get, &mut rest).unwrap(), reply);
        }
        assert!(take_outcome(Verb::Get, &mut rest).is_err());
        assert!(take_outcome(Verb::Set, &mut &bytes[..]).is_err());
    }
}
