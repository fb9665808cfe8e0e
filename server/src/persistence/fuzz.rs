//! Starts and repairs on damaged copies of the sample directory.

use std::fs;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use super::directory::Directory;
use super::error::Error;
use super::frame::{FILE_HEADER_BYTES, HEADER_BYTES, Header};
use super::repair::salvage;
use super::tests::keys_loaded_from;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/format-1");
const FILES: [&str; 3] = ["0000000002.snapshot", "0000000002.log", "0000000003.log"];

#[derive(Clone, Copy, Debug)]
enum Damage {
    Cut,
    Insert(u8),
    Fill(u8, usize),
    /// Within a frame's payload, whose checksums are then made to fit.
    FillUnnoticed(u8, usize),
}

impl Damage {
    fn strike(self, file: &mut Vec<u8>, at: usize) {
        let fill = |bytes: &mut [u8], byte, len| bytes.iter_mut().take(len).for_each(|b| *b = byte);
        match self {
            Self::Cut => file.truncate(at),
            Self::Insert(byte) => file.insert(at, byte),
            Self::Fill(byte, len) => fill(&mut file[at..], byte, len),
            Self::FillUnnoticed(byte, len) => {
                let mut start = FILE_HEADER_BYTES;
                while let Some(frame) = file.get_mut(start..)
                    && let Some((bytes, rest)) = frame.split_first_chunk_mut()
                    && let Some(header) = Header::decode(bytes, start as u64)
                    && let Some(payload) = rest.get_mut(..header.length as usize)
                {
                    if let Some(within) = at.checked_sub(start + HEADER_BYTES) {
                        fill(payload.get_mut(within..).unwrap_or_default(), byte, len);
                        *bytes = Header::encode(header.kind, payload, start as u64);
                    }
                    start += HEADER_BYTES + payload.len();
                }
            }
        }
    }
}

fn damage() -> impl Strategy<Value = Damage> {
    let byte = || prop_oneof![any::<u8>(), 0..16_u8, Just(0xff)];
    prop_oneof![
        1 => Just(Damage::Cut),
        1 => byte().prop_map(Damage::Insert),
        2 => (byte(), 1..600_usize).prop_map(|(byte, len)| Damage::Fill(byte, len)),
        8 => (byte(), select(&[1, 1, 16][..])).prop_map(|(byte, len)| Damage::FillUnnoticed(byte, len)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_directory_loads_or_names_a_file_and_loads_after_repair(
        blows in vec((select(&FILES[..]), any::<Index>(), damage()), 1..4),
    ) {
        let home = TempDir::new().unwrap();
        for name in FILES {
            let mut file = fs::read(Path::new(SAMPLE).join(name)).unwrap();
            for (_, at, damage) in blows.iter().filter(|(struck, ..)| *struck == name) {
                let at = at.index(file.len() + 1);
                damage.strike(&mut file, at);
            }
            fs::write(home.path().join(name), file).unwrap();
        }
        let directory = Directory::lock(home.path()).unwrap();
        match keys_loaded_from(&directory) {
            Ok(_) | Err(Error::Newer { .. }) => {}
            Err(Error::Damaged { path, .. }) => {
                prop_assert!(path.starts_with(home.path()));
                let repaired = salvage(&directory).and_then(|_| keys_loaded_from(&directory));
                prop_assert!(matches!(repaired, Ok(_) | Err(Error::Newer { .. })), "{repaired:?}");
            }
            Err(other) => prop_assert!(false, "{other:?}"),
        }
    }
}
