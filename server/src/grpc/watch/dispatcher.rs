//! Reads the feed once for all the watchers that keep up, on a thread of its own.
//!
//! An effect costs one lookup for each length of prefix, however many watchers there are. Each
//! member's events gather in a mailbox of one response. A member whose mailbox is full is left
//! behind at that very event, and catches up by itself, so no watcher ever holds up another.

use std::{
    collections::{BTreeMap, HashMap},
    io, mem,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;
use wane_engine::{
    Keyspace,
    feed::{Change, Effect, Feed, Offsets, Position, Record, Records},
};

use super::{
    events::{Events, Filter},
    place::{Place, step},
};
use crate::buffers::Account;

/// A pass holds the lock for this much of the feed, or this many offers to members.
const PASS_BYTES: usize = 32 << 10;
const PASS_OFFERS: usize = 4096;
/// While changes come thick and fast, the pause that spares each writer from waking the thread.
const BREATHER: Duration = Duration::from_micros(400);
/// Quiet members get a new token when this share of the feed's buffer has gone by, but no more
/// often than `MIN_TOKEN_AGE`; and after any change, within about `MAX_TOKEN_AGE`.
const TOKENS_PER_BUFFER: usize = 16;
const MIN_TOKEN_AGE: Duration = Duration::from_millis(20);
const MAX_TOKEN_AGE: Duration = Duration::from_millis(500);

pub struct Dispatcher {
    keyspace: Arc<Keyspace>,
    state: Mutex<State>,
    joined: Condvar,
}

struct State {
    /// All members that are not left behind have been offered everything before this.
    position: Position,
    members: HashMap<Bytes, BTreeMap<u64, Member>>,
    /// How many of the prefixes have each length.
    lengths: BTreeMap<usize, usize>,
    next_id: u64,
    /// Woken once the lock is free.
    to_wake: Vec<Arc<Notify>>,
}

struct Member {
    filter: Filter,
    /// Where it joined, which may be ahead of the dispatcher.
    from: Offsets,
    mailbox: Events,
    left_at: Option<Place>,
    wake: Arc<Notify>,
}

/// A watcher's side of being a member, which ends on drop.
pub struct Membership<'a> {
    dispatcher: &'a Dispatcher,
    account: &'a Arc<Account>,
    prefix: Bytes,
    id: u64,
    wake: Arc<Notify>,
}

pub struct Delivery {
    pub events: Events,
    /// Just after the events.
    pub place: Place,
    pub left_behind: bool,
}

/// Where an effect lies in the feed.
struct Spot<'a> {
    /// Before its record.
    position: &'a Position,
    lane: usize,
    index: u32,
}

impl Dispatcher {
    pub fn start(keyspace: Arc<Keyspace>) -> io::Result<Arc<Self>> {
        let dispatcher = Arc::new(Self {
            state: Mutex::new(State {
                position: keyspace.feed().head(),
                members: HashMap::new(),
                lengths: BTreeMap::new(),
                next_id: 0,
                to_wake: Vec::new(),
            }),
            joined: Condvar::new(),
            keyspace,
        });
        let own = dispatcher.clone();
        thread::Builder::new()
            .name("watch".into())
            .spawn(move || own.run())?;
        Ok(dispatcher)
    }

    /// Makes a member of a watcher at `position`, unless the dispatcher is already past it.
    pub fn join<'a>(
        &'a self,
        filter: &Filter,
        position: &Position,
        account: &'a Arc<Account>,
    ) -> Option<Membership<'a>> {
        let mut state = self.state.lock();
        state.keep_up_with(self.keyspace.feed());
        let caught_up = position.history == state.position.history
            && position.offsets.covers(&state.position.offsets);
        let membership = caught_up.then(|| {
            if state.members.is_empty() {
                state.position = *position;
                self.joined.notify_one();
            }
            let wake = Arc::new(Notify::new());
            let id = state.add(Member {
                filter: filter.clone(),
                from: position.offsets,
                mailbox: Events::new(account.charge()),
                left_at: None,
                wake: wake.clone(),
            });
            let prefix = filter.prefix.clone();
            Membership {
                dispatcher: self,
                account,
                prefix,
                id,
                wake,
            }
        });
        unlock_and_wake(state);
        membership
    }

    fn run(&self) {
        let feed = self.keyspace.feed();
        let mut bytes = Vec::new();
        let (mut tokens_sent, mut bytes_since, mut bytes_per_token) = (Instant::now(), 0, 0);
        loop {
            let mut state = self.state.lock();
            self.joined
                .wait_while(&mut state, |state| state.members.is_empty());
            let (records, offered) = state.pass(feed, &mut bytes);
            bytes_since += offered;
            let age = tokens_sent.elapsed();
            let tokens_due = bytes_since > 0
                && (age > MAX_TOKEN_AGE || age > MIN_TOKEN_AGE && bytes_since > bytes_per_token);
            if tokens_due {
                state.wake_all();
            }
            let position = state.position;
            unlock_and_wake(state);
            if tokens_due {
                (tokens_sent, bytes_since) = (Instant::now(), 0);
                bytes_per_token = feed.capacity() / TOKENS_PER_BUFFER;
            }
            if records > 1 && offered == bytes.len() && offered < PASS_BYTES / 2 {
                thread::sleep(BREATHER);
            }
            bytes.clear();
            bytes.shrink_to(2 * PASS_BYTES);
            let overdue = bytes_since > bytes_per_token;
            feed.wait(
                &position,
                if overdue {
                    MIN_TOKEN_AGE
                } else {
                    MAX_TOKEN_AGE
                },
            );
        }
    }
}

