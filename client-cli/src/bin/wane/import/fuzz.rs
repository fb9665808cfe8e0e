//! The readers of an import, on input that is nearly right.

use std::io::Read;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::record::Contents;
use super::*;

const FILES: [&str; 5] = [
    "key,value,ttl,expires_at\na,\"x, \"\"y\",10m,\nb,é,,2099-01-01T00:00:00+01:00\n",
    "Title\r\nKey;Value;Expires At\r\na;1;3/24/2031, 5:06:00 PM\r\nb;2;March 24, 2031 17:06 UTC\r\n",
    "key\tvalue\tttl_ms\texpires_at_ms\na\t1\t500\t\nb\t2\t\t1932138360000\n",
    r#"{"format":1,"key":"a","value":{"base64":"/9g="},"expires_at_ms":32503680000000}
{"key":"b","value":"x","ttl":30}"#,
    r#"{"key":"h","fields":[{"name":"f","value":"v","expires_at":"24.03.2031 17:06"}]}
{"key":"h","fields":{"g":"w"},"continues":true}"#,
];
const STRAYS: &str = "\"|,|;|\t|\r|\n|\0|{|}|[|]|:|\\|\\ud800|-|+|.|/| |0|9999|-1|1e999|null|true|é|\
                      \u{feff}|\u{202f}|Z|T|y|18446744073709551615|9223372036854775807";

/// One of `FILES`, with a few of its stretches replaced.
fn file() -> impl Strategy<Value = Vec<u8>> {
    let known = select(Vec::from_iter(STRAYS.split('|'))).prop_map(Vec::from);
    let stray = prop_oneof![8 => known, 1 => vec(any::<u8>(), 0..2)];
    let edits = vec((any::<Index>(), 0..5_usize, stray), 1..4);
    (select(&FILES[..]), edits).prop_map(|(file, edits)| {
        edits
            .into_iter()
            .fold(file.into(), |file: Vec<u8>, (at, len, stray)| {
                let (before, after) = file.split_at(at.index(file.len()));
                [before, &stray, after.get(len..).unwrap_or_default()].concat()
            })
    })
}

/// Each record's key, size and whether it has a deadline; or the message.
fn read(file: impl Read) -> Result<Vec<(Vec<u8>, usize, bool)>, String> {
    let import = Import {
        source: "-".into(),
        encoding: None,
        time_zone: Some(TimeZone::UTC),
        date_order: None,
        keep_spaces: false,
        dry_run: true,
    };
    let mut records = Vec::new();
    let read = import.read_text(file, &mut |record| {
        assert!(!matches!(&record.contents, Contents::Hash(fields) if fields.is_empty()));
        records.push((record.key.clone(), record.size(), record.deadline.is_some()));
        Ok(())
    });
    read.map(|_| records)
        .map_err(|problem| format!("{problem:?}"))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_file_reads_the_same_in_pieces_and_a_refusal_names_a_line(
        file in file(),
        cut in any::<Index>(),
    ) {
        let whole = read(&file[..]);
        if let Err(message) = &whole {
            prop_assert!(message.contains("line ") || message.contains("save it as"), "{message}");
        }
        let (head, tail) = file.split_at(cut.index(file.len() + 1));
        prop_assert_eq!(read(head.chain(tail)), whole);
    }
}

#[test]
fn the_files_are_good_before_they_are_damaged() {
    for file in FILES {
        assert_eq!(read(file.as_bytes()).map(|records| records.len()), Ok(2));
    }
}
