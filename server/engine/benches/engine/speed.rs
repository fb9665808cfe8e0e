//! Time for each operation, on one thread and on two, and while tables grow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use wane_engine::feed::Interest;
use wane_engine::{Keyspace, Lifetime, PREFETCH_CHUNK, SystemClock};

use crate::load::{AMPLE, HOUR, MILLION, VALUE, batch, fill, get, keyspace, name, set};

const RUN: Duration = Duration::from_millis(400);
const REPEATS: usize = 5;

fn filled() -> Keyspace {
    let keyspace = keyspace(AMPLE, Arc::new(SystemClock));
    fill(&keyspace, MILLION);
    keyspace
}

/// Operations a second on random keys below `keys`, of which `writes` in ten are writes.
pub fn rate(keyspace: &Keyspace, keys: u64, writes: u64) -> f64 {
    let mut rng = SmallRng::seed_from_u64(rand::random());
    let (started, mut done, mut reply) = (Instant::now(), 0, Vec::new());
    while started.elapsed() < RUN {
        batch(
            keyspace,
            || rng.random_range(..keys),
            |session, key| {
                done += 1;
                match done % 10 < writes {
                    true => set(session, key, VALUE, HOUR),
                    false => _ = get(session, key, &mut reply),
                }
            },
        );
    }
    done as f64 / started.elapsed().as_secs_f64()
}

pub fn median(mut measure: impl FnMut() -> f64) -> f64 {
    let mut results: [f64; REPEATS] = std::array::from_fn(|_| measure());
    results.sort_by(f64::total_cmp);
    results[REPEATS / 2]
}

pub fn operations() {
    let keyspace = filled();
    let report = |what, writes| {
        println!(
            "  {what}: {:.0} ns",
            1e9 / median(|| rate(&keyspace, MILLION, writes))
        );
    };
    report("get", 0);
    report("set", 10);
    let _log = keyspace.feed().subscribe(Interest::NewValues);
    report("set, recorded in the feed", 10);
}

pub fn threads() {
    let keyspace = filled();
    for (what, keys) in [("1M keys", MILLION), ("one hot key", 1)] {
        let rate = || rate(&keyspace, keys, 1);
        let together = || {
            std::thread::scope(|scope| {
                let other = scope.spawn(rate);
                rate() + other.join().expect("a rate")
            })
        };
        let mut alone = 0.0;
        let ratio = median(|| {
            alone = rate();
            together() / alone
        });
        println!(
            "  {what}, 90% reads: {:.1}M/s on one thread, {ratio:.2} times that on two",
            alone / 1e6
        );
    }
}

pub fn growth() {
    let keyspace = keyspace(AMPLE, Arc::new(SystemClock));
    let (started, mut written, mut slowest) = (Instant::now(), 0, Duration::ZERO);
    for goal in [MILLION, 10 * MILLION] {
        while written < goal {
            let (mut numbers, begun) = (written.., Instant::now());
            batch(
                &keyspace,
                || numbers.next().unwrap_or(0),
                |session, key| set(session, key, VALUE, HOUR),
            );
            slowest = slowest.max(begun.elapsed());
            written += PREFETCH_CHUNK as u64;
        }
        let per_key = started.elapsed().as_nanos() / u128::from(written);
        println!(
            "  to {}M keys: {per_key} ns a key, slowest batch of 32 {slowest:.1?}",
            goal / MILLION
        );
    }
}

pub fn large_hash() {
    let keyspace = keyspace(AMPLE, Arc::new(SystemClock));
    let key = keyspace.key(b"hash");
    for fields in [0..MILLION / 100, MILLION / 100..MILLION] {
        let started = Instant::now();
        for number in fields.clone() {
            let field = [(&name(number)[..], &VALUE[..20])];
            keyspace
                .session()
                .hash_set(key, field.into_iter(), Lifetime::Forever)
                .expect("a write");
        }
        let per_field = started.elapsed().as_nanos() / u128::from(fields.end - fields.start);
        println!("  to {} fields: {per_field} ns a field", fields.end);
    }
}
