//! What it costs to find and remove a dead key, among few live ones and among many.

use std::sync::Arc;
use std::time::{Duration, Instant};

use wane_engine::{Cycles, Keyspace, Lifetime, ManualClock};

use crate::load::{AMPLE, MILLION, VALUE, fill, keyspace, name, set};

const SCATTERED: u64 = 20_000;
const DUE_EACH_STEP: u64 = 40;
const STEP: Duration = Duration::from_millis(2);

pub fn cost_per_key() {
    for live in [MILLION, 10 * MILLION] {
        let clock = Arc::new(ManualClock::at(1));
        let keyspace = keyspace(AMPLE, clock.clone());
        fill(&keyspace, live);
        for nth in 0..SCATTERED {
            let ttl = Lifetime::For((1 + nth / DUE_EACH_STEP * 2).cast_signed());
            set(
                &mut keyspace.session(),
                keyspace.key(&name(live + nth)),
                VALUE,
                ttl,
            );
        }
        let per_key = drain(&keyspace, &clock, live).as_nanos() / u128::from(SCATTERED);
        println!(
            "  a few at a time among {}M: {per_key} ns a key",
            live / MILLION
        );

        clock.advance(Duration::from_secs(3600));
        let per_key = drain(&keyspace, &clock, 0).as_nanos() / u128::from(live);
        println!("  all {}M at once: {per_key} ns a key", live / MILLION);
    }
}

/// Runs the cycle until only `live` keys are left, and returns the real time that it took.
fn drain(keyspace: &Keyspace, clock: &ManualClock, live: u64) -> Duration {
    let started = Instant::now();
    while keyspace.session().key_count() > live {
        clock.advance(STEP);
        while keyspace.run_expiry(Cycles::All, || {}).is_zero() {}
    }
    started.elapsed()
}
