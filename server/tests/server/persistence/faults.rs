//! Damaged files, their repair, and a disk that takes no more.

use std::{fs, process::Command};

use bytes::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
use wane_proto::v1::*;

use super::DataDir;
use crate::{
    contents::*,
    fixture::{Server, eventually, reason},
};

/// A stopped server's directory with a snapshot of one key, and a log of three more.
async fn four_keys() -> DataDir {
    let data = DataDir::new();
    let mut server = data.start(&[]);
    set(&server, "first", None).await.unwrap();
    server.admin().snapshot(SnapshotRequest {}).await.unwrap();
    for key in ["second", "third", "fourth"] {
        set(&server, key, None).await.unwrap();
    }
    server.kill();
    data
}

fn change_newest(data: &DataDir, suffix: &str, change: impl FnOnce(&mut Vec<u8>)) -> String {
    let path = data.newest(suffix);
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(&path, bytes).unwrap();
    path.display().to_string()
}

fn spoil(key: &str) -> impl FnOnce(&mut Vec<u8>) {
    move |bytes| {
        let at = bytes
            .windows(key.len())
            .position(|window| window == key.as_bytes());
        bytes[at.unwrap()] ^= 1;
    }
}

/// Whether `wane-server repair` succeeded, and all that it said.
fn repair(data: &DataDir) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wane-server"));
    let output = command
        .args(["repair", "--data-dir", data.path()])
        .output()
        .unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.success(), said)
}

async fn keys(server: &Server) -> Vec<Bytes> {
    contents(server).await.into_keys().collect()
}

/// Makes the server's writes fail past `bytes` in any file, as they do on a full disk.
fn limit_files(server: &Server, bytes: Option<u64>) {
    let maximum = getrlimit(Resource::Fsize).maximum;
    let limit = Rlimit {
        current: bytes.or(maximum),
        maximum,
    };
    prlimit(Some(server.pid()), Resource::Fsize, limit).unwrap();
}

async fn wait_until_writable(server: &Server) {
    eventually("writes work again", async || {
        set(server, "after", None).await.ok()
    })
    .await;
    assert_eq!(stats(server).await.persistence.unwrap().disk_error, "");
}

#[tokio::test]
async fn torn_tail_is_cut_with_a_warning() {
    let data = four_keys().await;
    change_newest(&data, ".log", |bytes| bytes.truncate(bytes.len() - 3));
    let mut server = data.start(&[]);
    assert!(server.wait_for_log("torn tail").contains("WARN"));
    set(&server, "later", None).await.unwrap();
    server.restart();
    assert_eq!(keys(&server).await, ["first", "later", "second", "third"]);
}

#[tokio::test]
async fn damage_stops_the_start_until_repair_keeps_the_rest() {
    for (suffix, lost) in [(".log", "third"), (".snapshot", "first")] {
        let data = four_keys().await;
        let path = change_newest(&data, suffix, spoil(lost));
        let files = data.bytes();
        let refusal = Server::refusal(&data.flags(&[]));
        assert!(
            refusal.contains(&format!("{path} is damaged at offset")),
            "{refusal}"
        );
        assert!(
            refusal.contains("wane-server repair --data-dir"),
            "{refusal}"
        );
        assert!(data.bytes() == files);

        let (repaired, report) = repair(&data);
        assert!(repaired && report.contains(&path), "{report}");
        assert_eq!(fs::read_dir(data.newest("damaged")).unwrap().count(), 2);
        let mut expected = vec!["first", "fourth", "second", "third"];
        expected.retain(|&key| key != lost);
        assert_eq!(keys(&data.start(&[])).await, expected);
    }
}

#[tokio::test]
async fn repair_leaves_a_sound_or_busy_directory_alone() {
    let data = four_keys().await;
    let files = data.bytes();
    let (repaired, report) = repair(&data);
    assert!(repaired && report.contains("needs no repair"), "{report}");
    assert!(data.bytes() == files);

    let _server = data.start(&[]);
    let (repaired, report) = repair(&data);
    assert!(!repaired && report.contains("in use"), "{report}");
}

#[tokio::test]
async fn newer_format_is_neither_loaded_nor_repaired() {
    let data = four_keys().await;
    let path = change_newest(&data, ".log", |bytes| bytes[8] = 2);
    let files = data.bytes();
    assert!(Server::refusal(&data.flags(&[])).contains(&format!("{path} has format 2")));
    assert!(!repair(&data).0);
    assert!(data.bytes() == files);
}

#[tokio::test]
async fn full_disk_refuses_writes_serves_reads_and_recovers() {
    for fsync in ["always", "everysec"] {
        let data = DataDir::new();
        let mut server = data.start(&["--fsync", fsync]);
        set(&server, "before", None).await.unwrap();
        let length = fs::metadata(data.newest(".log")).unwrap().len();
        limit_files(&server, Some(length + 20));

        assert_eq!(
            reason(set(&server, "unknown", None).await),
            "OUTCOME_UNKNOWN"
        );
        assert_eq!(reason(set(&server, "refused", None).await), "DISK_FAILING");
        assert_eq!(
            reason(server.admin().snapshot(SnapshotRequest {}).await),
            "DISK_FAILING"
        );
        assert_eq!(keys(&server).await, ["before", "unknown"]);
        assert!(
            stats(&server)
                .await
                .persistence
                .unwrap()
                .disk_error
                .contains(".log")
        );

        limit_files(&server, None);
        wait_until_writable(&server).await;
        server.restart();
        assert_eq!(keys(&server).await, ["after", "before", "unknown"]);
    }
}

#[tokio::test]
async fn keys_expire_while_the_disk_is_full_even_if_the_feed_cannot_hold_it_all() {
    let data = DataDir::new();
    let mut server = data.start(&["--feed-buffer", "64KiB"]);
    set_active_expiry(&server, false).await;
    set(&server, "before", None).await.unwrap();
    fill(&server, &"long name ".repeat(100), 3000, 1, Some(1)).await;
    limit_files(&server, Some(0));
    set_active_expiry(&server, true).await;
    eventually("the keys have expired", async || {
        (stored_keys(&server).await == 1).then_some(())
    })
    .await;
    server.wait_for_log("a snapshot failed");
    assert_eq!(reason(set(&server, "refused", None).await), "DISK_FAILING");

    limit_files(&server, None);
    wait_until_writable(&server).await;
    server.restart();
    assert_eq!(stored_keys(&server).await, 2);
}
