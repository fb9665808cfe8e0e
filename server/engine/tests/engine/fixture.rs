//! A keyspace on a manual clock, with short forms of the common calls.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Deref};
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use wane_engine::feed::{Change, Effect, Interest, Position, PositionLost, Records, Subscription};
use wane_engine::*;

pub const START_MS: i64 = 1_800_000_000_000;
pub const MIB: usize = 1 << 20;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

pub struct Cache {
    keyspace: Keyspace,
    pub clock: Arc<ManualClock>,
}

impl Deref for Cache {
    type Target = Keyspace;

    fn deref(&self) -> &Keyspace {
        &self.keyspace
    }
}

impl Cache {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options {
            seed: 1,
            ..Options::default()
        };
        change(&mut options);
        let clock = Arc::new(ManualClock::at(START_MS as u64));
        Self {
            keyspace: Keyspace::new(options, clock.clone()),
            clock,
        }
    }

    pub fn limited(max_memory: usize, eviction: Eviction) -> Self {
        Self::with(|options| {
            (options.settings.max_memory, options.settings.eviction) = (max_memory, eviction)
        })
    }

    pub fn advance(&self, ms: u64) {
        self.clock.advance(Duration::from_millis(ms));
    }

    pub fn try_set(&self, key: &str, value: &[u8], lifetime: Lifetime) -> Result<Stored, Error> {
        self.session()
            .set(self.key(key.as_bytes()), value, lifetime, Condition::Always)
    }

    pub fn set(&self, key: &str, value: &[u8], lifetime: Lifetime) -> Version {
        self.try_set(key, value, lifetime).unwrap().version
    }

    /// Writes `prefix0`, `prefix1` and so on.
    pub fn fill(&self, prefix: &str, count: usize, value_bytes: usize, lifetime: Lifetime) {
        let value = vec![b'v'; value_bytes];
        (0..count).for_each(|nth| _ = self.set(&format!("{prefix}{nth}"), &value, lifetime));
    }

    /// Reads such keys, and counts the hits.
    pub fn read(&self, prefix: &str, count: usize) -> usize {
        (0..count)
            .filter(|nth| self.get(&format!("{prefix}{nth}")).is_some())
            .count()
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        let key = self.key(key.as_bytes());
        self.session()
            .get(key, |item| Some(item?.value.to_vec()))
            .unwrap()
    }

    pub fn delete(&self, key: &str) -> bool {
        self.session()
            .delete(self.key(key.as_bytes()), Condition::Always)
            .unwrap()
    }

    pub fn set_field(&self, key: &str, name: &str, value: &[u8], lifetime: Lifetime) {
        let field = [(name.as_bytes(), value)].into_iter();
        self.session()
            .hash_set(self.key(key.as_bytes()), field, lifetime)
            .unwrap();
    }

    /// Runs cycles until none is due, and returns the rest that the engine asks for.
    pub fn run_cycles(&self) -> Duration {
        loop {
            let rest = self.run_expiry(Cycles::All, || {});
            if !rest.is_zero() {
                return rest;
            }
        }
    }

    pub fn finish_tidying(&self) {
        while self.tidy(|| None) < Duration::from_millis(50) {}
    }

    pub fn total(&self) -> ShardStats {
        self.stats().total()
    }

    pub fn used(&self) -> usize {
        let memory = self.stats().memory;
        (memory.payload_bytes + memory.overhead_bytes) as usize
    }

    pub fn watch(&self, interest: Interest) -> Reader<'_> {
        let subscription = self.feed().subscribe(interest);
        Reader {
            cache: self,
            at: self.feed().head(),
            _subscription: subscription,
        }
    }

    /// Every live key, as operations see it.
    pub fn contents(&self) -> BTreeMap<Vec<u8>, (Info, Held)> {
        let mut session = self.session();
        let mut keys = Vec::new();
        let rest = session.scan(0, usize::MAX, |key, info| {
            keys.push((key.to_vec(), info));
            ControlFlow::Continue(())
        });
        assert_eq!(rest, None);
        let with_value = |(name, info): (Vec<u8>, Info)| {
            let key = self.key(&name);
            let held = match info.kind {
                Kind::String => session.get(key, |item| Held::Text(item.unwrap().value.to_vec())),
                Kind::Hash => session.hash_read(key, fields),
            };
            // Again, since the read may have removed dead fields, which changes the version.
            let info = session.inspect(key).unwrap().unwrap();
            (name, (info, held.unwrap()))
        };
        keys.into_iter().map(with_value).collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Held {
    Text(Vec<u8>),
    Hash(FieldMap),
}

pub type FieldMap = BTreeMap<Vec<u8>, (Vec<u8>, Option<Deadline>)>;

fn fields(hash: HashView) -> Held {
    let mut fields = BTreeMap::new();
    hash.page(0, |field| {
        assert!(
            fields
                .insert(field.name.to_vec(), (field.value.to_vec(), field.deadline))
                .is_none()
        );
        ControlFlow::Continue(())
    });
    assert_eq!(hash.len(), fields.len());
    Held::Hash(fields)
}

pub struct Reader<'a> {
    cache: &'a Cache,
    pub at: Position,
    _subscription: Subscription,
}

impl Reader<'_> {
    pub fn bytes(&mut self) -> Result<Vec<u8>, PositionLost> {
        let mut bytes = Vec::new();
        self.cache
            .feed()
            .read(&mut self.at, &mut bytes, usize::MAX)
            .map(|()| bytes)
    }

    pub fn map<T>(&mut self, map: impl FnMut(Effect) -> T) -> Vec<T> {
        let bytes = self.bytes().unwrap();
        Records::new(&bytes)
            .flat_map(|record| record.unwrap().effects())
            .map(map)
            .collect()
    }

    pub fn changes(&mut self) -> Vec<Change> {
        self.map(|effect| effect.change)
    }

    /// Applies what is new to a replica.
    pub fn relay_to(&mut self, replica: &Cache) {
        let bytes = self.bytes().unwrap();
        let records: Vec<_> = Records::new(&bytes).map(Result::unwrap).collect();
        replica.apply_all(&records).unwrap();
    }
}
