//! Scans while tables grow and shrink.

use std::collections::HashSet;
use std::ops::ControlFlow;

use wane_engine::Lifetime::{For, Forever};

use crate::fixture::Cache;

#[test]
fn key_that_is_there_throughout_is_returned_once_across_resizes() {
    let cache = Cache::new();
    cache.fill("lasting", 3000, 1, Forever);
    let (mut seen, mut cursor) = (HashSet::new(), Some(0));
    for page in 0.. {
        let Some(from) = cursor else { break };
        let mut taken = 0;
        cursor = cache.session().scan(from, 40, |key, _| {
            assert!(seen.insert(key.to_vec()));
            taken += 1;
            if taken < 25 {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        assert!(taken < 30);
        if page == 20 {
            cache.fill("passing", 40_000, 1, For(1));
        } else if page == 400 {
            cache.advance(2);
            cache.run_cycles();
            cache.finish_tidying();
        }
    }
    assert_eq!(cache.total().keys, 3000);
    assert_eq!(
        seen.iter()
            .filter(|key| key.starts_with(b"lasting"))
            .count(),
        3000
    );
}

#[test]
fn scan_expires_the_dead_keys_that_it_meets() {
    let cache = Cache::new();
    cache.fill("dead", 50, 1, For(1));
    cache.set("live", b"", Forever);
    cache.advance(2);
    assert_eq!(cache.contents().len(), 1);
    assert_eq!(cache.total().expired_lazily, 50);
    assert_eq!(cache.session().random_key(), Some(b"live".to_vec()));
}

#[test]
fn keys_made_to_collide_under_the_hash_librarys_fixed_seed_are_spread() {
    let cache = Cache::new();
    for nth in 0..200_u64 {
        let name = [nth.to_le_bytes(), 0x3f84_d5b5_b547_0917_u64.to_le_bytes()].concat();
        cache
            .session()
            .set(
                cache.key(&name),
                b"",
                Forever,
                wane_engine::Condition::Always,
            )
            .unwrap();
    }
    assert!(cache.stats().shards.iter().all(|shard| shard.keys < 50));
}
