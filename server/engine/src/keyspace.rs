//! The keyspace: its parts, its role and its settings.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rand::rngs::{SmallRng, StdRng};
use rand::{RngExt, SeedableRng};
use thread_local::ThreadLocal;

use crate::clock::SteadyClock;
use crate::expiry::{Cycle, Worker};
use crate::feed::Feed;
use crate::memory::Chores;
use crate::mirror::Custody;
use crate::stats::Lookups;
use crate::store::{Parts, Root, Store};
use crate::{Clock, Eviction, InvalidSetting, Key, Options, SHARDS, Session, Settings};

/// Who decides what the keyspace holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It does itself.
    Primary,
    /// Another server does. It refuses writes, hides dead keys, and removes none by itself.
    Replica,
    /// Stored data does. As a replica, except that it may evict, which is not recorded.
    Loading,
}

/// Keys with values, versions and deadlines, in 16 shards. All threads may use it at once.
pub struct Keyspace {
    pub(crate) root: Arc<Root>,
    pub(crate) parts: Parts,
    pub(crate) clock: Arc<SteadyClock>,
    pub(crate) options: Options,
    feed: Arc<Feed>,
    role: AtomicU8,
    /// Unset: all keys are this server's to expire.
    pub(crate) custody: OnceLock<Custody>,
    /// A copy of the setting, for writers.
    evicts: AtomicBool,
    pub(crate) lookups: ThreadLocal<Lookups>,
    pub(crate) workers: Box<[Worker; SHARDS]>,
    pub(crate) cycle: Box<Cycle>,
    pub(crate) chores: Box<Mutex<Chores>>,
    /// Held from making room for a very large value until it is counted, so that two writers
    /// don't take the same room.
    pub(crate) bulk_write: Mutex<()>,
    settings: Mutex<Settings>,
    rng: Mutex<SmallRng>,
}

impl Keyspace {
    /// An empty primary.
    ///
    /// # Panics
    /// If the settings are not [valid](Settings::validate).
    pub fn new(options: Options, clock: Arc<dyn Clock>) -> Self {
        // A cryptographic generator, so that no published id gives away the hash function's seed.
        let mut seeds = StdRng::seed_from_u64(options.seed);
        let parts = Parts::new(seeds.random());
        parts.meter.set_limit(options.settings.max_memory);
        let root = Arc::new(Root::new(Store::new(&parts, options.threads)));
        let clock = Arc::new(SteadyClock::new(clock));
        let ids = SmallRng::from_rng(&mut seeds);
        let feed = Feed::new(
            options.feed_linger,
            ids,
            root.clone(),
            clock.clone(),
            parts.meter.clone(),
        );
        let keyspace = Self {
            feed: Arc::new(feed),
            root,
            parts,
            clock,
            role: AtomicU8::new(Role::Primary as u8),
            custody: OnceLock::new(),
            evicts: AtomicBool::new(false),
            lookups: ThreadLocal::new(),
            workers: Box::new(std::array::from_fn(|shard| {
                Worker::new(shard, SmallRng::from_rng(&mut seeds))
            })),
            cycle: Box::default(),
            chores: Box::default(),
            bulk_write: Mutex::default(),
            settings: Mutex::new(options.settings),
            rng: Mutex::new(SmallRng::from_rng(&mut seeds)),
            options,
        };
        keyspace.configure(|_| {}).expect("valid settings");
        keyspace
    }

    /// Begins a request or a batch.
    pub fn session(&self) -> Session<'_> {
        Session::new(self, &self.root)
    }

    /// Hashes a key.
    #[inline]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        self.parts.hasher.key(bytes)
    }

    /// The change feed.
    #[inline]
    pub fn feed(&self) -> &Arc<Feed> {
        &self.feed
    }

    /// The Unix time that deadlines are held against.
    pub fn now_ms(&self) -> i64 {
        self.clock.now().signed_ms()
    }

    /// The longest value, in bytes.
    pub fn max_value_bytes(&self) -> usize {
        self.options.max_value_bytes
    }

    /// The current settings.
    pub fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    /// Changes settings, all or none, and returns the result.
    pub fn configure(
        &self,
        change: impl FnOnce(&mut Settings),
    ) -> Result<Settings, InvalidSetting> {
        let mut current = self.settings.lock();
        let mut settings = *current;
        change(&mut settings);
        settings.validate()?;
        *current = settings;
        self.parts.meter.set_limit(settings.max_memory);
        self.evicts
            .store(settings.eviction == Eviction::Auto, Relaxed);
        self.feed
            .set_capacity(self.options.feed_capacity(settings.max_memory));
        self.end_rests();
        Ok(settings)
    }

    /// The current role.
    #[inline]
    pub fn role(&self) -> Role {
        const PRIMARY: u8 = Role::Primary as u8;
        const REPLICA: u8 = Role::Replica as u8;
        match self.role.load(Relaxed) {
            PRIMARY => Role::Primary,
            REPLICA => Role::Replica,
            _ => Role::Loading,
        }
    }

    /// Changes the role. When this returns, every change made under the old one is in the feed.
    pub fn set_role(&self, role: Role) {
        self.role.store(role as u8, Relaxed);
        self.root.quiesce();
        self.end_rests();
    }

    /// Wakes the threads in [`Keyspace::rest_expiry`] and [`Keyspace::rest_tidying`].
    pub fn end_rests(&self) {
        self.parts.alarm.bell.ring();
        self.parts.graveyard.bell.ring();
    }

    #[inline]
    pub(crate) fn may_evict(&self) -> bool {
        self.evicts.load(Relaxed) && self.role() != Role::Replica
    }

    pub(crate) fn random_below(&self, bound: u64) -> u64 {
        self.rng.lock().random_range(..bound)
    }
}
