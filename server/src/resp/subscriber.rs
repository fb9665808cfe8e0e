//! A connection's subscriptions, and its place in the change feed.
//!
//! Each subscriber reads the feed itself, so no queue stands between an expiry and its socket.
//! One that reads slowly falls back in the feed, and is dropped if it loses its place or stalls.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use wane_engine::Glob;
use wane_engine::feed::{Interest, Position, Records, Subscription};

use super::Service;
use super::args::glob;
use super::dispatch::Pace;
use super::events::{self, Classes};
use super::failure::{Failure, Outcome};
use super::replies::Replies;
use crate::buffers::{Charge, overloaded};

/// Every event is matched against every pattern, so there are far fewer of those.
const MAX_PATTERNS: usize = 1024;
const MAX_CHANNELS: usize = 1 << 20;
/// About what a subscription costs beyond its name.
const ENTRY_BYTES: usize = 128;
/// How much of the feed is read in one turn.
const TURN_BYTES: usize = 16 << 10;
/// How long a subscriber with a full backlog may take nothing.
const STALL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum Topic {
    Channel,
    Pattern,
}

pub struct Subscriber {
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeMap<Vec<u8>, Glob>,
    charge: Charge,
    position: Position,
    /// The bytes that had been sent at the last check, and since when.
    progress: (u64, Instant),
    _recording: Subscription,
}

impl Subscriber {
    pub fn new(service: &Service, charge: Charge) -> Self {
        let feed = service.keyspace().feed();
        Self {
            _recording: feed.subscribe(Interest::Keys),
            position: feed.head(),
            channels: BTreeSet::new(),
            patterns: BTreeMap::new(),
            progress: (0, Instant::now()),
            charge,
        }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn count(&self) -> usize {
        self.channels.len() + self.patterns.len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Vec<u8>> {
        match topic {
            Topic::Channel => self.channels.iter().cloned().collect(),
            Topic::Pattern => self.patterns.keys().cloned().collect(),
        }
    }

    /// Subscribes to one more name, or again to the same.
    pub fn add(&mut self, topic: Topic, name: &[u8]) -> Outcome {
        self.remove(topic, name);
        let (pattern, held, most) = match topic {
            Topic::Channel => (None, self.channels.len(), MAX_CHANNELS),
            Topic::Pattern => (Some(glob(name)?), self.patterns.len(), MAX_PATTERNS),
        };
        if held == most {
            return Err(Failure::new(format!(
                "ERR a connection may have {most} subscriptions of this kind"
            )));
        }
        if !self.charge.try_resize(self.charge.bytes() + cost(name)) {
            return Err(overloaded().into());
        }
        match pattern {
            None => drop(self.channels.insert(name.to_vec())),
            Some(pattern) => drop(self.patterns.insert(name.to_vec(), pattern)),
        }
        Ok(())
    }

    pub fn remove(&mut self, topic: Topic, name: &[u8]) {
        let removed = match topic {
            Topic::Channel => self.channels.remove(name),
            Topic::Pattern => self.patterns.remove(name).is_some(),
        };
        if removed {
            let _ = self.charge.try_resize(self.charge.bytes() - cost(name));
        }
    }

    /// Writes the messages for the next stretch of the feed. An error ends the connection.
    pub fn deliver(&mut self, service: &Service, out: &mut Replies) -> io::Result<Pace> {
        let (feed, mut bytes) = (service.keyspace().feed(), Vec::new());
        feed.read(&mut self.position, &mut bytes, TURN_BYTES)
            .map_err(|_| fell_behind())?;
        let classes = Classes(service.event_classes.load(Relaxed));
        let mut channel = Vec::new();
        out.allow(out.mark(), service.limits.frame_bytes);
        for record in Records::new(&bytes).map_while(Result::ok) {
            let mut previous = None;
            for effect in record.effects() {
                let (key, events) = (effect.key, events::of(&effect));
                // One command's changes to many fields are one event.
                if previous.replace((key, events)) == Some((key, events)) && effect.field.is_some()
                {
                    continue;
                }
                for (_, event) in events.iter().filter(|(class, _)| classes.has(*class)) {
                    let event = event.as_bytes();
                    for (class, prefix, subject, message) in [
                        (b'K', b"__keyspace@0__:", key, event),
                        (b'E', b"__keyevent@0__:", event, key),
                    ] {
                        if classes.has(class) {
                            channel.clear();
                            channel.extend_from_slice(prefix);
                            channel.extend_from_slice(subject);
                            self.publish(&channel, message, out)
                                .map_err(|_| fell_behind())?;
                        }
                    }
                }
            }
        }
        Ok(if bytes.len() < TURN_BYTES / 2 {
            Pace::GoOn
        } else {
            Pace::Yield
        })
    }

    fn publish(&self, channel: &[u8], message: &[u8], out: &mut Replies) -> Outcome {
        let mut push = |parts: &[&[u8]]| {
            out.push(parts.len());
            parts.iter().try_for_each(|part| out.value(Some(part)))
        };
        if self.channels.contains(channel) {
            push(&[b"message", channel, message])?;
        }
        let mut matching = self
            .patterns
            .iter()
            .filter(|(_, glob)| glob.matches(channel));
        matching.try_for_each(|(pattern, _)| push(&[b"pmessage", pattern, channel, message]))
    }

    /// For a subscriber whose backlog is full, and who has been sent `sent` bytes in all.
    pub fn check_progress(&mut self, service: &Service, sent: u64) -> io::Result<()> {
        if sent != self.progress.0 {
            self.progress = (sent, Instant::now());
        }
        let lost = service.keyspace().feed().resume(&self.position).is_err();
        if lost || self.progress.1.elapsed() > STALL {
            return Err(fell_behind());
        }
        Ok(())
    }
}

/// A pattern is held twice: as its name, and compiled.
fn cost(name: &[u8]) -> usize {
    2 * name.len() + ENTRY_BYTES
}

fn fell_behind() -> io::Error {
    tracing::warn!("dropping a subscriber that fell too far behind its notifications");
    io::Error::other("the subscriber fell behind")
}
