//! Bytes for each key, and how fast and how well the engine evicts. These go by the engine's own
//! count; `wane-loadtest compare` measures the resident memory of a server.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use wane_engine::SystemClock;

use crate::load::{AMPLE, HOUR, MILLION, fill, get, keyspace, name, set};
use crate::speed::{median, rate};

/// Tables double, so the overhead swings with the number of keys.
pub fn overhead() {
    let keyspace = keyspace(AMPLE, Arc::new(SystemClock));
    let mut rng = SmallRng::seed_from_u64(1);
    let (mut least, mut most) = (f64::MAX, 0.0_f64);
    for keys in 1..=4 * MILLION {
        let value = &[7; 300][..rng.random_range(20..=300)];
        set(
            &mut keyspace.session(),
            keyspace.key(&name(keys)),
            value,
            HOUR,
        );
        if keys >= MILLION / 4 && keys % 10_000 == 0 {
            let per_key = keyspace.stats().memory.overhead_bytes as f64 / keys as f64;
            (least, most) = (least.min(per_key), most.max(per_key));
        }
    }
    println!("  from 250,000 to 4M keys: {least:.1} to {most:.1} bytes a key");
}

pub fn evicting() {
    let keyspace = keyspace(128 << 20, Arc::new(SystemClock));
    fill(&keyspace, 2 * MILLION);
    println!(
        "  set of a new key at the limit: {:.0} ns",
        1e9 / median(|| rate(&keyspace, u64::MAX, 10))
    );
}

/// Look-aside in 32 MiB. `WANE_TRACE` may name a file with a decimal key on each line.
pub fn miss_ratio() {
    let weights = (1..=MILLION).map(|rank| (rank as f64).powf(-0.9));
    let sums: Vec<f64> = weights
        .scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        })
        .collect();
    let mut rng = SmallRng::seed_from_u64(1);
    let zipf = (0..3 * MILLION / 2).map(|_| {
        let point = rng.random_range(0.0..sums[sums.len() - 1]);
        sums.partition_point(|&sum| sum < point) as u64
    });
    look_aside("Zipf 0.9, 300-byte values", zipf, &[7; 300]);

    if let Some(path) = std::env::var_os("WANE_TRACE") {
        let trace = std::fs::read_to_string(path).expect("the trace");
        let keys = trace
            .lines()
            .map(|line| line.trim().parse().expect("a decimal key"));
        look_aside("the trace, 4 KiB values", keys, &[7; 4096]);
    }
}

fn look_aside(what: &str, keys: impl Iterator<Item = u64>, value: &[u8]) {
    let keyspace = keyspace(32 << 20, Arc::new(SystemClock));
    let mut reply = Vec::new();
    for number in keys {
        let (name, mut session) = (name(number), keyspace.session());
        if !get(&mut session, keyspace.key(&name), &mut reply) {
            set(&mut session, keyspace.key(&name), value, HOUR);
        }
    }
    let total = keyspace.stats().total();
    let ratio = total.misses as f64 / (total.hits + total.misses) as f64;
    println!("  {what}: {ratio:.4}, with {} keys held", total.keys);
}
