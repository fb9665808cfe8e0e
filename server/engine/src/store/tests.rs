//! The allocator against a model. These are also the tests to run under valgrind.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Append {
        key: usize,
        value: usize,
        stale_ms: u32,
        main: bool,
    },
    Overwrite(usize),
    Free(usize),
    Clean {
        main: bool,
    },
    Compact,
}

/// An entry, and what it must hold.
struct Held {
    entry: Entry,
    key: Vec<u8>,
    value: Vec<u8>,
    stale_ms: u32,
    serial: u64,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let key = prop_oneof![20 => 0..40usize, 1 => Just(crate::MAX_KEY_BYTES)];
    let value = prop_oneof![0..300usize, 0..20_000usize, 16_383..16_386usize];
    let append = (key, value, 0..2u32, any::<bool>()).prop_map(|(key, value, stale_ms, main)| {
        Step::Append {
            key,
            value,
            stale_ms,
            main,
        }
    });
    let step = prop_oneof![
        10 => append,
        2 => any::<usize>().prop_map(Step::Overwrite),
        6 => any::<usize>().prop_map(Step::Free),
        1 => any::<bool>().prop_map(|main| Step::Clean { main }),
        1 => Just(Step::Compact),
    ];
    prop::collection::vec(step, 0..400)
}

fn queue(main: bool) -> Queue {
    if main { Queue::Main } else { Queue::Probation }
}

fn bytes(len: usize, serial: u64) -> Vec<u8> {
    serial.to_le_bytes().repeat(len / 8 + 1)[..len].to_vec()
}

fn move_out(cleaning: Option<Cleaning>, arena: &Arena, held: &mut [Held]) {
    let Some(mut cleaning) = cleaning else { return };
    for resident in cleaning.segment().residents() {
        let held = held
            .iter_mut()
            .find(|held| held.entry.id() == resident.id)
            .unwrap();
        assert_eq!(resident.key, held.key);
        let standing = Standing {
            queue: Queue::Main,
            uses: 1,
        };
        held.entry.relocate(standing, |draft| arena.append(draft));
    }
    assert!(cleaning.segment().is_dead());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn entries_keep_their_contents_and_all_memory_comes_back(steps in steps()) {
        let parts = Parts::new(1);
        let arena = Arena::new(parts.pool.clone(), 2);
        let mut held: Vec<Held> = Vec::new();
        for (serial, step) in (1..).zip(steps) {
            match step {
                Step::Append { key, value, stale_ms, main } => {
                    let (key, value) = (bytes(key, !serial), bytes(value, serial));
                    let entry = arena.append(Draft {
                        key: &key,
                        rank: serial as u16,
                        body: Body::text(&value, stale_ms, &parts.meter),
                        version: Version::new(serial),
                        deadline: Due(!serial),
                        standing: Standing { queue: queue(main), uses: 0 },
                    });
                    held.push(Held { entry, key, value, stale_ms, serial });
                }
                Step::Overwrite(_) | Step::Free(_) if held.is_empty() => {}
                Step::Overwrite(pick) => {
                    let pick = pick % held.len();
                    let held = &mut held[pick];
                    let value = bytes(held.value.len(), serial);
                    if held.entry.overwrite(&Body::text(&value, 0, &parts.meter)) {
                        held.value = value;
                    }
                }
                Step::Free(pick) => drop(held.swap_remove(pick % held.len())),
                Step::Clean { main } => move_out(arena.oldest(queue(main)), &arena, &mut held),
                Step::Compact => move_out(arena.sparsest(4, 1), &arena, &mut held),
            }
        }

        for Held { entry, key, value, stale_ms, serial } in &held {
            prop_assert_eq!(entry.key(), key);
            prop_assert_eq!((entry.version().get(), entry.deadline().0), (*serial, !serial));
            prop_assert_eq!(entry.rank(), *serial as u16);
            let Content::Text { value: stored, stale_ms: window } = entry.content() else {
                panic!("not a string");
            };
            prop_assert_eq!((stored, window), (&value[..], *stale_ms));
        }
        held.clear();
        while arena.oldest(Queue::Main).or_else(|| arena.oldest(Queue::Probation)).is_some() {}
        prop_assert_eq!((arena.bytes(), parts.meter.used()), (0, 0));
    }
}

#[test]
fn dropping_a_store_returns_every_byte() {
    let parts = Parts::new(1);
    let store = Store::new(&parts, 1);
    for serial in 0..2000 {
        let (name, value) = (bytes(12, serial), bytes(serial as usize * 10, serial));
        let key = parts.hasher.key(&name);
        let entry = store.arena.append(Draft {
            key: key.bytes,
            rank: key.hash.rank(),
            body: Body::text(&value, 0, &parts.meter),
            version: Version::NONE,
            deadline: Due(serial),
            standing: Standing {
                queue: Queue::Probation,
                uses: 0,
            },
        });
        store
            .write(key.hash.stripe())
            .unwrap()
            .insert(key.hash, entry);
    }
    assert_eq!(store.key_count(), 2000);
    assert!(parts.meter.used() > store.count(|tally| &tally.payload));
    drop(store);
    assert_eq!(parts.meter.used(), 0);
}
