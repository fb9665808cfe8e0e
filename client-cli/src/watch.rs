//! Follows changes, resuming from the last response whenever the stream breaks.

use std::time::SystemTime;
use std::{fmt, sync::Arc, vec};

use bytes::Bytes;
use tonic::Streaming;
use wane_proto::v1;

use crate::connection::{Attempts, Cache, Connection, Effect, Fault};
use crate::routing::Target;
use crate::{BoxFuture, Client, Result, Version, owned, time};

/// What happened to a key, or to a field of a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// The key was written.
    Set,
    /// The key was deleted.
    Deleted,
    /// The key reached its deadline.
    Expired,
    /// The key was removed to free memory.
    Evicted,
    /// The key's deadline was set, moved or taken away.
    DeadlineChanged,
    /// Every key was removed. Reaches every watcher, whatever its filters.
    Flushed,
    /// The field was written.
    FieldSet,
    /// The field was deleted.
    FieldDeleted,
    /// The field reached its deadline.
    FieldExpired,
    /// The field's deadline was set, moved or taken away.
    FieldDeadlineChanged,
    /// A kind that a later server introduced.
    Unknown,
}

const KINDS: [(EventKind, v1::EventKind); 10] = {
    use {EventKind::*, v1::EventKind as Wire};
    [
        (Set, Wire::Set),
        (Deleted, Wire::Deleted),
        (Expired, Wire::Expired),
        (Evicted, Wire::Evicted),
        (DeadlineChanged, Wire::DeadlineChanged),
        (Flushed, Wire::Flushed),
        (FieldSet, Wire::FieldSet),
        (FieldDeleted, Wire::FieldDeleted),
        (FieldExpired, Wire::FieldExpired),
        (FieldDeadlineChanged, Wire::FieldDeadlineChanged),
    ]
};

/// One change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The key that it happened to.
    pub key: Bytes,
    /// In the events of a field, its name. The value and the deadline are then the field's.
    pub field: Option<Bytes>,
    /// [On request](Watch::with_values), the new value, or the last of what is gone.
    pub value: Option<Bytes>,
    /// The value was asked for, but is too large or no longer held.
    pub value_omitted: bool,
    /// The key's version.
    pub version: Version,
    /// The deadline, if there is or was one.
    pub expires_at: Option<SystemTime>,
    /// When it happened, by the server's clock.
    pub happened_at: SystemTime,
}

impl Event {
    fn from_wire(event: v1::Event) -> Self {
        let kind = KINDS.iter().find(|(_, wire)| *wire == event.kind());
        Self {
            kind: kind.map_or(EventKind::Unknown, |(kind, _)| *kind),
            key: event.key,
            field: event.field,
            value: event.value,
            value_omitted: event.value_omitted,
            version: event.version.into(),
            expires_at: event.expires_at_ms.map(time::system_time),
            happened_at: time::system_time(event.happened_at_ms),
        }
    }
}

/// A place in a server's changes. Its bytes may be stored, for another process to resume from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position(Bytes);

impl Position {
    /// The position whose [bytes](Self::as_bytes) these are.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Self {
        Self(owned(bytes))
    }

    /// Bytes that mean nothing but to the server.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Made by [`Client::watch`].
#[derive(Clone, Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Watch {
    client: Client,
    request: v1::WatchRequest,
}

impl Client {
    /// Subscribes to changes. Once the call returns, its [`Watcher`] misses none.
    pub fn watch(&self) -> Watch {
        Watch {
            client: self.clone(),
            request: v1::WatchRequest::default(),
        }
    }
}

