//! The ways in which a trace may be saved, and the ways in which it may be wrong.

use std::io::Cursor;

use super::*;

const KEYS: &str = "a\nb\na\n";
const ROWS: &str = "0,a,1,10,7,set,60\n1,b,1,0,7,get,0\n";

fn read_as(bytes: impl Into<Vec<u8>>, format: Option<Format>) -> Result<Vec<String>> {
    let mut trace = Trace::open(Cursor::new(bytes.into()), format)?;
    let mut requests = Vec::new();
    while let Some(Request {
        verb,
        key,
        value_size,
        ttl,
        ..
    }) = trace.next()?
    {
        requests.push(format!(
            "{verb:?} {} {value_size:?} {ttl:?}",
            key.escape_ascii()
        ));
    }
    Ok(requests)
}

fn read(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    read_as(bytes, None).unwrap()
}

#[test]
fn both_formats_are_recognised() {
    assert_eq!(
        read(KEYS),
        ["Get a None None", "Get b None None", "Get a None None"]
    );
    assert_eq!(
        read(ROWS),
        ["Set a Some(10) Some(60s)", "Get b Some(0) None"]
    );
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let columns = "Timestamp (s),Key,Key size,Value size,Client id,Operation,TTL (s)";
    for (clean, header) in [(KEYS, "Key"), (ROWS, columns)] {
        let marked = format!("\u{feff}{clean}");
        let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
        let (first, rest) = clean.split_at(3);
        let pack = |text: &[u8]| zstd::encode_all(text, 1).unwrap();
        let variants: [Vec<u8>; 15] = [
            format!("sep=,\n{clean}").into(),
            clean.replace(",10,", ",10.0,").into(),
            marked.clone().into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
            pack(&utf16(u16::to_le_bytes)),
            [pack(first.as_bytes()), pack(rest.as_bytes())].concat(),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.trim_end().into(),
            clean.replace(',', ";").replace('\n', ";\n").into(),
            clean.replace(',', "\t").into(),
            clean.replace('a', "\"a\"").into(),
            format!("\n{}", clean.replace('\n', " \n\n,,\n")).into(),
            format!("{header}\n{clean}{header}\n").into(),
        ];
        for variant in variants {
            assert_eq!(
                read(variant.clone()),
                read(clean),
                "{}",
                variant.escape_ascii()
            );
        }
    }
}

#[test]
fn a_header_may_reorder_the_columns() {
    let rows = "op,ttl,key,value_size,time\nset,60,a,10,0\nget,0,b,0,1\n";
    assert_eq!(read(rows), read(ROWS));
}

#[test]
fn a_key_may_hold_commas() {
    assert_eq!(read("0,a,b,3,9,7,get,0"), ["Get a,b Some(9) None"]);
    assert_eq!(
        read_as("a,b", Some(Format::Keys)).unwrap(),
        ["Get a,b None None"]
    );
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    let long = format!("a\n{}", "k".repeat(70_000));
    for (text, message) in [
        ("\r\n\r\n", "no requests"),
        ("key\n", "no requests"),
        (
            &format!("My trace\n{}", "7\n".repeat(30)),
            "from line 1 on looks like a title",
        ),
        ("a\r\n\r\nb;c\r\n", "line 3: found 2 fields"),
        ("a\n\"b\nc\n", "line 2: a quote is never closed"),
        ("a\0\n\0", "line 1: a NUL byte"),
        (&long, "line 2: longer than a key"),
        (&format!("{ROWS}2,c,1"), "line 3: expected 7 fields"),
        (
            &format!("{ROWS}2,c,1,1,1,fetch,0"),
            "line 3: \"fetch\" is not an operation",
        ),
        ("0,c,1,-1,1,set,0", "line 1: the value size \"-1\""),
        ("0,c,1,1,1,set,soon", "line 1: the TTL \"soon\""),
    ] {
        let error = format!("{:#}", read_as(text, None).unwrap_err());
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_cut_zstd_file_is_an_error() {
    let packed = zstd::encode_all(ROWS.as_bytes(), 1).unwrap();
    assert!(read_as(&packed[..packed.len() - 2], None).is_err());
}

mod fuzz {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    const PIECES: &str = ",|;|\"|\n|\r|\t| |\0|\u{feff}|é|a|9|-1|.5|1e400|NaN|18446744073709551616|\
                          set|key|sep=|0,a,1,10,7,set,|,a,1,10,7,get,0\n|0,a,1,|,7,add,60\n|\
                          op,ttl,key,value_size,time\n";

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 1000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_trace_gives_at_most_a_request_a_line_or_names_the_line_that_is_wrong(
            start in select(&["", KEYS, ROWS][..]),
            pieces in vec(select(Vec::from_iter(PIECES.split('|'))), 0..8),
            end in vec(any::<u8>(), 0..2),
        ) {
            let bytes = [start.as_bytes(), pieces.concat().as_bytes(), &end].concat();
            let lines = bytes.split(|byte| b"\r\n".contains(byte)).count();
            match read_as(bytes, None).map_err(|error| format!("{error:#}")) {
                Ok(requests) => prop_assert!(requests.len() <= lines),
                Err(error) => prop_assert!(error.contains("line ") || error.contains("no requests"), "{error}"),
            }
        }
    }
}
