//! The limit and eviction, by the engine's own count.

use wane_engine::Lifetime::{For, Forever};
use wane_engine::feed::{Change, Interest};
use wane_engine::{Condition, Error, Eviction, MAX_KEY_BYTES, Scope};

use crate::fixture::{Cache, MIB};

const LIMIT: usize = 8 * MIB;

fn evicting() -> Cache {
    Cache::limited(LIMIT, Eviction::Auto)
}

/// Writes until it is refused, and returns how many keys went in.
fn fill_up(cache: &Cache, prefix: &str, lifetime: wane_engine::Lifetime) -> usize {
    let write = |nth| cache.try_set(&format!("{prefix}{nth}"), &[0; 500], lifetime);
    let stored = (0..).take_while(|&nth| write(nth).is_ok()).count();
    assert_eq!(write(stored), Err(Error::OutOfMemory));
    stored
}

#[test]
fn limit_holds_and_is_used_as_sizes_shift() {
    let cache = evicting();
    for (count, bytes) in [
        (60_000, 150),
        (600, 30_000),
        (6000, 2000),
        (12, MIB),
        (20_000, 500),
    ] {
        for nth in 0..count {
            cache.set(&format!("{bytes}-{nth}"), &vec![0; bytes], Forever);
            assert!(nth % 50 != 0 || cache.used() <= LIMIT);
        }
        let payload = cache.stats().memory.payload_bytes as usize;
        assert!(
            payload > LIMIT * 6 / 10,
            "{payload} bytes in values of {bytes}"
        );
    }
}

#[test]
fn evictions_are_counted_and_announced() {
    let cache = evicting();
    let mut reader = cache.watch(Interest::Keys);
    cache.fill("key", 3000, 4000, Forever);
    let announced = reader
        .changes()
        .iter()
        .filter(|&&change| change == Change::Evicted)
        .count();
    let total = cache.total();
    assert!(announced > 0);
    assert_eq!(
        (total.evicted, total.keys),
        (announced as u64, 3000 - announced as u64)
    );
}

#[test]
fn hot_keys_survive_a_scan_and_give_way_when_the_hot_set_moves() {
    let cache = evicting();
    let look_aside = |prefix| {
        for name in (0..5000).map(|nth| format!("{prefix}{nth}")) {
            if cache.get(&name).is_none() {
                cache.set(&name, &[0; 1000], Forever);
            }
        }
    };
    (0..2).for_each(|_| look_aside("old"));
    cache.fill("scan", 30_000, 1000, Forever);
    assert!(cache.read("old", 5000) > 4750);
    (0..6).for_each(|_| look_aside("new"));
    assert!(cache.read("new", 5000) > 4750);
}

#[test]
fn dead_keys_go_before_live_ones_even_without_the_cycle() {
    let cache = evicting();
    for nth in 0..3000 {
        cache.set(&format!("live{nth}"), &[0; 1000], Forever);
        cache.set(&format!("dead{nth}"), &[0; 1000], For(1));
    }
    cache.advance(2);
    cache.fill("new", 3000, 1000, Forever);
    assert_eq!((cache.total().evicted, cache.read("live", 3000)), (0, 3000));
}

#[test]
fn one_large_value_evicts_about_its_size_and_one_that_never_fits_nothing() {
    let cache = evicting();
    cache.fill("key", 10_000, 1000, Forever);
    let before = cache.total().keys;
    let too_large = cache.try_set("large", &vec![0; LIMIT], Forever);
    assert!(matches!(too_large, Err(Error::NeverFits { .. })));
    assert_eq!(cache.total().keys, before);
    cache.set("large", &vec![0; 2 * MIB], Forever);
    assert!((1800..2400).contains(&(before - cache.total().keys)));
}

#[test]
fn without_eviction_writes_fail_cleanly_until_deletes_or_deadlines_make_room() {
    let cache = Cache::limited(LIMIT, Eviction::None);
    let stored = fill_up(&cache, "key", Forever);
    assert!(stored * 500 > LIMIT * 3 / 4);
    let keys = [cache.key(b"key0"), cache.key(b"new")];
    let txn = cache
        .session()
        .atomically(Scope::Keys(&keys), 5000, |session| {
            session.delete(keys[0], Condition::Always)?;
            session.set(keys[1], &[0; 5000], Forever, Condition::Always)
        });
    assert_eq!(txn, Err(Error::OutOfMemory));
    assert_eq!(cache.read("key", stored), stored);

    (0..stored)
        .step_by(4)
        .for_each(|nth| assert!(cache.delete(&format!("key{nth}"))));
    let room = fill_up(&cache, "brief", For(1));
    assert!(room > stored / 5);
    cache.advance(2);
    assert!(fill_up(&cache, "later", Forever) > room * 9 / 10);
    assert!(cache.used() <= LIMIT && cache.total().evicted == 0);
}

