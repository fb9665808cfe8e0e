//! The cursor, the budget and the two ways of sampling. Here work takes time because each reading
//! of the clock does.

use std::time::Duration;

use wane_engine::Lifetime::{For, Forever};
use wane_engine::*;

use crate::fixture::Cache;

const HOUR: Lifetime = For(3_600_000);
const BUDGET: Duration = Duration::from_millis(25);

fn random() -> Cache {
    Cache::with(|options| options.settings.sampling = Sampling::Random)
}

fn expired_by_shard(cache: &Cache) -> [u64; SHARDS] {
    cache.stats().shards.map(|shard| shard.expired_actively)
}

/// Names of keys that fall in one shard.
fn names_in_shard(shard: usize, count: usize) -> Vec<String> {
    let scout = Cache::new();
    let mut feed = scout.watch(feed::Interest::Keys);
    let in_shard = |name: &String| {
        let before = feed.at.offsets.0[shard];
        scout.set(name, b"", Forever);
        feed.at = scout.feed().head();
        feed.at.offsets.0[shard] > before
    };
    (0..)
        .map(|nth| format!("skewed{nth}"))
        .filter(in_shard)
        .take(count)
        .collect()
}

#[test]
fn key_lives_through_its_deadline_and_not_beyond() {
    let cache = Cache::new();
    cache.set("key", b"value", For(10));
    cache.advance(10);
    cache.run_cycles();
    assert!(cache.get("key").is_some());
    cache.advance(1);
    assert_eq!(cache.get("key"), None);
    let total = cache.total();
    assert_eq!(
        (total.keys, total.expired_lazily, total.expired_actively),
        (0, 1, 0)
    );
    assert_eq!((total.hits, total.misses), (1, 1));
    assert_eq!(
        (total.expiry_lag.count(), total.expiry_lag.sum_us),
        (1, 1000)
    );
}

#[test]
fn cursor_resumes_after_the_shard_that_used_up_the_budget() {
    for cache in [Cache::new(), random()] {
        cache.fill("dead", 20_000, 1, For(1));
        cache.advance(2);
        cache.clock.charge_readings(Duration::from_millis(10));
        for shard in 0..SHARDS + 2 {
            let before = expired_by_shard(&cache);
            cache.run_expiry(Cycles::All, || {});
            let after = expired_by_shard(&cache);
            let served: Vec<_> = (0..SHARDS)
                .filter(|&shard| after[shard] > before[shard])
                .collect();
            assert_eq!(served, [shard % SHARDS]);
            assert_eq!(cache.stats().cycle.current_db, (shard + 1) % SHARDS);
            assert_eq!(cache.stats().cycle.cycles_out_of_budget, shard as u64 + 1);
            cache.advance(100);
        }
    }
}

#[test]
fn busy_shard_does_not_starve_the_others() {
    let cache = Cache::new();
    for name in names_in_shard(0, 2000) {
        cache.set(&name, b"", For(1));
    }
    let straggler = &names_in_shard(9, 1)[0];
    cache.set(straggler, b"", For(1));
    cache.clock.charge_readings(Duration::from_millis(10));
    for _ in 0..2 {
        cache.advance(100);
        cache.run_expiry(Cycles::All, || {});
    }
    let shards = cache.stats().shards;
    assert!(shards[0].keys > 0);
    assert_eq!(shards[9].expired_actively, 1);
}

#[test]
fn one_budget_covers_all_shards_and_both_kinds_of_cycle() {
    let cache = Cache::new();
    cache.fill("dead", 30_000, 1, For(20));
    cache.run_cycles();
    cache.advance(21);
    cache.clock.charge_readings(Duration::from_micros(100));
    // Fast cycles alone, up to just before the next period.
    while cache.clock.monotonic() < Duration::from_millis(98) {
        let rest = cache.run_expiry(Cycles::All, || {});
        cache.clock.advance(rest.min(Duration::from_millis(1)));
    }
    let cycle = cache.stats().cycle;
    assert_eq!((cycle.slow_cycles, cycle.budget), (1, BUDGET));
    assert!((20..=39).contains(&cycle.fast_cycles), "{cycle:?}");
    assert!(
        cycle.time >= BUDGET && cycle.time < BUDGET + Duration::from_millis(1),
        "{cycle:?}"
    );
    assert!(expired_by_shard(&cache).iter().all(|&expired| expired > 0));
    assert!(cache.total().keys > 0);
}

#[test]
fn random_turn_goes_on_only_while_over_a_quarter_is_expired() {
    let few_dead = random();
    few_dead.fill("live", 9900, 1, HOUR);
    few_dead.fill("dead", 100, 1, For(1));
    few_dead.advance(2);
    few_dead.run_cycles();
    assert_eq!(
        few_dead.stats().shards.map(|shard| shard.rounds),
        [1; SHARDS]
    );
    assert_eq!(few_dead.stats().cycle.fast_cycles, 0);

    let most_dead = random();
    most_dead.fill("live", 1000, 1, HOUR);
    most_dead.fill("dead", 9000, 1, For(1));
    most_dead.advance(2);
    most_dead.run_cycles();
    assert!(
        most_dead
            .stats()
            .shards
            .iter()
            .all(|shard| shard.rounds > 5)
    );
    assert!((1001..5000).contains(&most_dead.total().keys));
}

#[test]
fn shard_without_deadlines_is_skipped() {
    let cache = random();
    cache.fill("lasting", 1000, 1, Forever);
    cache.run_cycles();
    assert_eq!(cache.total().rounds, 0);
}

#[test]
fn guided_cycle_wakes_for_one_key_among_many_and_goes_straight_to_it() {
    let cache = Cache::new();
    cache.fill("live", 20_000, 1, HOUR);
    cache.set("soon", b"", For(30));
    assert_eq!(cache.run_cycles(), Duration::from_millis(31));
    let rounds = cache.total().rounds;
    cache.advance(31);
    assert_eq!(cache.run_cycles(), Duration::from_millis(69));
    let total = cache.total();
    assert_eq!(
        (total.keys, total.expired_actively, total.rounds),
        (20_000, 1, rounds + 1)
    );
    assert!((3_500_000..=3_600_000).contains(&total.avg_ttl_ms));
}

#[test]
fn write_with_an_earlier_deadline_ends_the_cycles_rest() {
    let cache = Cache::new();
    cache.rest_expiry(Duration::ZERO);
    cache.run_cycles();
    cache.set("soon", b"", For(5));
    cache.rest_expiry(Duration::from_secs(3600));
    assert_eq!(cache.run_cycles(), Duration::from_millis(6));
}

#[test]
fn active_expiry_can_be_switched_off_and_on() {
    let cache = Cache::new();
    cache.fill("dead", 100, 1, For(1));
    for (active, left) in [(false, 100), (true, 0)] {
        cache
            .configure(|settings| settings.active_expiry = active)
            .unwrap();
        cache.advance(200);
        cache.run_cycles();
        assert_eq!(cache.total().keys, left);
    }
    assert!(cache.configure(|settings| settings.hz = 0).is_err());
    assert_eq!(cache.settings().hz, 10);
}

#[test]
fn rewriting_a_key_does_not_grow_the_index() {
    let cache = Cache::new();
    cache.set("key", b"value", HOUR);
    let used = cache.used();
    (1..5000)
        .rev()
        .for_each(|ms| _ = cache.set("key", b"value", For(ms)));
    assert_eq!(cache.used(), used);
}
