//! `Watch` over a cluster: merges the events of all groups, and follows slots as they move.
//!
//! A move itself makes no events. The map keeps, for each handover, the position in the source's
//! feed at which the slots left and the one in the target's at which they arrived. A group that is
//! new to the watcher is read from there, so nothing is skipped. Its events for those slots wait
//! until the source has been read up to the departure, so each key's stay in order.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::{StreamExt, StreamMap};
use wane_engine::feed::Position;
use wane_proto::{
    Reason, slots,
    v1::{Event, EventKind, Failure, WatchRequest, WatchResponse},
};

use super::source::{self, Source};
use crate::{
    access::{PEER_STREAM_WINDOW, Role},
    cluster::{
        Cluster, Slots, View,
        stored::{self, Handover, WatchToken},
        term_of,
    },
    grpc::{
        caller::Caller,
        responder::{Reply, Responder, Stop},
        watch::{Place, position_lost},
    },
};

/// A client that reads nothing for this long is charged for what piles up behind it.
const STALL: Duration = Duration::from_millis(100);
const CHECKUP: Duration = Duration::from_secs(1);

struct Merger<'a> {
    caller: &'a Caller,
    cluster: &'a Arc<Cluster>,
    request: WatchRequest,
    view: Arc<View>,
    /// How far the client has come.
    token: WatchToken,
    /// The handovers of the view that the token does not count yet.
    crossings: Vec<Crossing>,
    sources: StreamMap<String, Source>,
    /// Sources whose next response has to wait.
    held: BTreeMap<String, Held>,
}

struct Crossing {
    from: String,
    to: String,
    slots: Slots,
    departure: Position,
    arrival: Position,
    /// The client has all of the source's events for the slots.
    passed: bool,
}

struct Held {
    source: Source,
    response: WatchResponse,
    since: Instant,
}

pub async fn serve(
    caller: &Caller,
    cluster: &Arc<Cluster>,
    request: WatchRequest,
    responder: &mut Responder,
) -> Result<(), Stop> {
    let watch = async {
        let merger = responder.unless_gone(Merger::start(caller, cluster, request));
        merger.await?.run(responder).await
    };
    tokio::select! {
        biased;
        failure = caller.dismissed(Role::Read) => Err(failure.into()),
        ended = watch => ended,
    }
}

impl<'a> Merger<'a> {
    async fn start(
        caller: &'a Caller,
        cluster: &'a Arc<Cluster>,
        request: WatchRequest,
    ) -> Result<Self, Failure> {
        let view = cluster.fresh_view().await?;
        let token = match &request.resume_token[..] {
            [] => WatchToken {
                handover_count: view.map.handover_count,
                places: view
                    .owners()
                    .map(|group| (group.to_owned(), Vec::new()))
                    .collect(),
            },
            token => stored::decode(token).filter(is_whole).ok_or_else(|| {
                Reason::InvalidArgument.failure("`resume_token` is not a token from a cluster")
            })?,
        };
        if token.places.is_empty() {
            return Err(cluster.unformed());
        }
        if !token
            .places
            .keys()
            .all(|group| view.map.shares.contains_key(group))
        {
            return Err(position_lost());
        }
        let mut merger = Self {
            caller,
            cluster,
            request,
            view,
            token,
            crossings: Vec::new(),
            sources: StreamMap::new(),
            held: BTreeMap::new(),
        };
        let places = merger.token.places.iter();
        let opened = places.map(|(group, place)| confirm(group.clone(), merger.open(group, place)));
        for (group, source, place) in try_join_all(opened.collect::<Vec<_>>()).await? {
            merger.token.places.insert(group.clone(), place);
            merger.sources.insert(group, source);
        }
        merger.reconcile().await?;
        Ok(merger)
    }

    async fn run(mut self, responder: &mut Responder) -> Result<(), Stop> {
        let mut events = Vec::new();
        loop {
            let resume_token = stored::encode(&self.token).into();
            let response = WatchResponse {
                events,
                resume_token,
            };
            responder.send(Reply::encode(self.caller, response).await?)?;
            if let Ok(ready) = timeout(STALL, responder.ready()).await {
                ready?;
            } else {
                let mut unread = self.caller.charge();
                unread
                    .resize(self.token.places.len() * PEER_STREAM_WINDOW as usize)
                    .await?;
                responder.ready().await?;
            }
            events = responder.unless_gone(self.next()).await?;
        }
    }

    /// The next events, with the token moved past them.
    async fn next(&mut self) -> Result<Vec<Event>, Failure> {
        let mut views = self.cluster.views();
        loop {
            self.view = views.borrow_and_update().clone();
            self.cluster.check_touch()?;
            self.reconcile().await?;
            let (view, crossings) = (&self.view, &self.crossings);
            let is_due = |group: &String, held: &mut Held| {
                !must_wait(view, crossings, group, &held.response)
            };
            let due = self.held.extract_if(.., is_due).next();
            if let Some((
                group,
                Held {
                    source, response, ..
                },
            )) = due
            {
                self.sources.insert(group.clone(), source);
                self.token
                    .places
                    .insert(group, response.resume_token.into());
                self.reconcile().await?;
                return Ok(response.events);
            }
            // Two groups that swapped slots while the watcher was away may wait for each other.
            let patience = 2 * self.cluster.patience();
            if self
                .held
                .values()
                .any(|held| held.since.elapsed() > patience)
            {
                return Err(position_lost());
            }
            tokio::select! {
                Some((group, response)) = self.sources.next() => {
                    let (response, since) = (response?, Instant::now());
                    let source = self.sources.remove(&group).expect("it has just answered");
                    self.held.insert(group, Held { source, response, since });
                }
                _ = views.changed() => {}
                () = sleep(CHECKUP) => {}
            }
        }
    }

