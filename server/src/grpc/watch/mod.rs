//! `Watch`: streams the change feed to a client, with nothing skipped and nothing twice.
//!
//! A watcher alternates between two ways of reading. While it keeps up, it is a member of the
//! `dispatcher`. While it is behind, it reads the feed by itself, as fast as its client reads.

mod dispatcher;
mod events;
mod place;

use std::{
    mem,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::{task::yield_now, time::timeout};
use wane_engine::feed::{Feed, Record, Records};
use wane_proto::{Reason, v1::WatchRequest};

pub use self::{
    dispatcher::Dispatcher,
    place::{Place, position_lost},
};
use self::{
    dispatcher::Membership,
    events::{Events, Filter},
    place::step,
};
use super::{
    caller::Caller,
    responder::{Responder, Stop},
};
use crate::access::Role;

/// How much of the feed a watcher that is behind reads for each response.
const READ_BYTES: usize = 64 << 10;
/// How long a watcher waits that can neither read nor join.
const RETRY: Duration = Duration::from_millis(50);

pub async fn serve(
    caller: &Caller,
    request: WatchRequest,
    responder: &mut Responder,
) -> Result<(), Stop> {
    let filter = Filter::new(&request)?;
    let feed = caller.node().keyspace.feed();
    let _subscription = feed.subscribe(filter.interest());
    let mut place = match &request.resume_token[..] {
        [] => Place::at(feed.head()),
        token => Place::from_token(token).ok_or_else(|| {
            Reason::InvalidArgument.failure("`resume_token` is not a token from a Watch response")
        })?,
    };
    place.resume(feed)?;
    let _counted = Counted::new(&caller.node().counters.watchers);
    let told = place;
    let mut watcher = Watcher {
        caller,
        feed,
        filter,
        responder,
        place,
        told,
    };
    tokio::select! {
        biased;
        failure = caller.dismissed(Role::Read) => Err(failure.into()),
        ended = watcher.run() => ended,
    }
}

struct Watcher<'a> {
    caller: &'a Caller,
    feed: &'a Feed,
    filter: Filter,
    responder: &'a mut Responder,
    place: Place,
    /// The place in the last token that was sent.
    told: Place,
}

impl<'a> Watcher<'a> {
    async fn run(&mut self) -> Result<(), Stop> {
        let confirmation = Events::new(self.caller.charge());
        self.responder.send(confirmation.into_reply(&self.place))?;
        loop {
            let membership = self.catch_up().await?;
            self.keep_up(membership).await?;
        }
    }

    /// Passes the dispatcher's deliveries on, until it leaves this watcher behind.
    async fn keep_up(&mut self, membership: Membership<'_>) -> Result<(), Stop> {
        loop {
            let news = async {
                membership.news().await;
                Ok(())
            };
            self.responder.unless_gone(news).await?;
            self.responder.ready().await?;
            let delivery = membership.collect();
            self.place = delivery.place;
            self.send(delivery.events)?;
            if delivery.left_behind {
                return Ok(());
            }
        }
    }

    /// Reads the feed until the dispatcher takes this watcher on.
    async fn catch_up(&mut self) -> Result<Membership<'a>, Stop> {
        let link = &*self.caller.link;
        loop {
            self.responder.ready().await?;
            let read = self.read_some().await?;
            if read < READ_BYTES / 2 && !self.place.is_inside_a_record() {
                let (filter, position) = (&self.filter, &self.place.position);
                if let Some(joined) = link.grpc.dispatcher.join(filter, position, &link.account) {
                    return Ok(joined);
                }
            }
            if read == 0 {
                let _ = timeout(RETRY, self.feed.changed(&self.place.position)).await;
            }
            yield_now().await;
        }
    }

    /// Sends the events of the next few records, and returns how many bytes those had.
    async fn read_some(&mut self) -> Result<usize, Stop> {
        let mut charge = self.caller.charge();
        let bytes = loop {
            self.place.resume(self.feed)?;
            let (mut end, mut bytes) = (self.place.position, Vec::new());
            self.feed
                .read(&mut end, &mut bytes, READ_BYTES)
                .map_err(|_| position_lost())?;
            let length = bytes.len();
            if charge.try_resize(length) {
                break bytes;
            }
            // Many watchers may be waiting to read one huge record.
            drop(bytes);
            charge.resize(length).await?;
        };
        let mut events = Events::new(self.caller.charge());
        for record in Records::new(&bytes) {
            self.pass(&record.map_err(|_| position_lost())?, &mut events)
                .await?;
        }
        self.send(events)?;
        Ok(bytes.len())
    }

    /// Adds a record's events to `events`, and sends those whenever they fill a response.
    async fn pass(&mut self, record: &Record<'_>, events: &mut Events) -> Result<(), Stop> {
        let (after, lane) = step(&self.place.position.offsets, record);
        let effects = (0..).zip(record.effects());
        for (index, effect) in effects.skip(self.place.passed[lane] as usize) {
            if let Some(event) = self.filter.event(&effect, record.happened_at_ms())
                && !events.try_push(&event)
            {
                self.place.passed[lane] = index;
                self.send(mem::replace(events, Events::new(self.caller.charge())))?;
                self.responder.ready().await?;
                events.push(&event).await?;
            }
        }
        self.place.passed[lane] = 0;
        self.place.position.offsets = after;
        Ok(())
    }

    /// Sends the events before the current place, unless the client knows all there is to know.
    fn send(&mut self, events: Events) -> Result<(), Stop> {
        if events.is_empty() && self.place == self.told {
            return Ok(());
        }
        self.told = self.place;
        self.responder.send(events.into_reply(&self.place))
    }
}

/// Counts as one until it is dropped.
struct Counted<'a>(&'a AtomicU64);

impl<'a> Counted<'a> {
    fn new(count: &'a AtomicU64) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
