//! What the feed records, in which order, and when a position is lost.

use proptest::prelude::*;
use wane_engine::Lifetime::{For, Forever};
use wane_engine::feed::Change::*;
use wane_engine::feed::{Interest, Offsets, Position, PositionLost, Records};
use wane_engine::{Condition, Error, Scope};

use crate::fixture::{Cache, MIB, seeded};

fn small_feed() -> Cache {
    Cache::with(|options| options.feed_bytes = Some(MIB))
}

fn set_together(cache: &Cache, count: usize) {
    let names: Vec<_> = (0..count).map(|nth| format!("together{nth}")).collect();
    let keys: Vec<_> = names
        .iter()
        .map(|name| cache.key(name.as_bytes()))
        .collect();
    let set_all = cache
        .session()
        .atomically(Scope::Keys(&keys), 1, |session| {
            keys.iter()
                .try_for_each(|&key| session.set(key, b"", Forever, Condition::Always).map(drop))
        });
    assert_eq!(set_all, Ok::<_, Error>(()));
}

#[test]
fn nothing_is_recorded_without_a_reader() {
    let cache = Cache::new();
    cache.fill("key", 100, 10, Forever);
    assert_eq!(cache.feed().head().offsets, Offsets::default());
}

#[test]
fn expiry_is_announced_with_its_last_value_before_the_write_that_reuses_the_key() {
    let cache = Cache::new();
    cache.set("key", b"old", For(1));
    let mut reader = cache.watch(Interest::AllValues);
    cache.advance(2);
    cache.set("key", b"new", Forever);
    cache.run_cycles();
    let seen = reader.map(|effect| (effect.change, effect.value.unwrap().to_vec()));
    assert_eq!(seen, [(Expired, b"old".to_vec()), (Set, b"new".to_vec())]);
}

#[test]
fn transaction_and_flush_are_one_record_each_in_the_order_of_time() {
    let cache = Cache::new();
    let mut reader = cache.watch(Interest::Keys);
    cache.fill("before", 20, 1, Forever);
    cache.advance(1);
    set_together(&cache, 30);
    cache.advance(1);
    cache.session().flush().unwrap();
    cache.advance(1);
    cache.fill("after", 20, 1, Forever);

    let mut sizes = Vec::new();
    while reader.at != cache.feed().head() {
        let mut bytes = Vec::new();
        cache.feed().read(&mut reader.at, &mut bytes, 1).unwrap();
        sizes.extend(Records::new(&bytes).map(|record| record.unwrap().effects().count()));
    }
    assert_eq!(sizes, [&[1; 20][..], &[30, 1], &[1; 20]].concat());
}

#[test]
fn slow_reader_is_overtaken_and_the_buffer_stays_bounded() {
    let cache = small_feed();
    let mut reader = cache.watch(Interest::NewValues);
    cache.fill("key", 500, 1000, Forever);
    assert!(cache.feed().resume(&reader.at).is_ok());
    cache.fill("key", 1000, 1000, Forever);
    assert_eq!(reader.bytes(), Err(PositionLost::Overtaken));
    assert!(cache.stats().feed.buffered_bytes <= MIB as u64);
}

#[test]
fn value_larger_than_the_buffer_cuts_nobody_off() {
    for (interest, recorded) in [
        (Interest::AllValues, None),
        (Interest::NewValues, Some(2 * MIB)),
    ] {
        let cache = small_feed();
        let mut reader = cache.watch(interest);
        cache.set("large", &vec![0; 2 * MIB], Forever);
        assert_eq!(
            reader.map(|effect| effect.value.map(<[u8]>::len)),
            [recorded]
        );
    }
}

#[test]
fn reader_that_keeps_up_gets_one_oversized_value_after_another() {
    let cache = small_feed();
    let mut reader = cache.watch(Interest::NewValues);
    for bytes in [5 * MIB, 2 * MIB, MIB / 3, 4 * MIB, 10] {
        cache.set("large", &vec![0; bytes], Forever);
        assert_eq!(reader.map(|effect| effect.value.unwrap().len()), [bytes]);
    }
}

#[test]
fn log_holds_its_place_and_congests_the_feed() {
    let cache = small_feed();
    let mut log = cache.watch(Interest::NewValues);
    cache.feed().hold(Some(&log.at.offsets));
    cache.fill("key", 2000, 1000, For(1));
    assert!(cache.feed().is_congested());
    cache.advance(2);
    cache.run_cycles();
    assert_eq!(log.changes(), [Set; 2000]);
    cache.feed().hold(Some(&log.at.offsets));
    assert!(!cache.feed().is_congested());
}

#[test]
fn recording_outlasts_the_last_reader_and_then_positions_are_refused() {
    let cache = Cache::new();
    let left_at = cache.watch(Interest::Keys).at;
    cache.advance(299_000);
    cache.finish_tidying();
    cache.set("key", b"", Forever);
    let mut back = cache.watch(Interest::Keys);
    back.at = cache.feed().resume(&left_at).unwrap();
    assert_eq!(back.changes(), [Set]);

    let left_at = back.at;
    drop(back);
    cache.advance(300_000);
    cache.finish_tidying();
    assert_eq!(
        cache.feed().resume(&left_at),
        Err(PositionLost::OtherHistory)
    );
}

#[test]
fn position_survives_a_fork_only_up_to_the_fork() {
    let cache = Cache::new();
    let mut reader = cache.watch(Interest::Keys);
    cache.set("key", b"", Forever);
    let mut past_the_fork = cache.feed().head();
    cache.feed().fork();
    cache.delete("key");
    past_the_fork.offsets = cache.feed().head().offsets;
    assert_eq!(reader.changes(), [Set, Deleted]);
    assert_eq!(
        cache.feed().resume(&past_the_fork),
        Err(PositionLost::OtherHistory)
    );
}

#[test]
fn position_inside_a_transaction_is_refused() {
    let cache = Cache::new();
    let mut reader = cache.watch(Interest::Keys);
    set_together(&cache, 200);
    reader.at.offsets.0[3] += 1;
    assert_eq!(reader.bytes(), Err(PositionLost::OtherHistory));
}

#[test]
fn token_of_format_1_opens() {
    let token = *b"\x01\x07\0\0\0\0\0\0\0\xac\x02\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x05";
    let mut offsets = Offsets::default();
    (offsets.0[0], offsets.0[15]) = (300, 5);
    let position = Position {
        history: 7,
        offsets,
    };
    assert_eq!(Position::decode(&token), Some(position));
    assert_eq!(position.encode(), token);
    assert!((0..token.len()).all(|cut| Position::decode(&token[..cut]).is_none()));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn forged_position_is_refused_or_leads_to_the_head(offsets in prop::array::uniform16(0..3u64)) {
        let cache = Cache::new();
        let mut reader = cache.watch(Interest::Keys);
        cache.fill("key", 60, 1, Forever);
        set_together(&cache, 3);
        set_together(&cache, 8);
        for (offset, (head, back)) in reader.at.offsets.0.iter_mut().zip(cache.feed().head().offsets.0.into_iter().zip(offsets)) {
            *offset = head.saturating_sub(back);
        }
        prop_assert!(reader.bytes().is_err() || reader.at == cache.feed().head());
    }
}
