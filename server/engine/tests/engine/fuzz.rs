//! The engine's parsers, on input that is nearly right.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use wane_engine::Glob;
use wane_engine::Lifetime::Forever;
use wane_engine::feed::{Interest, Position, Records};

use crate::fixture::{Cache, seeded};
use crate::model::{run, steps};

/// Replaces a few bytes at some place by a few others.
type Edit = (Index, usize, Vec<u8>);

fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let byte = prop_oneof![any::<u8>(), 0..16_u8, select(&[0x7f, 0x80, 0xff][..])];
    let overwrite = (any::<Index>(), byte, select(&[1, 1, 1, 8][..]))
        .prop_map(|(at, byte, len)| (at, len, vec![byte; len]));
    let shift = (any::<Index>(), 0..4_usize, vec(any::<u8>(), 0..4));
    vec(prop_oneof![4 => overwrite, 1 => shift], 1..4)
}

fn edited(bytes: &[u8], edits: &[Edit]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for (at, len, new) in edits {
        let at = at.index(bytes.len() + 1);
        bytes.splice(at..bytes.len().min(at + len), new.iter().copied());
    }
    bytes
}

/// Tries every way to stretch each star. It leaves single elements to `Glob`.
fn matches_exhaustively(elements: &[&str], text: &[u8]) -> bool {
    match (elements, text) {
        ([], _) => text.is_empty(),
        (["*", rest @ ..], _) => (0..=text.len()).any(|n| matches_exhaustively(rest, &text[n..])),
        ([element, rest @ ..], [byte, text @ ..]) => {
            Glob::new(element.as_bytes()).matches(&[*byte]) && matches_exhaustively(rest, text)
        }
        (_, []) => false,
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn damaged_records_leave_a_keyspace_that_works(steps in steps(), damage in vec(edits(), 8)) {
        let (source, copy) = (Cache::new(), Cache::new());
        let mut link = source.watch(Interest::AllValues);
        steps.iter().for_each(|step| _ = run(&source, step));
        let intact = link.bytes().unwrap();

        let mut reader = copy.watch(Interest::AllValues);
        for (record, edits) in Records::new(&intact).zip(damage.iter().cycle()) {
            let bytes = edited(record.unwrap().bytes(), edits);
            for record in Records::new(&bytes).map_while(Result::ok) {
                prop_assert_eq!(copy.apply(&record), Ok(()));
            }
        }
        copy.run_cycles();
        let contents = copy.contents();
        prop_assert!(contents.len() as u64 <= copy.total().keys);
        copy.set("key", b"value", Forever);
        prop_assert_eq!(copy.get("key"), Some(b"value".to_vec()));
        // A damaged record may claim more lanes than it had, but the feed stays readable.
        if let Ok(relayed) = reader.bytes() {
            prop_assert!(Records::new(&relayed).all(|record| record.is_ok()));
        }
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_token_is_refused_or_names_a_position(
        offsets in prop::array::uniform16(prop_oneof![0..300_u64, any::<u64>()]),
        edits in edits(),
    ) {
        let mut position = Position::default();
        position.offsets.0 = offsets;
        prop_assert_eq!(Position::decode(&position.encode()), Some(position));
        if let Some(other) = Position::decode(&edited(&position.encode(), &edits)) {
            prop_assert_eq!(Position::decode(&other.encode()), Some(other));
        }
    }

    #[test]
    fn retrying_only_the_latest_star_misses_no_match(
        elements in vec(select(&["*", "*", "?", "a", "b", r"\*", "[ab]", "[^a]", "[*]"][..]), 0..7),
        text in vec(select(&b"ab*"[..]), 0..8),
    ) {
        let glob = Glob::new(elements.concat().as_bytes());
        prop_assert_eq!(glob.matches(&text), matches_exhaustively(&elements, &text));
    }

    #[test]
    fn any_bytes_are_a_pattern_and_escaped_they_match_only_themselves(
        pattern in vec(select(&br"*?[]^-\ab"[..]), 0..8),
        text in vec(select(&br"*?[]^-\ab"[..]), 0..4),
    ) {
        let matches = Glob::new(&pattern).matches(&text);
        prop_assert!(!matches || Glob::new(&[b"*", &pattern[..]].concat()).matches(&text));
        let escaped = Glob::new(&pattern.iter().flat_map(|&byte| [b'\\', byte]).collect::<Vec<_>>());
        prop_assert!(escaped.matches(&pattern));
        prop_assert_eq!(escaped.matches(&text), text == pattern);
    }
}
