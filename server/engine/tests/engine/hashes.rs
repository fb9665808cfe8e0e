//! What the model's few fields don't reach: large hashes, and the events of fields.

use std::collections::HashSet;
use std::ops::ControlFlow;

use wane_engine::Lifetime::{self, For, Forever};
use wane_engine::feed::Change::*;
use wane_engine::feed::Interest;

use crate::fixture::Cache;

fn set_fields(cache: &Cache, prefix: &str, count: usize, lifetime: Lifetime) {
    (0..count)
        .for_each(|nth| cache.set_field("hash", &format!("{prefix}{nth}"), b"value", lifetime));
}

fn len(cache: &Cache) -> usize {
    cache
        .session()
        .hash_read(cache.key(b"hash"), |hash| hash.len())
        .unwrap()
}

#[test]
fn fields_expire_actively_by_name_and_the_key_goes_with_the_last() {
    let cache = Cache::new();
    cache.set_field("hash", "early", b"1", For(10));
    cache.set_field("hash", "late", b"2", For(20));
    let mut reader = cache.watch(Interest::AllValues);
    let mut seen_after = |ms| {
        cache.advance(ms);
        cache.run_cycles();
        reader.map(|effect| {
            (
                effect.change,
                effect.field.map(<[u8]>::to_vec),
                effect.value.map(<[u8]>::to_vec),
            )
        })
    };
    assert_eq!(seen_after(10), []);
    assert_eq!(
        seen_after(1),
        [(FieldExpired, Some(b"early".into()), Some(b"1".into()))]
    );
    assert_eq!(
        seen_after(10),
        [
            (FieldExpired, Some(b"late".into()), Some(b"2".into())),
            (Expired, None, None)
        ]
    );
    assert_eq!(cache.total().keys, 0);
}

#[test]
fn request_hides_all_dead_fields_but_removes_only_a_few() {
    let cache = Cache::new();
    set_fields(&cache, "dead", 3000, For(1));
    set_fields(&cache, "live", 10, For(1000));
    let mut reader = cache.watch(Interest::Keys);
    cache.advance(2);
    assert_eq!(len(&cache), 10);
    assert!(cache.total().expired_fields < 100);
    cache.run_cycles();
    assert_eq!(reader.changes(), [FieldExpired; 3000]);
    assert_eq!(len(&cache), 10);
}

#[test]
fn hash_with_only_dead_fields_left_is_missing_and_expires_before_it_is_replaced() {
    let cache = Cache::new();
    set_fields(&cache, "dead", 3000, For(1));
    let mut reader = cache.watch(Interest::Keys);
    cache.advance(2);
    assert_eq!(cache.get("hash"), None);
    cache.set("hash", b"string", Forever);
    assert!(reader.changes().ends_with(&[FieldExpired, Expired, Set]));
}

#[test]
fn paging_visits_each_lasting_field_once_while_others_come_and_go() {
    let cache = Cache::new();
    set_fields(&cache, "lasting", 500, Forever);
    set_fields(&cache, "passing", 3000, For(5));
    let (mut seen, mut cursor, mut pages) = (HashSet::new(), Some(0), 0);
    while let Some(from) = cursor {
        let visit = |field: wane_engine::Field| {
            assert!(seen.insert(field.name.to_vec()));
            ControlFlow::Break(())
        };
        cursor = cache
            .session()
            .hash_read(cache.key(b"hash"), |hash| hash.page(from, visit))
            .unwrap();
        set_fields(&cache, &format!("new{pages}-"), 10, For(20));
        cache.advance(1);
        cache.run_cycles();
        pages += 1;
    }
    assert!(pages > 10);
    assert_eq!(
        seen.iter()
            .filter(|name| name.starts_with(b"lasting"))
            .count(),
        500
    );
}
