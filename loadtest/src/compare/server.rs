//! A contender that is running, on free loopback ports and in a directory of its own.

use std::{
    fs::{self, File},
    net::TcpListener,
    pin::pin,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;
use tokio::{
    select,
    time::{sleep, timeout},
};

use super::{
    contender::{Contender, Program},
    machine,
    process::Process,
    trial::Setup,
};
use crate::{
    batch::{Batch, Operation, Reply},
    target::{Protocol, Target},
};

/// How long a server may take to start, load, save or stop.
pub const PATIENCE: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(5);
/// For a server's threads to start, before its idle memory is read.
const SETTLE: Duration = Duration::from_millis(150);

/// How a scenario wants its server.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub memory_limit: Option<usize>,
    /// Logs writes, and syncs every second.
    pub durable: bool,
    /// Leaves both server and generator all CPUs.
    pub unpinned: bool,
}

pub struct Server {
    pub process: Process,
    /// Its fastest way in.
    pub native: Target,
    /// RESP, where it has that; otherwise the same.
    pub resp: Target,
    program: Program,
    command: Command,
    cpus: Vec<usize>,
    idle_bytes: u64,
    directory: TempDir,
}

impl Server {
    pub async fn start(contender: Contender, options: Options, setup: &Setup) -> Result<Self> {
        let seats = setup.machine.seats(!options.unpinned);
        machine::pin(seats.generator)?;
        let directory = tempfile::Builder::new()
            .prefix("wane-loadtest-")
            .tempdir()?;
        let listeners = [
            TcpListener::bind("127.0.0.1:0")?,
            TcpListener::bind("127.0.0.1:0")?,
        ];
        let (port, second_port) = (
            listeners[0].local_addr()?.port(),
            listeners[1].local_addr()?.port(),
        );
        drop(listeners);

        let program = contender.program();
        let protocol = match program {
            Program::Wane => Protocol::Pipeline,
            Program::Valkey | Program::Redis => Protocol::Resp,
            Program::Memcached => Protocol::Memcached,
            Program::Loadtest => Protocol::Unary,
        };
        let native = Target::new(format!("127.0.0.1:{port}"), protocol, setup.timeout);
        let mut resp = native.clone();
        let mut command = setup
            .installed
            .binary(contender)
            .context("not installed")?
            .command();
        let limit = options.memory_limit.map(|bytes| bytes.to_string());
        let port = &port.to_string();
        match program {
            Program::Wane => {
                resp = native.via(format!("127.0.0.1:{second_port}"), Protocol::Resp);
                command.args([
                    "--listen",
                    native.address(),
                    "--resp-listen",
                    resp.address(),
                ]);
                command.args(limit.iter().flat_map(|bytes| ["--max-memory", bytes]));
                if options.durable {
                    command
                        .args(["--fsync", "everysec", "--data-dir"])
                        .arg(directory.path().join("data"));
                }
                command.args(&setup.wane_flags);
            }
            Program::Valkey | Program::Redis => {
                command.args(["--bind", "127.0.0.1", "--port", port, "--save", ""]);
                command
                    .args(["--maxmemory-policy", "allkeys-lru", "--dir"])
                    .arg(directory.path());
                command.args(limit.iter().flat_map(|bytes| ["--maxmemory", bytes]));
                if options.durable {
                    command.args(["--appendonly", "yes", "--appendfsync", "everysec"]);
                }
            }
            Program::Memcached => {
                let bytes = options
                    .memory_limit
                    .map_or(setup.machine.memory_bytes(), |bytes| bytes as u64);
                // It ignores -u unless it runs as root, and then insists on it.
                command.args(["-l", "127.0.0.1", "-p", port, "-u", "root"]);
                command.args([
                    "-m",
                    &(bytes >> 20).to_string(),
                    "-t",
                    &seats.server.len().to_string(),
                ]);
            }
            Program::Loadtest => _ = command.args(["empty-handler", port]),
        }
        command.args(settings(contender));

        let log = File::create(directory.path().join("log"))?;
        let mut server = Self {
            process: Process::spawn(&command, seats.server, log)?,
            native,
            resp,
            program,
            command,
            cpus: seats.server.into(),
            idle_bytes: 0,
            directory,
        };
        server.wait_until_ready().await?;
        sleep(SETTLE).await;
        server.check_alive()?;
        server.idle_bytes = server.process.resident_bytes()?;
        Ok(server)
    }

