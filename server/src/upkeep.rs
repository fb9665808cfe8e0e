//! The threads on which the shards' workers take their turns, and on which memory is tidied.
//!
//! They are not tasks of the serving runtimes: a timer there is no finer than a millisecond, and
//! would wait behind requests, as requests would behind a turn.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use wane_engine::{Cycles, Keyspace};

use crate::resources;

/// Keeps the keyspace in order until it is dropped.
pub struct Upkeep {
    keyspace: Arc<Keyspace>,
    stopping: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
    idle_resident_bytes: usize,
}

impl Upkeep {
    /// Takes the process as it is now for the idle one, so call it before any data is loaded.
    pub fn start(keyspace: Arc<Keyspace>, threads: usize) -> io::Result<Self> {
        let mut upkeep = Self {
            keyspace,
            stopping: Arc::default(),
            threads: Vec::new(),
            idle_resident_bytes: resources::resident_bytes().unwrap_or(0),
        };
        upkeep.repeat("wane-expiry", |keyspace| {
            let rest = keyspace.run_expiry(Cycles::All, thread::yield_now);
            if !rest.is_zero() {
                keyspace.rest_expiry(rest);
            }
        })?;
        // The budget can be raised at run time, up to all of the serving threads' time.
        for _ in 1..threads.min(wane_engine::SHARDS) {
            upkeep.repeat("wane-expiry", |keyspace| {
                thread::park_timeout(keyspace.run_expiry(Cycles::Slow, thread::yield_now));
            })?;
        }
        let idle = resources::anonymous_bytes().unwrap_or(0);
        upkeep.repeat("wane-tidy", move |keyspace| {
            let growth = || Some(resources::anonymous_bytes()?.saturating_sub(idle));
            keyspace.rest_tidying(keyspace.tidy(growth));
        })?;
        Ok(upkeep)
    }

    /// What the process held before it took any data.
    pub fn idle_resident_bytes(&self) -> usize {
        self.idle_resident_bytes
    }

    fn repeat(&mut self, name: &str, step: impl Fn(&Keyspace) + Send + 'static) -> io::Result<()> {
        let (keyspace, stopping) = (self.keyspace.clone(), self.stopping.clone());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while !stopping.load(Ordering::Acquire) {
                step(&keyspace);
            }
        })?;
        self.threads.push(thread);
        Ok(())
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        self.keyspace.end_rests();
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            // A panic there has been reported already.
            _ = thread.join();
        }
    }
}
