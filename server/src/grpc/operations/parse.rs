//! Finds the operations in a message, as slices of it.
//!
//! `Get` and `Set` are parsed whole. Of the others only the key is found and the fields are
//! counted, so that prost later decodes one at a time, and none that would swell.

use wane_engine::{Condition, Deadline, Lifetime, Version};
use wane_proto::{
    Reason,
    limits::{MAX_FIELDS, MAX_OPERATIONS},
    v1::Failure,
};

use crate::grpc::{
    failure::missing,
    method::Kind,
    wire::{Fields, Malformed},
};

pub struct Operation<'a> {
    pub key: &'a [u8],
    pub(super) request: Request<'a>,
}

pub(super) enum Request<'a> {
    Get { renew_ttl_ms: Option<i64> },
    Set(Set<'a>),
    Encoded(Kind, &'a [u8]),
    Invalid(Defect),
}

pub(super) struct Set<'a> {
    pub value: &'a [u8],
    pub lifetime: Lifetime,
    pub condition: Condition,
    pub return_previous: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Defect {
    NoKind,
    SeveralKinds,
    Malformed,
    TooManyFields,
}

/// The operations of a `BatchRequest` or a `PipelineRequest`.
pub fn list(message: &[u8]) -> Result<Vec<Operation<'_>>, Failure> {
    /// Of a `Get` with a short key.
    const USUAL_BYTES: usize = 24;
    let mut operations = Vec::with_capacity(message.len().div_ceil(USUAL_BYTES).min(128));
    let mut fields = Fields(message);
    while let Some((number, value)) = fields.read()? {
        if number == 1 {
            check_count(operations.len() + 1)?;
            operations.push(Operation::from_message(value.bytes()?));
        }
    }
    Ok(operations)
}

#[inline]
pub(super) fn check_count(operations: usize) -> Result<(), Failure> {
    if operations > MAX_OPERATIONS {
        return Err(Reason::RequestTooLarge.failure(format!(
            "the request has more than {MAX_OPERATIONS} operations; split it"
        )));
    }
    Ok(())
}

impl<'a> Operation<'a> {
    /// From the request of a method.
    #[inline]
    pub fn new(kind: Kind, body: &'a [u8]) -> Self {
        let parsed = match kind {
            Kind::Get => parse_get(body),
            Kind::Set => parse_set(body),
            _ => survey(kind, body),
        };
        parsed.unwrap_or_else(Self::invalid)
    }

    /// From an `Operation` message.
    #[inline]
    pub(super) fn from_message(message: &'a [u8]) -> Self {
        sole_kind(message).map_or_else(Self::invalid, |(kind, body)| Self::new(kind, body))
    }

    fn invalid(defect: Defect) -> Self {
        let request = Request::Invalid(defect);
        Self { key: &[], request }
    }

    /// Whether it needs the write role, and counts as a write at the node's gate.
    #[inline]
    pub fn writes(&self) -> bool {
        use Kind::{HashGet, HashGetAll, HashGetMany, HashLength, Ttl};
        !matches!(
            self.request,
            Request::Get { renew_ttl_ms: None }
                | Request::Encoded(Ttl | HashGet | HashGetMany | HashGetAll | HashLength, _)
                | Request::Invalid(_)
        )
    }

    /// About how much it carries.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        match &self.request {
            Request::Set(set) => self.key.len() + set.value.len(),
            Request::Encoded(_, body) => body.len(),
            Request::Get { .. } | Request::Invalid(_) => self.key.len(),
        }
    }

    /// Its kind in the counters; 0 if it has none.
    #[inline]
    pub(super) fn number(&self) -> u8 {
        match self.request {
            Request::Get { .. } => Kind::Get as u8,
            Request::Set(_) => Kind::Set as u8,
            Request::Encoded(kind, _) => kind as u8,
            Request::Invalid(_) => 0,
        }
    }
}

#[inline]
fn sole_kind(message: &[u8]) -> Result<(Kind, &[u8]), Defect> {
    let (mut fields, mut found) = (Fields(message), None);
    while let Some((number, value)) = fields.read()? {
        if let Some(kind) = Kind::from_number(number)
            && found.replace((kind, value.bytes()?)).is_some()
        {
            return Err(Defect::SeveralKinds);
        }
    }
    found.ok_or(Defect::NoKind)
}

#[inline]
fn parse_get(body: &[u8]) -> Result<Operation<'_>, Defect> {
    let (mut fields, mut key, mut renew_ttl_ms) = (Fields(body), &[][..], None);
    while let Some((number, value)) = fields.read()? {
        match number {
            1 => key = value.bytes()?,
            2 => renew_ttl_ms = Some(value.varint()?.cast_signed()),
            _ => {}
        }
    }
    let request = Request::Get { renew_ttl_ms };
    Ok(Operation { key, request })
}

