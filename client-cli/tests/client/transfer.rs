//! `wane export` and `wane import`.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use tempfile::NamedTempFile;

use crate::cli::Ran;
use crate::fixture::Server;

const SAMPLE: &str = include_str!("samples/export-format-1.jsonl");

fn import_file(server: &Server, contents: impl AsRef<[u8]>, flags: &str) -> Ran {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    server.run(&format!("import '{}' {flags}", file.path().display()))
}

#[tokio::test]
async fn the_first_format_is_still_read_and_written() {
    let server = Server::start(&[]);
    assert_eq!(
        import_file(&server, SAMPLE, "").stdout,
        b"Imported 3 strings and 1 hash.\n"
    );
    let client = server.client().await;
    let at = |millis| Some(UNIX_EPOCH + Duration::from_millis(millis));
    let binary = client.get(b"\xff\0").await.unwrap().unwrap();
    assert_eq!(
        (&binary.value[..], binary.expires_at),
        (&b"\x80\x01\x02"[..], at(32_503_680_000_123))
    );
    let code = client.hash("user").get("code").await.unwrap().unwrap();
    assert_eq!(
        (&code.value[..], code.expires_at),
        (&b"\xff"[..], at(32_503_670_000_000))
    );
    assert_eq!(client.hash("user").length().await.unwrap(), 2);

    let exported = server.text("export");
    assert!(
        SAMPLE
            .lines()
            .take(3)
            .all(|line| exported.lines().any(|other| other == line))
    );
}

#[tokio::test]
async fn a_large_hash_survives_the_trip_and_replaces_what_was_there() {
    let (from, to) = (Server::start(&[]), Server::start(&[]));
    let (source, target) = (from.client().await, to.client().await);
    let fields = (0..5000_u32).map(|n| (n.to_be_bytes(), n.to_string()));
    source
        .hash("h")
        .set(fields)
        .key_ttl(Duration::from_secs(7200))
        .await
        .unwrap();
    source
        .hash("h")
        .expire([7_u32.to_be_bytes()], Duration::from_secs(3600))
        .await
        .unwrap();
    target.hash("h").set([("leftover", "")]).await.unwrap();

    let file = NamedTempFile::new().unwrap();
    assert_eq!(
        from.json(&format!("export '{}'", file.path().display()))["exported"],
        1
    );
    assert_eq!(to.feed("import -", fs::read(&file).unwrap()).status, 0);
    assert!(source.hash("h").get_all().await.unwrap() == target.hash("h").get_all().await.unwrap());
    assert_eq!(
        from.json("ttl h")["expires_at_ms"],
        to.json("ttl h")["expires_at_ms"]
    );
}

#[test]
fn a_spreadsheet_from_windows_imports_once_its_conventions_are_named() {
    let server = Server::start(&[]);
    let sheet =
        b"Sessions\r\n\r\nKey;Value;TTL;Expires At\r\na;Jos\xe9;;03/04/3000 12:00\r\nb;2;3600;\r\n";
    let mut flags = String::new();
    for needed in [
        "--encoding windows-1252",
        "--date-order dmy",
        "--time-zone UTC",
    ] {
        let ran = import_file(&server, sheet, &flags);
        assert!(
            ran.status == 2 && ran.stderr.contains("line 4") && ran.stderr.contains(needed),
            "{}",
            ran.stderr
        );
        flags += &format!(" {needed}");
    }
    assert_eq!(import_file(&server, sheet, &flags).status, 0);
    let entry = server.json("get a");
    assert_eq!(
        (&entry["value"], &entry["expires_at_ms"]),
        (&json!("José"), &json!(32_511_672_000_000_u64))
    );
    assert!(server.json("ttl b")["ttl_ms"].as_u64().unwrap() > 3_000_000);
}

#[test]
fn a_bad_file_changes_nothing_and_a_bad_pipe_says_how_far_it_came() {
    let server = Server::start(&[]);
    let bad = "key,value\na,1\nb,2,3\n";
    assert_eq!(import_file(&server, bad, "").status, 2);
    assert_eq!(server.run("get a").status, 1);
    let piped = server.feed("import -", bad).stderr;
    assert!(
        piped.contains("line 3") && piped.contains("after importing 1 key"),
        "{piped}"
    );
}

#[test]
fn the_last_row_of_a_key_wins_and_what_is_left_out_is_reported() {
    let server = Server::start(&["--max-value-size", "1KiB"]);
    let rows = String::from_iter((0..2000).map(|n| format!("{},{n},\n", n % 700)));
    let file = format!(
        "key,value,expires_at\nold,x,2001-09-10T00:00:00Z\nlarge,{},\n{rows}",
        "x".repeat(2000)
    );
    let ran = import_file(&server, file, "--json");
    assert!(
        ran.status == 3 && ran.stderr.contains("large: "),
        "{}",
        ran.stderr
    );
    let report: serde_json::Value = serde_json::from_slice(&ran.stdout).unwrap();
    assert_eq!(report["skipped"], json!({ "expired": 1, "too large": 1 }));
    assert_eq!(server.text("get 599"), "1999");
}
