//! Keyspaces, keys and batches for the benchmarks.

use std::sync::Arc;

use wane_engine::{
    Clock, Condition, Key, Keyspace, Lifetime, Options, PREFETCH_CHUNK, Session, Settings,
};

pub const MILLION: u64 = 1_000_000;
pub const HOUR: Lifetime = Lifetime::For(3_600_000);
pub const VALUE: &[u8] = &[7; 100];
pub const AMPLE: usize = 16 << 30;

pub fn keyspace(max_memory: usize, clock: Arc<dyn Clock>) -> Keyspace {
    let settings = Settings {
        max_memory,
        ..Settings::default()
    };
    Keyspace::new(
        Options {
            threads: 2,
            settings,
            ..Options::default()
        },
        clock,
    )
}

pub fn name(number: u64) -> [u8; 20] {
    let mut name = *b"bench:key:0000000000";
    name[12..].copy_from_slice(&number.to_le_bytes());
    name
}

/// Runs `operation` on the next 32 keys, the way a server runs a pipeline.
pub fn batch(
    keyspace: &Keyspace,
    mut next: impl FnMut() -> u64,
    mut operation: impl FnMut(&mut Session, Key),
) {
    let names: [_; PREFETCH_CHUNK] = std::array::from_fn(|_| name(next()));
    let keys = names.each_ref().map(|name| keyspace.key(name));
    let mut session = keyspace.session();
    session.prefetch(&keys);
    keys.into_iter()
        .for_each(|key| operation(&mut session, key));
}

pub fn set(session: &mut Session, key: Key, value: &[u8], lifetime: Lifetime) {
    session
        .set(key, value, lifetime, Condition::Always)
        .expect("a write");
}

/// Copies the value out, as a reply would, and says whether there was one.
pub fn get(session: &mut Session, key: Key, reply: &mut Vec<u8>) -> bool {
    reply.clear();
    let found = session.get(key, |item| {
        item.map(|item| reply.extend_from_slice(item.value))
    });
    found.expect("a read").is_some()
}

/// Writes keys `0..count`, and lets the background work that follows finish.
pub fn fill(keyspace: &Keyspace, count: u64) {
    let mut numbers = (0..count).cycle();
    for _ in 0..count.div_ceil(PREFETCH_CHUNK as u64) {
        batch(
            keyspace,
            || numbers.next().unwrap_or(0),
            |session, key| set(session, key, VALUE, HOUR),
        );
    }
    while keyspace.tidy(|| None).as_millis() < 50 {}
}
