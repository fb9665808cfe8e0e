//! Leases, stale copies and observers.

use std::time::Duration;

use wane_engine::Lifetime::{For, Forever};
use wane_engine::feed::{Change, Interest};
use wane_engine::{Condition, ExpireIf, LeaseId, Leased};

use crate::fixture::Cache;

fn lease(cache: &Cache) -> Leased {
    cache
        .session()
        .lease(cache.key(b"key"), Duration::from_millis(100))
        .unwrap()
}

fn granted(cache: &Cache) -> LeaseId {
    match lease(cache) {
        Leased::Granted(id) => id,
        other => panic!("not granted: {other:?}"),
    }
}

fn fill(cache: &Cache, id: LeaseId) -> bool {
    cache
        .session()
        .fill(cache.key(b"key"), id, b"filled", For(10), 50)
        .unwrap()
        .stored
}

/// Each way to change the key behind a lease holder's back.
const INTERFERENCE: [fn(&Cache); 4] = [
    |cache| _ = cache.delete("key"),
    |cache| _ = cache.set("key", b"", For(1)),
    |cache| cache.set_field("key", "field", b"", For(1)),
    |cache| cache.session().flush().unwrap(),
];

#[test]
fn one_caller_fills_and_the_others_wait_for_it() {
    let cache = Cache::new();
    let id = granted(&cache);
    let Leased::Wait { observer, at_most } = lease(&cache) else {
        panic!("not told to wait")
    };
    assert_eq!(at_most, Duration::from_millis(100));
    assert_eq!(
        (cache.get("key"), cache.total().keys, observer.has_changed()),
        (None, 0, false)
    );
    assert!(fill(&cache, id));
    assert!(observer.has_changed());
    assert!(matches!(lease(&cache), Leased::Hit { value, .. } if value == b"filled"));
    assert!(!fill(&cache, id));
}

#[test]
fn lease_passes_on_after_its_time_or_its_release() {
    let cache = Cache::new();
    let first = granted(&cache);
    cache.advance(100);
    let second = granted(&cache);
    assert!(!fill(&cache, first));
    assert_eq!(cache.session().release(cache.key(b"key"), second), Ok(true));
    assert!(fill(&cache, granted(&cache)));
}

#[test]
fn write_delete_or_flush_voids_a_lease_and_wakes_its_waiters() {
    for interfere in INTERFERENCE {
        let cache = Cache::new();
        let id = granted(&cache);
        let Leased::Wait { observer, .. } = lease(&cache) else {
            panic!("not told to wait")
        };
        interfere(&cache);
        cache.advance(2);
        assert!(observer.has_changed());
        assert!(!fill(&cache, id));
    }
}

#[test]
fn stale_copy_serves_lease_calls_alone_and_only_within_its_window() {
    let cache = Cache::new();
    fill(&cache, granted(&cache));
    let mut reader = cache.watch(Interest::Keys);
    cache.advance(11);
    cache.run_cycles();
    assert_eq!(reader.changes(), [Change::Expired]);
    assert_eq!((cache.get("key"), cache.contents().len()), (None, 0));
    assert_eq!(cache.stats().memory.payload_bytes, 9);

    granted(&cache);
    assert!(matches!(lease(&cache), Leased::Stale(value) if value == b"filled"));
    cache.advance(50);
    assert!(matches!(lease(&cache), Leased::Wait { .. }));
    cache.advance(1000);
    cache.run_cycles();
    assert_eq!(
        (reader.changes(), cache.stats().memory.payload_bytes),
        (vec![], 0)
    );
}

#[test]
fn stale_copy_goes_with_a_write_delete_or_flush() {
    for interfere in INTERFERENCE {
        let cache = Cache::new();
        fill(&cache, granted(&cache));
        cache.advance(11);
        interfere(&cache);
        cache.advance(2);
        granted(&cache);
        assert!(matches!(lease(&cache), Leased::Wait { .. }));
    }
}

#[test]
fn observer_sees_a_new_deadline_an_expiry_and_a_create_and_delete() {
    let cache = Cache::new();
    let key = cache.key(b"key");
    let changes = |change: &dyn Fn()| {
        let observer = cache.session().observe(key).unwrap();
        change();
        observer.has_changed()
    };
    assert!(!changes(&|| cache.session().flush().unwrap()));
    assert!(changes(
        &|| _ = (cache.set("key", b"", Forever), cache.delete("key"))
    ));
    cache.set("key", b"", Forever);
    assert!(!changes(
        &|| _ = (cache.get("key"), cache.set("other", b"", Forever))
    ));
    assert!(changes(&|| _ = cache.session().expire(
        key,
        For(1),
        ExpireIf::Always,
        Condition::Always
    )));
    assert!(changes(&|| _ = (cache.advance(2), cache.run_cycles())));
}