#[inline]
fn parse_set(body: &[u8]) -> Result<Operation<'_>, Defect> {
    let (mut fields, mut key) = (Fields(body), &[][..]);
    let mut set = Set {
        value: &[],
        lifetime: Lifetime::Forever,
        condition: Condition::Always,
        return_previous: false,
    };
    while let Some((number, value)) = fields.read()? {
        let millis = || value.varint().map(u64::cast_signed);
        match number {
            1 => key = value.bytes()?,
            2 => set.value = value.bytes()?,
            3 => set.lifetime = Lifetime::For(millis()?),
            4 => set.lifetime = Lifetime::Until(Deadline::from_millis(millis()?)),
            5 if value.varint()? == 0 => set.lifetime = Lifetime::Forever,
            5 => set.lifetime = Lifetime::Keep,
            6 | 7 if value.varint()? == 0 => set.condition = Condition::Always,
            6 => set.condition = Condition::Absent,
            7 => set.condition = Condition::Present,
            8 => set.condition = Condition::Version(Version::new(value.varint()?)),
            9 => set.return_previous = value.varint()? != 0,
            _ => {}
        }
    }
    let request = Request::Set(set);
    Ok(Operation { key, request })
}

/// In every request the key is field 1, and the only list, if there is one, is field 2.
fn survey(kind: Kind, body: &[u8]) -> Result<Operation<'_>, Defect> {
    let (mut fields, mut key, mut listed) = (Fields(body), &[][..], 0);
    while let Some((number, value)) = fields.read()? {
        match number {
            1 => key = value.bytes()?,
            2 if listed == MAX_FIELDS => return Err(Defect::TooManyFields),
            2 => listed += 1,
            _ => {}
        }
    }
    let request = Request::Encoded(kind, body);
    Ok(Operation { key, request })
}

impl Defect {
    #[cold]
    pub fn failure(self) -> Failure {
        match self {
            Self::NoKind => missing("kind"),
            Self::SeveralKinds => {
                Reason::InvalidArgument.failure("an operation must have exactly one kind")
            }
            Self::Malformed => Malformed.into(),
            Self::TooManyFields => Reason::RequestTooLarge.failure(format!(
                "the operation names more than {MAX_FIELDS} fields; split it"
            )),
        }
    }
}

impl From<Malformed> for Defect {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use prost::Message;
    use wane_proto::v1::{self, GetRequest, SetRequest, set_request};

    use super::*;
    use crate::grpc::wire::PutFields;

    /// Fields that are mostly those of `SetRequest`, in any order and repeated, sometimes damaged.
    fn message() -> impl Strategy<Value = Vec<u8>> {
        let number = prop_oneof![0..2_u64, any::<u64>()];
        let field = (1..12_u32, number, vec(any::<u8>(), 0..200), 0..20);
        let damage = prop::option::weighted(0.2, any::<(prop::sample::Index, u8)>());
        (vec(field, 0..8), damage).prop_map(|(fields, damage)| {
            let mut message = Vec::new();
            for (field, number, bytes, luck) in fields {
                match (field <= 2) == (luck > 0) {
                    true => message.put_bytes(field, &bytes),
                    false => message.put_varint(field, number),
                }
            }
            if let Some((place, byte)) = damage.filter(|_| !message.is_empty()) {
                *place.get_mut(&mut message) = byte;
            }
            message
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000,
            rng_seed: RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn a_get_is_read_as_prost_reads_it(message in message()) {
            let ours = Operation::new(Kind::Get, &message);
            let ours = match ours.request {
                Request::Get { renew_ttl_ms } => {
                    Some(GetRequest { key: ours.key.to_vec().into(), renew_ttl_ms })
                }
                _ => None,
            };
            prop_assert_eq!(ours, GetRequest::decode(&message[..]).ok());
        }

        #[test]
        fn a_set_is_read_as_prost_reads_it(message in message()) {
            let (ours, theirs) = (Operation::new(Kind::Set, &message), SetRequest::decode(&message[..]));
            let (Request::Set(set), Ok(theirs)) = (&ours.request, &theirs) else {
                prop_assert!(matches!(ours.request, Request::Invalid(_)) && theirs.is_err());
                return Ok(());
            };
            prop_assert_eq!((ours.key, set.value), (&theirs.key[..], &theirs.value[..]));
            prop_assert_eq!(set.return_previous, theirs.return_previous);
            prop_assert_eq!(set.lifetime, match theirs.lifetime {
                Some(set_request::Lifetime::TtlMs(ttl)) => Lifetime::For(ttl),
                Some(set_request::Lifetime::ExpiresAtMs(at)) => Lifetime::Until(Deadline::from_millis(at)),
                Some(set_request::Lifetime::KeepTtl(true)) => Lifetime::Keep,
                _ => Lifetime::Forever,
            });
            prop_assert_eq!(set.condition, match theirs.condition {
                Some(set_request::Condition::IfAbsent(true)) => Condition::Absent,
                Some(set_request::Condition::IfPresent(true)) => Condition::Present,
                Some(set_request::Condition::IfVersion(version)) => Condition::Version(Version::new(version)),
                _ => Condition::Always,
            });
        }
    }

    #[test]
    fn every_kind_of_the_api_is_known_by_its_number_and_name() {
        for number in 1..100 {
            let mut message = Vec::new();
            message.put_bytes(number, &[]);
            let theirs = v1::Operation::decode(&message[..]).unwrap().kind;
            let theirs = theirs.map(|kind| format!("{kind:?}"));
            let name = theirs.as_ref().and_then(|text| text.split('(').next());
            assert_eq!(
                name.map(Kind::from_name),
                Kind::from_number(number).map(Some)
            );
        }
    }
}
