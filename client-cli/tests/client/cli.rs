//! The `wane` binary as a script sees it: output and exit statuses.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::thread;

use serde_json::{Value, json};

use crate::fixture::Server;

pub struct Ran {
    pub status: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Server {
    /// `line` is split as a shell would.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_wane"));
        command.args(shlex::split(line).unwrap());
        command
            .env("WANE_SERVER", &self.address)
            .env("WANE_TIMEOUT", "60s");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn feed(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        let mut child = self.command(line).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
        thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        Ran {
            status: output.status.code().unwrap(),
            stdout: output.stdout,
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, "")
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        let ran = self.run(line);
        assert_eq!(ran.status, 0, "{line}: {}", ran.stderr);
        String::from_utf8(ran.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("--json {line}"))).unwrap()
    }
}

#[test]
fn a_binary_value_comes_back_exactly() {
    let server = Server::start(&[]);
    let value = Vec::from_iter((0..=255).cycle().take(5 << 20));
    assert_eq!(server.feed("set k -", &value).status, 0);
    assert!(server.run("get k").stdout == value);
    server.feed("set k -", b"\xff\0");
    assert_eq!(server.json("get k")["value"], json!({ "base64": "/wA=" }));
}

#[test]
fn a_restart_while_it_waits_for_standard_input_does_not_fail_the_write() {
    let mut server = Server::start(&[]);
    let mut set = server.command("set k -").spawn().unwrap();
    let mut stdin = set.stdin.take().unwrap();
    // More than a pipe holds, so the command has connected and is reading.
    stdin.write_all(&vec![b'x'; 2 << 20]).unwrap();
    server.stop();
    server.start_again();
    drop(stdin);
    assert!(set.wait().unwrap().success());
    assert_eq!(server.text("get k").len(), 2 << 20);
}

#[test]
fn exit_statuses_tell_unmet_from_misused_from_failed() {
    let server = Server::start(&[]);
    for (line, status) in [
        ("set k v --ttl 1h", 0),
        ("set k w --if-absent", 1),
        ("get missing", 1),
        ("ttl missing", 1),
        ("expire missing 1m", 1),
        ("persist k", 0),
        ("persist k", 1),
        ("expire k --at 3000-01-01T00:00:00Z", 0),
        ("expire k --at 3000-01-01", 2),
        ("set k v --ttl 0s", 2),
        ("set k v --ttl 30", 2),
        ("hash set h lonely", 2),
        ("hash set h a - b -", 2),
        ("config --hz 0", 2),
        ("get k --server ftp://x", 2),
        ("get k --tls-ca Cargo.toml", 2),
        ("", 2),
        ("incr k", 3),
        ("hash len k", 3),
        ("snapshot", 3),
        ("del k missing", 1),
        ("get k", 1),
    ] {
        let ran = server.run(line);
        assert_eq!(ran.status, status, "{line}: {}", ran.stderr);
        assert_eq!(ran.stderr.is_empty(), status == 0, "{line}");
    }
}

#[test]
fn with_no_server_it_names_the_address_and_the_remedy() {
    let mut server = Server::start(&[]);
    server.stop();
    let ran = server.run("get k");
    assert_eq!(ran.status, 3);
    assert!(ran.stderr.contains(&server.address) && ran.stderr.contains("wane-server"));
    let error: Value = serde_json::from_str(&server.run("get k --json").stderr).unwrap();
    assert!(error["error"].as_str().unwrap().contains(&server.address));
}

#[test]
fn a_version_from_json_works_as_a_condition() {
    let server = Server::start(&[]);
    let written = server.json("set lock me");
    let version = written["version"].as_str().unwrap();
    assert_eq!(
        server.text(&format!("set lock you --if-version {version} --previous")),
        "me"
    );
    assert_eq!(
        server
            .run(&format!("del lock --if-version {version}"))
            .status,
        1
    );
}

#[test]
fn counters_and_ttls_print_as_lines() {
    let server = Server::start(&[]);
    assert_eq!(server.text("incr n"), "1\n");
    assert_eq!(server.text("incr n -5"), "-4\n");
    assert_eq!(server.text("ttl n"), "never\n");
    server.text("expire n 150m");
    let ttl = wane_proto::units::parse_duration(&server.text("ttl n")).unwrap();
    assert!((8_000..=9_000).contains(&ttl.as_secs()));
}

#[test]
fn a_key_cannot_forge_a_line_of_a_listing() {
    let server = Server::start(&[]);
    server.text("set 'a\nb\x1b' v");
    server.text("set other v");
    assert_eq!(server.text("scan --prefix a"), "a\\nb\\x1b\n");
    assert_eq!(server.text("scan --glob 'a*' --null"), "a\nb\x1b\0");
    assert_eq!(server.json("scan --prefix a")["key"], "a\nb\x1b");
}

