//! Real threads against each other.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use wane_engine::Lifetime::{For, Forever};
use wane_engine::feed::{Change, Interest};
use wane_engine::*;

use crate::fixture::{Cache, MIB};

/// Runs `workers` threads to their end, and `meanwhile` over and over until then.
fn race(workers: u64, work: impl Fn(u64) + Sync, mut meanwhile: impl FnMut() + Send) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                meanwhile();
            }
        });
        let work = &work;
        let workers: Vec<_> = (0..workers)
            .map(|nth| scope.spawn(move || work(nth)))
            .collect();
        let results: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, Relaxed);
        results.into_iter().for_each(|result| result.unwrap());
    });
}

#[test]
fn key_whose_deadline_is_extended_as_the_cycle_reaches_it_survives() {
    let cache = Cache::new();
    let mut reader = cache.watch(Interest::Keys);
    let mut extended = 0;
    for round in 0..20 {
        cache.fill(&format!("{round}-"), 500, 1, For(10));
        // This session's clock is read before the deadline, and the cycle's after it.
        let mut session = cache.session();
        cache.advance(11);
        thread::scope(|scope| {
            scope.spawn(|| cache.run_cycles());
            for name in (0..500).map(|nth| format!("{round}-{nth}")) {
                let key = cache.key(name.as_bytes());
                extended += u64::from(
                    session
                        .expire(key, For(10_000), ExpireIf::Always, Condition::Always)
                        .unwrap(),
                );
            }
        });
    }
    let expired = reader
        .changes()
        .iter()
        .filter(|&&change| change == Change::Expired)
        .count() as u64;
    assert_eq!((cache.total().keys, expired), (extended, 10_000 - extended));
}

#[test]
fn each_expiry_is_announced_once_whoever_finds_it() {
    let cache = Cache::new();
    cache.fill("key", 10_000, 1, For(1));
    let mut reader = cache.watch(Interest::Keys);
    cache.advance(2);
    let find = |nth| match nth {
        0 => assert_eq!(cache.read("key", 10_000), 0),
        1 => assert!(cache.contents().is_empty()),
        _ => (0..10_000)
            .rev()
            .for_each(|nth| assert!(!cache.delete(&format!("key{nth}")))),
    };
    race(3, find, || _ = cache.run_cycles());
    let seen: HashMap<_, _> = reader
        .map(|effect| (effect.key.to_vec(), effect.change))
        .into_iter()
        .collect();
    assert!(seen.len() == 10_000 && seen.values().all(|&change| change == Change::Expired));
    assert_eq!(cache.total().expiry_lag.count(), 10_000);
}

#[test]
fn transfers_keep_their_sum_on_the_primary_and_on_a_replica() {
    let (cache, replica) = (Cache::new(), Cache::with(|options| options.seed = 2));
    replica.set_role(Role::Replica);
    let mut link = cache.watch(Interest::NewValues);
    let names: Vec<_> = (0..12).map(|nth| format!("account{nth}")).collect();
    let sum = |cache: &Cache| {
        let keys: Vec<_> = names
            .iter()
            .map(|name| cache.key(name.as_bytes()))
            .collect();
        let balance =
            |item: Option<Item>| item.map_or(0, |item| parse_integer(item.value).unwrap());
        let add_up =
            |session: &mut Session| keys.iter().map(|&key| session.get(key, balance)).sum();
        cache
            .session()
            .atomically::<i64, Error>(Scope::Keys(&keys), 0, add_up)
            .unwrap()
    };
    let transfer = |seed| {
        let mut rng = SmallRng::seed_from_u64(seed);
        for _ in 0..3000 {
            let keys =
                [(); 2].map(|()| cache.key(names[rng.random_range(..names.len())].as_bytes()));
            let (amount, fails) = (rng.random_range(1..1000), rng.random_bool(0.2));
            let result = cache
                .session()
                .atomically(Scope::Keys(&keys), 1, |session| {
                    session.increment(keys[0], -amount, Forever)?;
                    session.increment(keys[1], amount, if fails { For(0) } else { Forever })
                });
            assert_eq!(result.is_err(), fails);
        }
    };
    race(3, transfer, || {
        link.relay_to(&replica);
        assert_eq!((sum(&cache), sum(&replica)), (0, 0));
    });
    link.relay_to(&replica);
    assert_eq!(replica.contents(), cache.contents());
}

#[test]
fn values_stay_intact_and_a_replica_exact_through_eviction_compaction_and_flushes() {
    let cache =
        Cache::with(|options| (options.threads, options.settings.max_memory) = (4, 6 * MIB));
    let replica = Cache::with(|options| options.seed = 2);
    replica.set_role(Role::Replica);
    let mut link = cache.watch(Interest::NewValues);
    cache.feed().hold(Some(&link.at.offsets));
    let churn = |seed| {
        let mut rng = SmallRng::seed_from_u64(seed);
        for step in 1..=12_000 {
            while cache.feed().is_congested() {
                thread::yield_now();
            }
            let number = rng.random_range(..5000u32);
            let name = format!("key{number}");
            let len = rng.random_range(..if step % 20 == 0 { 40_000 } else { 3000usize });
            match rng.random_range(..4u8) {
                0 => assert!(
                    cache
                        .get(&name)
                        .is_none_or(|value| value == vec![number as u8; value.len()])
                ),
                1 => _ = cache.set(&name, &vec![number as u8; len], For(50)),
                _ => _ = cache.set(&name, &vec![number as u8; len], Forever),
            }
            if seed == 0 && step % 5000 == 0 {
                cache.session().flush().unwrap();
            }
        }
    };
    race(3, churn, || {
        link.relay_to(&replica);
        cache.feed().hold(Some(&link.at.offsets));
        cache.advance(1);
        cache.run_cycles();
        cache.tidy(|| None);
    });
    let contents = cache.contents();
    link.relay_to(&replica);
    assert!(cache.total().evicted > 0);
    assert!(replica.contents() == contents);
}