    /// Brings the crossings and the sources into line with the view and the token.
    async fn reconcile(&mut self) -> Result<(), Failure> {
        let view = self.view.clone();
        let known = self
            .token
            .handover_count
            .saturating_add(self.crossings.len() as u64);
        let news = view.map.handovers_after(known).ok_or_else(position_lost)?;
        if news.is_empty() && self.crossings.is_empty() && known == view.map.handover_count {
            return self.check_coverage();
        }
        for handover in news {
            let crossing = Crossing::new(handover).ok_or_else(position_lost)?;
            if !self.token.places.contains_key(&crossing.to) {
                let place = Place::at(crossing.arrival).token();
                let source = self.open(&crossing.to, &place);
                self.sources.insert(crossing.to.clone(), source);
                self.token.places.insert(crossing.to.clone(), place);
            }
            self.crossings.push(crossing);
        }
        for index in 0..self.crossings.len() {
            self.check_passage(index).await?;
        }
        let passed = self.crossings.iter().take_while(|each| each.passed).count();
        self.crossings.drain(..passed);
        self.token.handover_count += passed as u64;
        if self.crossings.is_empty() {
            let emptied = |group: &String, _: &mut _| view.map.slots_of(group).is_empty();
            for (group, _) in self.token.places.extract_if(.., emptied) {
                self.sources.remove(&group);
                self.held.remove(&group);
            }
        }
        self.check_coverage()
    }

    /// A token of this cluster leaves no group out, and counts no handover that has not happened.
    fn check_coverage(&self) -> Result<(), Failure> {
        let covered = self
            .view
            .owners()
            .all(|group| self.token.places.contains_key(group));
        let is_ours = covered && self.token.handover_count <= self.view.map.handover_count;
        is_ours.then_some(()).ok_or_else(position_lost)
    }

    async fn check_passage(&mut self, index: usize) -> Result<(), Failure> {
        let Crossing {
            from,
            departure,
            passed: false,
            ..
        } = &self.crossings[index]
        else {
            return Ok(());
        };
        let place = self
            .token
            .places
            .get(from)
            .and_then(|place| Place::from_token(place));
        let at = place.ok_or_else(position_lost)?.position;
        if term_of(&at) < term_of(departure) || !at.offsets.covers(&departure.offsets) {
            return Ok(());
        }
        if at.history != departure.history {
            // The source has had a failover, which may have lost its last events for the slots.
            let source = self.open(from, &Place::at(*departure).token());
            confirm(from.clone(), source).await.map(drop)?;
        }
        self.crossings[index].passed = true;
        Ok(())
    }

    fn open(&self, group: &str, place: &[u8]) -> Source {
        let request = WatchRequest {
            resume_token: place.to_vec().into(),
            ..self.request.clone()
        };
        source::open(&self.caller.link.node, self.cluster, group, request)
    }
}

/// Waits for a source's first response, and adds the token in that.
async fn confirm(group: String, mut source: Source) -> Result<(String, Source, Vec<u8>), Failure> {
    let confirmation = source.next().await.ok_or_else(position_lost)??;
    Ok((group, source, confirmation.resume_token.into()))
}

/// An empty place would mean "from now on".
fn is_whole(token: &WatchToken) -> bool {
    !token.places.is_empty() && token.places.values().all(|place| !place.is_empty())
}

/// Whether another group may still have earlier events for one of the response's keys.
fn must_wait(view: &View, crossings: &[Crossing], group: &str, response: &WatchResponse) -> bool {
    let is_beyond = |arrival: &Position| {
        let end = Place::from_token(&response.resume_token);
        end.is_none_or(|end| {
            end != Place::at(*arrival) && end.position.offsets.covers(&arrival.offsets)
        })
    };
    // Either side of a move may evict its copy of a key at any time.
    let is_ordered =
        |event: &&Event| !matches!(event.kind(), EventKind::Flushed | EventKind::Evicted);
    response.events.iter().filter(is_ordered).any(|event| {
        let slot = slots::of(&event.key);
        let open = || {
            crossings
                .iter()
                .filter(|each| !each.passed && each.slots.contains(slot))
        };
        let is_early = open().any(|each| each.to == group && is_beyond(&each.arrival));
        let is_expected = view.owner(slot) == Some(group) || open().any(|each| each.from == group);
        is_early || !is_expected
    })
}

impl Crossing {
    fn new(handover: &Handover) -> Option<Self> {
        Some(Self {
            from: handover.from.clone(),
            to: handover.to.clone(),
            slots: Slots::new(&handover.slots),
            departure: Position::decode(&handover.departure)?,
            arrival: Position::decode(&handover.arrival)?,
            passed: false,
        })
    }
}
