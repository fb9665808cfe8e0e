//! Dumps, replicas and loading.

use proptest::prelude::*;
use wane_engine::Lifetime::{For, Forever};
use wane_engine::feed::{Change, Interest, Record, Records};
use wane_engine::{DumpCursor, Error, Eviction, Role};

use crate::fixture::{Cache, MIB, seeded};
use crate::model::{run, steps};

fn copy_in(role: Role, max_memory: usize, eviction: Eviction) -> Cache {
    let copy = Cache::with(|options| {
        (
            options.seed,
            options.settings.max_memory,
            options.settings.eviction,
        ) = (2, max_memory, eviction);
    });
    copy.set_role(role);
    copy
}

fn replica() -> Cache {
    copy_in(Role::Replica, 64 * MIB, Eviction::Auto)
}

fn dump(cache: &Cache) -> Vec<u8> {
    let (mut cursor, mut bytes) = (DumpCursor::default(), Vec::new());
    while cache.dump(&mut cursor, &mut bytes, 4096) {}
    bytes
}

fn load(bytes: &[u8], load: impl Fn(&Record) -> Result<(), Error>) -> Result<(), Error> {
    Records::new(bytes).try_for_each(|record| load(&record.unwrap()))
}

#[test]
fn replica_hides_expired_key_until_primary_removes_it() {
    let (primary, replica) = (Cache::new(), replica());
    let mut link = primary.watch(Interest::NewValues);
    primary.set("key", b"last", For(10));
    link.relay_to(&replica);
    let mut watcher = replica.watch(Interest::AllValues);

    replica.advance(11);
    replica.run_cycles();
    assert_eq!((replica.get("key"), replica.contents().len()), (None, 0));
    assert_eq!(replica.try_set("key", b"", Forever), Err(Error::ReadOnly));
    assert_eq!(replica.total().keys, 1);
    assert!(!dump(&replica).is_empty());

    primary.advance(11);
    assert!(dump(&primary).is_empty());
    link.relay_to(&replica);
    assert_eq!(replica.total().keys, 0);
    let seen = watcher.map(|effect| (effect.change, effect.value.map(<[u8]>::to_vec)));
    assert_eq!(seen, [(Change::Expired, Some(b"last".to_vec()))]);
}

#[test]
fn promoted_replica_stays_above_the_versions_of_a_faster_clock() {
    let (primary, replica) = (Cache::new(), replica());
    let mut link = primary.watch(Interest::NewValues);
    primary.advance(60_000);
    let version = primary.set("key", b"", Forever);
    primary.session().flush().unwrap();
    link.relay_to(&replica);
    replica.set_role(Role::Primary);
    assert!(replica.set("key", b"", Forever) > version);
}

#[test]
fn data_of_a_full_primary_fits_the_same_limit_and_is_evicted_or_refused_under_a_lower_one() {
    let primary = Cache::limited(8 * MIB, Eviction::Auto);
    let _log = primary.watch(Interest::NewValues);
    primary.fill("key", 30_000, 400, Forever);
    let bytes = dump(&primary);
    for (role, limit, eviction, outcome, whole) in [
        (Role::Replica, 8, Eviction::Auto, Ok(()), true),
        (Role::Loading, 8, Eviction::Auto, Ok(()), true),
        (Role::Loading, 4, Eviction::Auto, Ok(()), false),
        (
            Role::Loading,
            4,
            Eviction::None,
            Err(Error::OutOfMemory),
            false,
        ),
        (
            Role::Replica,
            4,
            Eviction::Auto,
            Err(Error::OutOfMemory),
            false,
        ),
    ] {
        let copy = copy_in(role, limit * MIB, eviction);
        assert_eq!(load(&bytes, |record| copy.load(record)), outcome);
        assert_eq!(copy.total().keys == primary.total().keys, whole);
        assert!(copy.used() <= limit * MIB * 21 / 20);
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn dump_beside_traffic_plus_the_feed_is_an_exact_copy(before in steps(), during in steps()) {
        let (primary, replica) = (Cache::new(), replica());
        before.iter().for_each(|step| _ = run(&primary, step));
        let mut link = primary.watch(Interest::NewValues);
        let (mut cursor, mut bytes) = (DumpCursor::default(), Vec::new());
        let mut traffic = during.chunks(6);
        while primary.dump(&mut cursor, &mut bytes, 1) {
            traffic.next().into_iter().flatten().for_each(|step| _ = run(&primary, step));
        }
        let expected = primary.contents();
        bytes.extend(link.bytes().unwrap());

        let staging = replica.stage();
        load(&bytes, |record| staging.load(record)).unwrap();
        prop_assert_eq!(replica.total().keys, 0);
        staging.install();
        replica.clock.set_wall(primary.now_ms() as u64);
        prop_assert_eq!(replica.contents(), expected);
        prop_assert_eq!(replica.total().keys, primary.total().keys);
    }
}