#[test]
fn hash_commands_read_and_write_fields() {
    let server = Server::start(&[]);
    assert_eq!(server.text("hash set h a 1 b -2 --ttl 1h"), "2\n");
    assert_eq!(server.text("hash incr h b 5"), "3\n");
    assert_eq!(server.text("hash get h a"), "1");
    assert_eq!(server.text("hash get h b a"), "b\t3\na\t1\n");
    assert_eq!(
        server.json("hash expire h a --ttl 1h")["applied"],
        json!([true])
    );
    assert_eq!(server.run("hash persist h a b").status, 1);
    assert_eq!(server.text("hash del h a"), "1\n");
    assert_eq!(server.text("hash get-all h"), "b\t3\n");
    assert_eq!(server.json("ttl h")["type"], "hash");
}

#[test]
fn a_transaction_prints_the_list_that_ran() {
    let server = Server::start(&[]);
    let claim =
        r#"txn --if 'missing job' --then 'set job "to do"' --then 'incr n' --else 'get job'"#;
    assert_eq!(server.text(claim), "OK\n1\n");
    let second = server.run(claim);
    assert_eq!((second.status, &second.stdout[..]), (1, &b"to do\n"[..]));
    assert_eq!(
        server.run("txn --then 'incr n' --then 'incr job'").status,
        3
    );
    assert_eq!(server.run("txn --then 'incr n' --then flush").status, 2);
    assert_eq!(server.text("get n"), "1");
}

#[test]
fn a_lease_is_granted_once_and_filled_once() {
    let server = Server::start(&[]);
    let granted = server.run("lease get k --hold 1h");
    assert_eq!(granted.status, 1);
    let lease = String::from_utf8(granted.stdout).unwrap();
    let pending = server.run("lease get k --wait 0s");
    assert_eq!((pending.status, pending.stdout.len()), (1, 0));
    server.text(&format!("lease fill k {lease} v --ttl 1h"));
    assert_eq!(server.run(&format!("lease release k {lease}")).status, 1);
    assert_eq!(server.text("lease get k"), "v");
}

#[test]
fn lease_run_stores_a_programs_output_unless_it_fails() {
    let server = Server::start(&[]);
    let run = |arguments| {
        format!(
            "lease run k --ttl 1h --hold 1h -- '{}' {arguments}",
            env!("CARGO_BIN_EXE_wane")
        )
    };
    assert_eq!(server.run(&run("get missing")).status, 1);
    assert_eq!(server.text(&run("incr runs")), "1\n");
    assert_eq!(server.text(&run("incr runs")), "1\n");
}

#[test]
fn watch_prints_each_event_at_once_and_ends_quietly_with_its_pipe() {
    let server = Server::start(&[]);
    let mut watch = server
        .command("watch --kind expired,set --values")
        .spawn()
        .unwrap();
    let mut notes = BufReader::new(watch.stderr.take().unwrap()).lines();
    assert!(notes.next().unwrap().unwrap().contains("watching"));
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    server.text("set k v --ttl 1ms");
    assert!(lines.next().unwrap().unwrap().ends_with("\tset\tk\tv"));
    assert!(lines.next().unwrap().unwrap().ends_with("\texpired\tk\tv"));

    drop(lines);
    while watch.try_wait().unwrap().is_none() {
        server.text("set k v");
    }
    assert!(watch.wait().unwrap().success() && notes.next().is_none());
}

#[test]
fn watch_resumes_from_a_printed_position() {
    let server = Server::start(&[]);
    let start: Value = serde_json::from_str(&server.run("watch --json --limit 0").stderr).unwrap();
    server.text("set missed v");
    let event = server.json(&format!("watch --limit 1 --resume {}", start["position"]));
    assert_eq!(
        (&event["kind"], &event["key"]),
        (&json!("set"), &json!("missed"))
    );
}

#[test]
fn administration_needs_no_terminal() {
    let server = Server::start(&[]);
    server.text("set k v");
    let settings = server.json("config --max-memory 64MiB --active-expiry off");
    assert_eq!(
        (&settings["max_memory_bytes"], &settings["active_expiry"]),
        (&json!(64 << 20), &json!(false))
    );
    assert_eq!(server.json("config"), settings);
    assert_eq!(server.json("stats")["total"]["keys"], 1);
    assert!(server.text("stats").contains("64.0 MiB"));
    let frame = server.text("top --limit 1 --interval 10ms");
    assert_eq!(frame.trim_end().lines().count(), 23);
    assert!(frame.lines().all(|line| line.len() < 80), "{frame}");
    server.text("flush");
    assert_eq!(server.json("stats")["total"]["keys"], 0);
    assert!(server.text("completions bash").contains("--max-memory"));
}
