//! Runs the real server as a process of its own.
//!
//! Cargo builds no other package's binary for these tests, so this test program links the
//! server's library and starts itself again as the server.

use std::io::{BufRead, BufReader};
use std::process::{self, Child, Command, ExitCode, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, iter, thread};

use rustix::process::{Pid, Signal, kill_process};
use wane::Client;

/// How long a test waits for what should happen at once, on a machine that may be very busy.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
const FLAGS_VARIABLE: &str = "TEST_SERVER_FLAGS";

#[test]
#[ignore = "not a test: the entry point of the server's process"]
fn server_process() {
    if let Ok(flags) = env::var(FLAGS_VARIABLE) {
        let arguments = iter::once("wane-server").chain(flags.lines());
        let ended = wane_server::main(arguments.map(Into::into));
        process::exit((ended != ExitCode::SUCCESS).into());
    }
}

/// A server process, killed on drop.
pub struct Server {
    pub address: String,
    flags: Vec<String>,
    process: Child,
}

impl Server {
    pub fn start(flags: &[&str]) -> Self {
        Self::start_at(
            "127.0.0.1:0",
            flags.iter().map(|&flag| flag.into()).collect(),
        )
    }

    fn start_at(address: &str, flags: Vec<String>) -> Self {
        let all_flags = format!("--threads\n2\n--listen\n{address}\n{}", flags.join("\n"));
        let mut process = Command::new(env::current_exe().unwrap())
            .args([
                "--ignored",
                "--exact",
                "fixture::server_process",
                "--nocapture",
            ])
            .env(FLAGS_VARIABLE, all_flags)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let log = BufReader::new(process.stderr.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            for line in log.lines().map_while(Result::ok) {
                eprintln!("server: {line}");
                let _ = sender.send(line);
            }
        });
        let mut server = Self {
            address: String::new(),
            flags,
            process,
        };
        loop {
            let line = lines.recv_timeout(PATIENCE).expect("the server starts");
            if let Some((_, rest)) = line.split_once("listening for grpc on ") {
                server.address = rest.split(' ').next().unwrap().into();
            } else if line.contains("ready to serve") {
                return server;
            }
        }
    }

    pub async fn client(&self) -> Client {
        connect(&self.address).await
    }

    /// Lets the server drain and exit.
    pub fn stop(&mut self) {
        kill_process(Pid::from_child(&self.process), Signal::TERM).unwrap();
        assert!(self.process.wait().unwrap().success());
    }

    /// Starts a stopped server again, at the same address.
    pub fn start_again(&mut self) {
        *self = Self::start_at(&self.address, self.flags.clone());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub async fn connect(address: &str) -> Client {
    let builder = Client::builder(address)
        .timeout(PATIENCE)
        .connect_timeout(PATIENCE);
    builder.connect().await.unwrap()
}

/// Asks again and again until something is so.
pub async fn eventually(what: &str, mut probe: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !probe().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
