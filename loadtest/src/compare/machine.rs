//! The hardware that a comparison runs on, and how its CPUs are dealt out.

use std::{fmt, fs};

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::Serialize;

use crate::report::Unit;

#[derive(Debug, Serialize)]
pub struct Machine {
    processor: String,
    /// Those that this process may use.
    cpus: Vec<usize>,
    memory_bytes: u64,
    kernel: String,
}

/// The CPUs of each side.
pub struct Seats<'a> {
    pub generator: &'a [usize],
    pub server: &'a [usize],
}

impl Machine {
    pub fn inspect() -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
        Ok(Self {
            processor: field(&cpuinfo, "model name")
                .unwrap_or(std::env::consts::ARCH)
                .into(),
            cpus: (0..CpuSet::MAX_CPU)
                .filter(|&cpu| allowed.is_set(cpu))
                .collect(),
            memory_bytes: size_field("/proc/meminfo", "MemTotal")?,
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?
                .trim()
                .into(),
        })
    }

    /// Pinned, the generator has the first CPU and the server the last, seldom threads of one core.
    pub fn seats(&self, pinned: bool) -> Seats<'_> {
        let (mut generator, mut server) = (&self.cpus[..], &self.cpus[..]);
        if pinned {
            (generator, server) = (&generator[..1], &server[server.len() - 1..]);
        }
        Seats { generator, server }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            processor,
            cpus,
            kernel,
            ..
        } = self;
        let memory = Unit::Bytes.show(self.memory_bytes as f64);
        write!(
            out,
            "{processor}, {} CPUs, {memory}, Linux {kernel}",
            cpus.len()
        )
    }
}

/// Confines the calling thread, and all that it starts from now on, to these CPUs.
pub fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cpus.iter()
        .filter(|&&cpu| cpu < CpuSet::MAX_CPU)
        .for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set).with_context(|| format!("cannot pin to the CPUs {cpus:?}"))
}

/// The value on a `name: value` line.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

/// The bytes on a `name: N kB` line of a file in `/proc`.
pub fn size_field(path: &str, name: &str) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let kib = field(&text, name).and_then(|value| value.strip_suffix(" kB")?.parse::<u64>().ok());
    Ok(kib.with_context(|| format!("{path} has no {name}"))? << 10)
}