    pub fn is_wane(&self) -> bool {
        self.program == Program::Wane
    }

    /// Stops it cleanly and starts it again. Returns the time from that start until it serves.
    pub async fn restart(&mut self) -> Result<Duration> {
        self.process.ask_to_stop()?;
        let asked = Instant::now();
        while self.process.exit_status()?.is_none() {
            ensure!(asked.elapsed() < PATIENCE, "the server does not stop");
            sleep(POLL).await;
        }
        let start = Instant::now();
        let log = File::create(self.directory.path().join("log"))?;
        self.process = Process::spawn(&self.command, &self.cpus, log)?;
        self.wait_until_ready().await?;
        Ok(start.elapsed())
    }

    /// Resident bytes beyond those of the idle process.
    pub fn growth(&self) -> Result<f64> {
        Ok(self.process.resident_bytes()? as f64 - self.idle_bytes as f64)
    }

    pub fn peak_growth(&self) -> Result<f64> {
        Ok(self.process.peak_resident_bytes()? as f64 - self.idle_bytes as f64)
    }

    /// Does `work`, and returns the growth over that time too.
    pub async fn charting_growth<T>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<(T, Vec<(f64, f64)>)> {
        let (start, mut points, mut work) = (Instant::now(), Vec::new(), pin!(work));
        let mut done = None;
        loop {
            points.push((start.elapsed().as_secs_f64(), self.growth()?));
            if let Some(result) = done {
                return Ok((result, points));
            }
            select! {
                result = &mut work => done = Some(result?),
                () = sleep(Duration::from_millis(50)) => {}
            }
        }
    }

    async fn wait_until_ready(&mut self) -> Result<()> {
        let start = Instant::now();
        while let Err(error) = probe(&self.native).await {
            self.check_alive()?;
            ensure!(
                start.elapsed() < PATIENCE,
                "the server is not ready: {error:#}"
            );
            sleep(POLL).await;
        }
        Ok(())
    }

    fn check_alive(&mut self) -> Result<()> {
        if let Some(status) = self.process.exit_status()? {
            let log = fs::read(self.directory.path().join("log"))?;
            let log = String::from_utf8_lossy(&log);
            let mut lines = log.lines().filter(|line| !line.trim().is_empty());
            let cause = lines
                .clone()
                .find(|line| line.starts_with("error"))
                .or(lines.next_back());
            bail!("the server ended ({status}): {}", cause.unwrap_or_default());
        }
        Ok(())
    }
}

/// What sets a contender apart from its program's defaults.
fn settings(contender: Contender) -> &'static [&'static str] {
    match contender {
        Contender::WaneRandom => &["--expiry-sampling", "random"],
        Contender::ValkeyTuned => &["--active-expire-effort", "10", "--hz", "100"],
        Contender::ValkeyLfu => &["--maxmemory-policy", "allkeys-lfu"],
        _ => &[],
    }
}

/// Succeeds once a server answers reads, which one that is loading does not.
async fn probe(target: &Target) -> Result<()> {
    let mut batch = Batch::default();
    batch.push(Operation::get(b"probe"));
    let mut answered = false;
    let mut on_reply = |_, reply: Reply| answered = reply == Reply::Nothing;
    let mut connection = target.connect().await?;
    timeout(
        target.timeout,
        connection.exchange(&batch, 0, &mut on_reply),
    )
    .await??;
    ensure!(answered, "it refuses reads");
    Ok(())
}
