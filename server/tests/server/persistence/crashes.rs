//! `kill -9` at random moments, under load, while snapshots are taken and the log is compacted.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::sleep;
use wane_proto::v1::{operation::Kind, *};

use super::DataDir;
use crate::{
    calls::{self, operations},
    contents::*,
    fixture::{Cache, Server, Signal},
};

const ROUNDS: usize = 102;
const SLOTS: usize = 16;

/// Writes one transaction at a time to slots of its own. A slot is a string and a hash, which
/// both hold the number of the transaction that wrote them, or are both gone.
struct Writer {
    name: usize,
    random: StdRng,
    acknowledged: [Option<u64>; SLOTS],
    /// The transaction that the crash left without an answer.
    unanswered: Option<(usize, Option<u64>)>,
    serial: u64,
}

impl Writer {
    fn keys(&self, slot: usize) -> [String; 2] {
        ["string", "hash"].map(|kind| format!("{kind} {} {slot}", self.name))
    }

    async fn write_until_the_crash(&mut self, mut cache: Cache) {
        loop {
            self.serial += 1;
            let slot = self.random.random_range(0..SLOTS);
            let [string, hash] = self.keys(slot);
            let write = |ttl_ms| {
                let value = format!("{:0500}", self.serial);
                let field = FieldValue {
                    name: "field".into(),
                    value: value.clone().into(),
                };
                let hash = HashSetRequest {
                    key: hash.clone().into(),
                    fields: vec![field],
                    field_lifetime: None,
                    key_lifetime: Some(hash_set_request::KeyLifetime::KeyTtlMs(ttl_ms)),
                };
                [
                    Kind::Set(calls::set_for(&string, value, ttl_ms)),
                    Kind::HashSet(hash),
                ]
            };
            let delete = |key: String| Kind::Delete(calls::delete(key));
            let (kinds, outcome) = match self.random.random_range(0..4) {
                0 => (self.keys(slot).map(delete), None),
                1 => (write(1), None),
                _ => (write(HOUR), Some(self.serial)),
            };
            self.unanswered = Some((slot, outcome));
            let request = TxnRequest {
                then_operations: operations(kinds),
                ..Default::default()
            };
            if cache.txn(request).await.is_err() {
                return;
            }
            self.acknowledged[slot] = outcome;
        }
    }

    fn check(&mut self, contents: &Contents, round: usize) {
        let number = |value: &Bytes| str::from_utf8(value).unwrap().parse::<u64>().unwrap();
        for slot in 0..SLOTS {
            let [string, hash] = self.keys(slot).map(|key| contents.get(key.as_bytes()));
            let found = string.map(|stored| number(&stored.value));
            let in_hash = hash.map(|stored| number(&stored.fields[b"field".as_slice()].0));
            assert_eq!(found, in_hash, "half a transaction in round {round}");
            if self.unanswered != Some((slot, found)) {
                assert_eq!(found, self.acknowledged[slot], "round {round}");
            }
            self.acknowledged[slot] = found;
        }
    }
}

async fn take_snapshots_until_the_crash(server: &Server) {
    let mut admin = server.admin();
    while admin.snapshot(SnapshotRequest {}).await.is_ok() {}
}

#[tokio::test]
async fn no_acknowledged_write_is_lost_and_no_removed_key_comes_back() {
    let mut random = StdRng::seed_from_u64(7);
    let mut writers = [0, 1, 2, 3].map(|name| Writer {
        name,
        random: StdRng::seed_from_u64(name as u64),
        acknowledged: [None; SLOTS],
        unanswered: None,
        serial: 0,
    });
    let data = DataDir::new();
    let mut server = data.start(&[]);
    fill(&server, "still", 200, 1000, None).await;
    let still = contents(&server).await;
    let mut interrupted_files = 0;

    for round in 0..ROUNDS {
        let life = Duration::from_millis(random.random_range(5..300));
        let crash = async {
            sleep(life).await;
            server.signal(Signal::KILL);
        };
        let snapshots = async {
            if round % 2 == 0 {
                take_snapshots_until_the_crash(&server).await;
            }
        };
        let writes = writers
            .iter_mut()
            .map(|writer| writer.write_until_the_crash(server.cache()));
        tokio::join!(crash, snapshots, join_all(writes));
        server.wait();
        interrupted_files += data.find("draft").len();

        let fsync = ["everysec", "always", "never"][round % 3];
        server = data.start(&["--fsync", fsync, "--compact-after", "64KiB"]);
        // The keys that were given one millisecond must be past it.
        sleep(Duration::from_millis(2)).await;
        let mut found = contents(&server).await;
        for writer in &mut writers {
            writer.check(&found, round);
        }
        found.retain(|key, _| key.starts_with(b"still"));
        assert_same(&found, &still);
    }
    assert!(interrupted_files > 0, "no crash hit a snapshot");
    assert!(
        writers
            .iter()
            .all(|writer| writer.serial > 2 * ROUNDS as u64)
    );
}
