//! Which effects a watcher wants, and their encoding as the events of one response.

use bytes::Bytes;
use wane_engine::{
    MAX_KEY_BYTES,
    feed::{Change, Effect, Interest},
};
use wane_proto::{
    Reason,
    v1::{EventKind, Failure, WatchRequest},
};

use super::place::Place;
use crate::{
    buffers::Charge,
    grpc::{requests::PREFIX_BYTES, responder::Reply, wire::PutFields},
};

/// A response is no larger, unless its only event is.
const RESPONSE_BYTES: usize = 128 << 10;
const USUAL_MAX_VALUE_BYTES: usize = 1 << 20;
/// Covers an event's numbers and framing.
const EVENT_OVERHEAD: usize = 64;

#[derive(Clone)]
pub struct Filter {
    pub prefix: Bytes,
    /// A bit for each `EventKind`.
    kinds: u32,
    /// `None`: no values.
    max_value_bytes: Option<usize>,
}

/// An effect as one watcher is to see it.
pub struct Event<'a> {
    kind: EventKind,
    effect: &'a Effect<'a>,
    value: Option<&'a [u8]>,
    value_omitted: bool,
    happened_at_ms: i64,
}

impl Filter {
    pub fn new(request: &WatchRequest) -> Result<Self, Failure> {
        if request.prefix.len() > MAX_KEY_BYTES {
            return Err(Reason::KeyTooLarge.failure("a prefix may have at most 64 KiB, like a key"));
        }
        let mut kinds = if request.kinds.is_empty() {
            u32::MAX
        } else {
            0
        };
        for &kind in &request.kinds {
            if matches!(
                EventKind::try_from(kind),
                Err(_) | Ok(EventKind::Unspecified)
            ) {
                return Err(Reason::InvalidArgument.failure(format!("{kind} is no EventKind")));
            }
            kinds |= 1 << kind;
        }
        let max_value_bytes = match request.max_value_bytes {
            0 => USUAL_MAX_VALUE_BYTES,
            bytes => bytes as usize,
        };
        Ok(Self {
            prefix: request.prefix.clone(),
            kinds,
            max_value_bytes: request.with_values.then_some(max_value_bytes),
        })
    }

    pub fn interest(&self) -> Interest {
        self.max_value_bytes
            .map_or(Interest::Keys, |_| Interest::AllValues)
    }

    pub fn event<'a>(&self, effect: &'a Effect<'a>, happened_at_ms: i64) -> Option<Event<'a>> {
        let (kind, has_value) = match effect.change {
            _ if effect.moved => return None,
            Change::Set => (EventKind::Set, true),
            Change::Deleted => (EventKind::Deleted, true),
            Change::Expired => (EventKind::Expired, true),
            Change::Evicted => (EventKind::Evicted, true),
            Change::DeadlineChanged => (EventKind::DeadlineChanged, false),
            Change::Flushed => (EventKind::Flushed, false),
            Change::FieldSet => (EventKind::FieldSet, true),
            Change::FieldDeleted => (EventKind::FieldDeleted, true),
            Change::FieldExpired => (EventKind::FieldExpired, true),
            Change::FieldDeadlineChanged => (EventKind::FieldDeadlineChanged, false),
            Change::HashCreated => return None,
        };
        let wanted = self.kinds & 1 << kind as u32 != 0 && effect.key.starts_with(&self.prefix);
        if !wanted && kind != EventKind::Flushed {
            return None;
        }
        let limit = self
            .max_value_bytes
            .filter(|_| has_value && !effect.removes_hash);
        let value = effect.value.filter(|value| Some(value.len()) <= limit);
        let value_omitted = limit.is_some() && value.is_none();
        Some(Event {
            kind,
            effect,
            value,
            value_omitted,
            happened_at_ms,
        })
    }
}

impl Event<'_> {
    /// At least its encoded size.
    pub fn bytes(&self) -> usize {
        let parts = [Some(self.effect.key), self.effect.field, self.value];
        EVENT_OVERHEAD + parts.into_iter().flatten().map(<[u8]>::len).sum::<usize>()
    }
}

/// A `WatchResponse` in the making.
pub struct Events {
    bytes: Vec<u8>,
    charge: Charge,
}

impl Events {
    pub fn new(charge: Charge) -> Self {
        let bytes = vec![0; PREFIX_BYTES];
        Self { bytes, charge }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.len() == PREFIX_BYTES
    }

    /// Adds the event, unless the response is full or the budget for buffers is.
    pub fn try_push(&mut self, event: &Event<'_>) -> bool {
        let needed = self.bytes.len() + event.bytes();
        let fits = needed <= self.charge.bytes()
            || needed <= RESPONSE_BYTES && self.charge.try_resize(needed.next_power_of_two());
        if fits {
            self.put(event);
        }
        fits
    }

    /// Adds an event of any size, once there is room.
    pub async fn push(&mut self, event: &Event<'_>) -> Result<(), Failure> {
        self.charge.resize(self.bytes.len() + event.bytes()).await?;
        self.put(event);
        Ok(())
    }

    fn put(&mut self, event: &Event<'_>) {
        let Event { effect, .. } = event;
        self.bytes
            .put_nested(1, event.bytes() - EVENT_OVERHEAD / 2, |out| {
                out.put_varint(1, event.kind as u64);
                out.put_bytes(2, effect.key);
                if let Some(value) = event.value {
                    out.put_bytes(3, value);
                }
                out.put_varint(4, effect.version.get());
                if let Some(deadline) = effect.deadline {
                    out.put_varint(5, deadline.millis().cast_unsigned());
                }
                out.put_varint(6, event.happened_at_ms.cast_unsigned());
                if event.value_omitted {
                    out.put_varint(7, true.into());
                }
                if let Some(field) = effect.field {
                    out.put_bytes(8, field);
                }
            });
    }

    /// The response, whose token says that the watcher has seen all before `place`.
    pub fn into_reply(self, place: &Place) -> Reply {
        let Self { mut bytes, charge } = self;
        bytes.put_bytes(2, &place.token());
        Reply {
            bytes,
            start: 0,
            charge,
        }
    }
}