impl Watch {
    /// Follows only keys that start with this.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.request.prefix = owned(prefix);
        self
    }

    /// Follows only events of these kinds. None at all means every kind.
    pub fn kinds(mut self, kinds: impl IntoIterator<Item = EventKind>) -> Self {
        for wanted in kinds {
            let known = KINDS.iter().find(|(kind, _)| *kind == wanted);
            let wire = known.map_or(v1::EventKind::Unspecified, |(_, wire)| *wire);
            self.request.push_kinds(wire);
        }
        self
    }

    /// Fills in [`Event::value`].
    pub fn with_values(mut self) -> Self {
        self.request.with_values = true;
        self
    }

    /// Leaves out values larger than this. The default is 1 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.request.max_value_bytes = bytes.max(1).try_into().unwrap_or(u32::MAX);
        self
    }

    /// Starts from an earlier watcher's position, instead of from now.
    pub fn resume_from(mut self, position: Position) -> Self {
        self.request.resume_token = position.0;
        self
    }
}

impl IntoFuture for Watch {
    type Output = Result<Watcher>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut watcher = Watcher {
                client: self.client,
                before_events: self.request.resume_token.clone(),
                request: self.request,
                source: None,
                events: vec::IntoIter::default(),
            };
            watcher.subscribe().await?;
            Ok(watcher)
        })
    }
}

/// A subscription to changes, on a connection of its own. Made by awaiting [`Client::watch`].
pub struct Watcher {
    client: Client,
    /// Its token is the position after `events`.
    request: v1::WatchRequest,
    source: Option<Source>,
    events: vec::IntoIter<v1::Event>,
    before_events: Bytes,
}

struct Source {
    server: Arc<Connection>,
    _socket: Cache,
    stream: Streaming<v1::WatchResponse>,
}

impl Watcher {
    /// Waits for the next event. Across reconnections, none is missed and none comes twice.
    ///
    /// Cancelling it loses no event. If the server stays away for the client's timeout it fails,
    /// and may be called again. [`PositionLost`](crate::ErrorKind::PositionLost) is for good.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            if let Some(event) = self.events.next() {
                return Ok(Event::from_wire(event));
            }
            let Some(source) = &mut self.source else {
                self.subscribe().await?;
                continue;
            };
            let received = source.stream.message().await;
            let received = received.map_err(|status| source.server.fault(&status));
            if let Ok(Some(response)) = received {
                self.accept(response);
                continue;
            }
            self.source = None;
            if let Err(Fault::Final(error)) = received {
                return Err(error);
            }
        }
    }

    /// Where to resume so as to miss nothing that [`next`](Self::next) has yet to return.
    ///
    /// Events arrive in groups, and a position lies between groups: one taken partway through a
    /// group repeats its earlier events.
    pub fn position(&self) -> Position {
        Position(match self.events.len() {
            0 => self.request.resume_token.clone(),
            _ => self.before_events.clone(),
        })
    }

    async fn subscribe(&mut self) -> Result<()> {
        let (router, request) = (self.client.router(), &self.request);
        let mut attempts = Attempts::new(Effect::Read, self.client.timeout());
        let (source, first) = loop {
            let server = router.route(Target::Any).map_err(Fault::into_error)?;
            let mut cache = server.cache_on_own_socket();
            let attempt = async {
                let fault = |status| server.fault(&status);
                let opened = cache.watch(request.clone()).await;
                let mut stream = opened.map_err(fault)?.into_inner();
                match stream.message().await.map_err(fault)? {
                    Some(first) => Ok((stream, first)),
                    None => Err(Fault::connection_lost(server.address(), "the stream ended")),
                }
            };
            match attempts.send(server.address(), attempt).await {
                Ok((stream, first)) => {
                    break (
                        Source {
                            server,
                            _socket: cache,
                            stream,
                        },
                        first,
                    );
                }
                Err(fault) => router.recover(&mut attempts, fault).await?,
            }
        };
        self.source = Some(source);
        self.accept(first);
        Ok(())
    }

    fn accept(&mut self, response: v1::WatchResponse) {
        let token = &mut self.request.resume_token;
        self.before_events = std::mem::replace(token, response.resume_token);
        self.events = response.events.into_iter();
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut watcher = f.debug_struct("Watcher");
        watcher.field("prefix", &self.request.prefix);
        watcher.finish_non_exhaustive()
    }
}
