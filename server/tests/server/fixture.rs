//! Runs the real binary on free ports, which it finds in the server's log.

use std::{
    io::{BufRead, BufReader},
    net::SocketAddr,
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use rustix::process::{Pid, kill_process};
use tonic::{Status, transport::Channel};
use wane_proto::v1::{
    Failure, admin_service_client::AdminServiceClient, cache_service_client::CacheServiceClient,
};

pub use rustix::process::Signal;

/// How long a test waits for what should happen at once, on a machine that may be very busy.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub type Cache = CacheServiceClient<Channel>;

/// A server process, killed on drop.
pub struct Server {
    flags: Vec<String>,
    process: Child,
    log: Arc<Log>,
}

#[derive(Default)]
struct Log {
    /// The text so far, and whether it has ended.
    state: Mutex<(String, bool)>,
    grown: Condvar,
}

impl Server {
    /// Starts a server and waits until it is ready. `flags` override the fixture's own.
    pub fn start(flags: &[&str]) -> Self {
        let server = Self::spawn(flags);
        server.wait_for_log("ready to serve");
        server
    }

    /// Starts a server without waiting for it.
    pub fn spawn(flags: &[&str]) -> Self {
        Self::spawn_from(Command::new(env!("CARGO_BIN_EXE_wane-server")), flags)
    }

    /// Like `spawn`, from a command that ends in the server, for variables or limits of its own.
    pub fn spawn_from(mut command: Command, flags: &[&str]) -> Self {
        let mut process = command
            .args(["--listen", "127.0.0.1:0", "--threads", "2"])
            .args(flags)
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .expect("the server's binary runs");
        let stderr = BufReader::new(process.stderr.take().unwrap());
        let log = Arc::new(Log::default());
        let writer = log.clone();
        thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                writer.state.lock().0 += &format!("{line}\n");
                writer.grown.notify_all();
            }
            writer.state.lock().1 = true;
            writer.grown.notify_all();
        });
        let flags = flags.iter().map(|&flag| flag.to_owned()).collect();
        Self {
            flags,
            process,
            log,
        }
    }

    /// The log of a server that must refuse to start with these flags.
    pub fn refusal(flags: &[&str]) -> String {
        let mut server = Self::spawn(flags);
        assert!(!server.wait().success(), "{}", server.log());
        server.log()
    }

    /// Where the server listens for `grpc`, `resp` or `metrics`.
    pub fn address(&self, protocol: &str) -> SocketAddr {
        let marker = format!("listening for {protocol} on ");
        let line = self.wait_for_log(&marker);
        let (_, rest) = line.split_once(&marker).unwrap();
        rest.split([' ', '"']).next().unwrap().parse().unwrap()
    }

    /// A new plaintext connection, made on first use.
    pub fn channel(&self) -> Channel {
        let uri = format!("http://{}", self.address("grpc"));
        Channel::from_shared(uri).unwrap().connect_lazy()
    }

    pub fn cache(&self) -> Cache {
        CacheServiceClient::new(self.channel()).max_decoding_message_size(usize::MAX)
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel())
    }

    pub fn log(&self) -> String {
        self.log.state.lock().0.clone()
    }

    /// The first line of the log that holds `text`, once there is one.
    pub fn wait_for_log(&self, text: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        let mut state = self.log.state.lock();
        loop {
            if let Some(line) = state.0.lines().find(|line| line.contains(text)) {
                return line.to_owned();
            }
            let over = state.1 || self.log.grown.wait_until(&mut state, deadline).timed_out();
            assert!(!over, "the server never logged {text:?}");
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).expect("the server takes signals");
    }

    /// Waits for the process to end.
    pub fn wait(&mut self) -> ExitStatus {
        let mut state = self.log.state.lock();
        let open = |state: &mut (String, bool)| !state.1;
        let waited = self.log.grown.wait_while_for(&mut state, open, PATIENCE);
        assert!(!waited.timed_out(), "the server did not end");
        self.process.wait().unwrap()
    }

    /// Sends SIGTERM and waits.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// `kill -9`, unless the process has ended.
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// Kills the server if it still runs, and starts it again with its flags and its gRPC address.
    pub fn restart(&mut self) {
        let address = self.address("grpc").to_string();
        self.kill();
        let mut flags: Vec<_> = self.flags.iter().map(String::as_str).collect();
        flags.extend(["--listen", &address]);
        *self = Self::start(&flags);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!(
                "--- log of the server with {:?}\n{}",
                self.flags,
                self.log()
            );
        }
    }
}

/// Asks again and again until `probe` gives something.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// The reason of a call that must have failed.
#[track_caller]
pub fn reason<T>(result: Result<T, Status>) -> String {
    match result {
        Ok(_) => panic!("the call succeeded"),
        Err(status) => Failure::from(&status).reason,
    }
}
