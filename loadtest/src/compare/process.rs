//! A server's process, and what the kernel says of it.
//!
//! None outlives this program: dropping one kills its whole group, and if this program is killed,
//! the kernel kills the process.

use std::{
    env,
    ffi::OsString,
    fs,
    os::unix::process::{CommandExt, parent_id},
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rustix::process::{
    Pid, Signal, kill_process, kill_process_group, set_parent_process_death_signal,
};

use super::machine;

/// The hidden command that a server is started through. It sets up what would otherwise take
/// unsafe code between `fork` and `exec`, then becomes the server.
#[derive(Args, Debug)]
pub struct Launch {
    #[arg(long)]
    parent: u32,
    #[arg(long, value_delimiter = ',')]
    cpus: Vec<usize>,
    program: OsString,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl Launch {
    /// Returns only if it fails.
    pub fn execute(&self) -> anyhow::Error {
        let exec = || {
            Command::new(&self.program)
                .args(&self.arguments)
                .exec()
                .into()
        };
        let error = self.prepare().err().unwrap_or_else(exec);
        error.context(format!("cannot start {:?}", self.program))
    }

    fn prepare(&self) -> Result<()> {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // A parent that died before the line above sends no signal.
        ensure!(parent_id() == self.parent, "the comparison has ended");
        machine::pin(&self.cpus)
    }
}

pub struct Process(Child);

impl Process {
    /// Starts `server` on these CPUs, without the `WANE_` settings of this program's environment.
    pub fn spawn(server: &Command, cpus: &[usize], log: fs::File) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command
            .args(["launch", "--parent", &std::process::id().to_string()])
            .args(cpus.iter().map(|cpu| format!("--cpus={cpu}")));
        command
            .arg(server.get_program())
            .arg("--")
            .args(server.get_args());
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"WANE_") {
                command.env_remove(name);
            }
        }
        command.envs(
            server
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        Ok(Self(command.process_group(0).spawn()?))
    }

    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.0.try_wait()?)
    }

    pub fn ask_to_stop(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), Signal::TERM)?)
    }

    /// User and system time of all threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let (_, after_name) = stat.rsplit_once(')').context("/proc has no process name")?;
        let times = after_name.split_whitespace().skip(11).take(2);
        let ticks = times.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(Duration::from_secs_f64(
            ticks / rustix::param::clock_ticks_per_second() as f64,
        ))
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        self.status("VmRSS")
    }

    pub fn peak_resident_bytes(&self) -> Result<u64> {
        self.status("VmHWM")
    }

    fn status(&self, name: &str) -> Result<u64> {
        let path = format!("/proc/{}/status", self.0.id());
        machine::size_field(&path, name).context("the server has ended")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once a process is reaped, its id may be another's.
        if let Ok(None) = self.0.try_wait() {
            let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            let _ = self.0.wait();
        }
    }
}