fn unlock_and_wake(mut state: MutexGuard<'_, State>) {
    let to_wake = mem::take(&mut state.to_wake);
    MutexGuard::unlock_fair(state);
    to_wake.iter().for_each(|wake| wake.notify_one());
}

impl State {
    fn add(&mut self, member: Member) -> u64 {
        let prefix = member.filter.prefix.clone();
        if !self.members.contains_key(&prefix) {
            *self.lengths.entry(prefix.len()).or_default() += 1;
        }
        self.next_id += 1;
        self.members
            .entry(prefix)
            .or_default()
            .insert(self.next_id, member);
        self.next_id
    }

    fn remove(&mut self, prefix: &[u8], id: u64) {
        let Some(members) = self.members.get_mut(prefix) else {
            return;
        };
        members.remove(&id);
        if members.is_empty() {
            self.members.remove(prefix);
            self.lengths
                .entry(prefix.len())
                .and_modify(|count| *count -= 1);
            self.lengths.retain(|_, count| *count > 0);
        }
    }

    fn wake_all(&mut self) {
        let members = self.members.values().flat_map(BTreeMap::values);
        self.to_wake
            .extend(members.map(|member| member.wake.clone()));
    }

    /// If the feed has dropped the dispatcher's place or begun a new history, leaves every member
    /// to find out for itself whether it can go on, and starts again from the head.
    fn keep_up_with(&mut self, feed: &Feed) {
        if feed
            .resume(&self.position)
            .is_ok_and(|now| now == self.position)
        {
            return;
        }
        for member in self.members.values_mut().flat_map(BTreeMap::values_mut) {
            member.left_at = Some(member.place(&self.position));
        }
        self.wake_all();
        self.position = feed.head();
    }

    /// Offers some records to the members. Returns their number and their bytes.
    fn pass(&mut self, feed: &Feed, bytes: &mut Vec<u8>) -> (usize, usize) {
        let mut end = self.position;
        let read = feed.read(&mut end, bytes, PASS_BYTES);
        if read.is_err() || bytes.is_empty() || end.history != self.position.history {
            self.keep_up_with(feed);
            return (0, 0);
        }
        let (mut records, mut offered, mut offers) = (0, 0, 0);
        for record in Records::new(bytes).map_while(Result::ok) {
            offers += self.offer(&record);
            records += 1;
            offered += record.bytes().len();
            if offers > PASS_OFFERS {
                break;
            }
        }
        (records, offered)
    }

    /// Offers a record's effects to the members whose prefixes match, and moves past it.
    fn offer(&mut self, record: &Record<'_>) -> usize {
        let (after, lane) = step(&self.position.offsets, record);
        let (position, mut offers) = (&self.position, 0);
        for (index, effect) in (0..).zip(record.effects()) {
            let spot = Spot {
                position,
                lane,
                index,
            };
            let mut offer_to = |members: &mut BTreeMap<u64, Member>| {
                offers += members.len();
                for member in members.values_mut() {
                    if member.offer(&effect, record.happened_at_ms(), &spot) {
                        self.to_wake.push(member.wake.clone());
                    }
                }
            };
            if effect.change == Change::Flushed {
                self.members.values_mut().for_each(offer_to);
                continue;
            }
            for (&length, _) in self.lengths.range(..=effect.key.len()) {
                if let Some(members) = self.members.get_mut(&effect.key[..length]) {
                    offer_to(members);
                }
            }
        }
        self.position.offsets = after;
        offers
    }
}

impl Member {
    /// Returns whether the watcher needs waking.
    fn offer(&mut self, effect: &Effect<'_>, happened_at_ms: i64, spot: &Spot<'_>) -> bool {
        let seen = spot.position.offsets.0[spot.lane] < self.from.0[spot.lane];
        if seen || self.left_at.is_some() {
            return false;
        }
        let Some(event) = self.filter.event(effect, happened_at_ms) else {
            return false;
        };
        let was_empty = self.mailbox.is_empty();
        if !self.mailbox.try_push(&event) {
            let mut place = self.place(spot.position);
            place.passed[spot.lane] = spot.index;
            self.left_at = Some(place);
        }
        was_empty
    }

    /// Where its mailbox ends, while the dispatcher is at `position`.
    fn place(&self, position: &Position) -> Place {
        self.left_at.unwrap_or_else(|| {
            let mut position = *position;
            position.offsets.merge(&self.from);
            Place::at(position)
        })
    }
}

impl Membership<'_> {
    /// Waits until there are events or a fresher token, or the member was left behind.
    pub async fn news(&self) {
        self.wake.notified().await;
    }

    /// Empties the mailbox.
    pub fn collect(&self) -> Delivery {
        let empty = Events::new(self.account.charge());
        let State {
            members, position, ..
        } = &mut *self.dispatcher.state.lock();
        let members = members.get_mut(&self.prefix);
        let member = members.and_then(|members| members.get_mut(&self.id));
        let member = member.expect("a member stays until its membership is dropped");
        Delivery {
            events: mem::replace(&mut member.mailbox, empty),
            place: member.place(position),
            left_behind: member.left_at.is_some(),
        }
    }
}

impl Drop for Membership<'_> {
    fn drop(&mut self) {
        self.dispatcher.state.lock().remove(&self.prefix, self.id);
    }
}