#[test]
fn few_survivors_do_not_pin_memory() {
    let cache = Cache::new();
    for nth in 0..40_000 {
        cache.set(
            &format!("key{nth}"),
            &[0; 300],
            if nth % 100 == 0 { Forever } else { For(1) },
        );
    }
    let full = cache.used();
    cache.advance(2);
    cache.run_cycles();
    cache.finish_tidying();
    assert!(cache.used() < full / 15, "{} of {full}", cache.used());
    assert_eq!(cache.read("key", 40_000), 400);
}

#[test]
fn garbage_from_rewrites_stays_bounded_without_tidying() {
    let cache = Cache::new();
    for round in 0..20 {
        cache.fill("key", 2000, 1000 + round, Forever);
    }
    assert!(cache.used() < 5 * MIB);
}

#[test]
fn lowered_limit_is_reached_in_the_background() {
    let cache = Cache::new();
    cache.fill("key", 20_000, 1000, Forever);
    cache
        .configure(|settings| settings.max_memory = LIMIT)
        .unwrap();
    cache.set("key", b"", Forever);
    assert!(cache.total().evicted < 1000);
    cache.finish_tidying();
    assert!((LIMIT * 9 / 10..=LIMIT).contains(&cache.used()));
}

#[test]
fn flush_makes_room_at_once() {
    let cache = Cache::limited(LIMIT, Eviction::None);
    let stored = fill_up(&cache, "old", Forever);
    cache.session().flush().unwrap();
    assert!(fill_up(&cache, "new", Forever) > stored * 9 / 10);
}

#[test]
fn memory_outside_the_engine_counts_once_it_lasts() {
    let cache = evicting();
    cache.fill("key", 10_000, 1000, Forever);
    let before = cache.total().keys;
    for _ in 0..4 {
        cache.advance(100);
        let own = cache.stats().memory.payload_bytes as usize * 108 / 100;
        cache.tidy(|| Some(own + 3 * MIB / 2));
    }
    assert!((1000..2200).contains(&(before - cache.total().keys)));
}

#[test]
fn keys_and_values_are_taken_up_to_their_limits() {
    let cache = Cache::with(|options| options.max_value_bytes = MIB);
    let longest = "k".repeat(MAX_KEY_BYTES);
    cache.set(&longest, &vec![7; MIB], Forever);
    let over = cache.try_set(&longest, &vec![0; MIB + 1], Forever);
    assert_eq!(
        over,
        Err(Error::ValueTooLarge {
            bytes: MIB + 1,
            limit: MIB
        })
    );
    assert_eq!(cache.get(&longest), Some(vec![7; MIB]));
    let over = cache.try_set(&(longest + "k"), b"", Forever);
    assert_eq!(
        over,
        Err(Error::KeyTooLarge {
            bytes: MAX_KEY_BYTES + 1
        })
    );
}

#[test]
fn transaction_that_keeps_replacing_a_large_value_is_refused_and_undone() {
    let cache = evicting();
    cache.set("large", &vec![0; MIB], Forever);
    let key = cache.key(b"large");
    let append = |old: Option<&[u8]>, new: &mut Vec<u8>| {
        *new = [old.unwrap(), b"+"].concat();
        Ok::<_, Error>(())
    };
    let txn = cache
        .session()
        .atomically(Scope::Keys(&[key]), 60, |session| {
            (0..60).try_for_each(|_| session.update(key, Forever, append).map(drop))
        });
    assert_eq!(txn, Err(Error::OutOfMemory));
    assert_eq!(cache.get("large").unwrap().len(), MIB);
}

#[test]
fn stalled_log_does_not_make_one_write_empty_the_cache() {
    let cache = evicting();
    cache.fill("key", 2000, 4000, Forever);
    let watcher = cache.watch(Interest::AllValues);
    cache.feed().hold(Some(&watcher.at.offsets));
    cache.set("large", &vec![0; MIB], Forever);
    assert!(cache.total().keys > 1000);
}

#[test]
fn copy_in_the_feed_of_a_large_value_is_within_the_limit() {
    let cache = evicting();
    let _log = cache.watch(Interest::NewValues);
    cache.fill("key", 2000, 4000, Forever);
    cache.set("large", &vec![0; 2 * MIB], Forever);
    assert!(cache.used() <= LIMIT);
}

#[test]
fn garbage_in_one_corner_is_found_rather_than_a_write_refused() {
    let cache = Cache::limited(32 * MIB, Eviction::None);
    fill_up(&cache, "key", Forever);
    (0..100).for_each(|nth| assert!(cache.delete(&format!("key{nth}"))));
    (0..3000).for_each(|nth| _ = cache.set("rewritten", &vec![0; 3000 + nth % 2], Forever));
    assert!(cache.used() <= 32 * MIB);
}

#[test]
fn flushes_inside_one_transaction_do_not_pile_up_unseen() {
    let cache = evicting();
    let txn = cache.session().atomically(Scope::Everything, 1, |session| {
        (0..200).try_for_each(|_| {
            session.set(session.key(b"key"), b"", Forever, Condition::Always)?;
            session.flush()
        })
    });
    assert_eq!(txn, Err(Error::OutOfMemory));
}
