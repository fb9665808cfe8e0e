//! What a keyspace is built with, and what can change while it runs.

use std::time::Duration;

/// The smallest memory limit: below it, the fixed costs would leave no room for data.
const MIN_MEMORY: usize = 4 << 20;

/// Fixed for the life of a keyspace.
#[derive(Clone, Debug)]
pub struct Options {
    /// How many threads serve requests. The expiry budget is a share of their time.
    pub threads: usize,
    /// The longest value, in bytes.
    pub max_value_bytes: usize,
    /// The size of the feed's buffer. `None`: a sixteenth of the memory limit, at most 256 MiB.
    pub feed_bytes: Option<usize>,
    /// How long the feed goes on recording after its last reader has left.
    pub feed_linger: Duration,
    /// Decides the hash function, the samples and the ids of histories. Random by default.
    pub seed: u64,
    /// The first settings. Check them with [`Settings::validate`].
    pub settings: Settings,
}

impl Options {
    pub(crate) fn feed_capacity(&self, max_memory: usize) -> usize {
        let default = (max_memory / 16).min(256 << 20);
        self.feed_bytes.unwrap_or(default).min(max_memory / 2)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            threads: 1,
            max_value_bytes: 16 << 20,
            feed_bytes: None,
            feed_linger: Duration::from_secs(300),
            seed: rand::random(),
            settings: Settings::default(),
        }
    }
}

/// May change while the keyspace runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Whether the cycle runs. Without it, keys are removed only when something touches them.
    pub active_expiry: bool,
    /// Slow cycles a second.
    pub hz: u32,
    /// The share of the serving threads' time that all workers together may use.
    pub budget_percent: u32,
    /// Where the workers look for dead keys.
    pub sampling: Sampling,
    /// The bound on resident memory beyond the idle process, in bytes.
    pub max_memory: usize,
    /// What happens at that bound.
    pub eviction: Eviction,
}

impl Settings {
    /// Checks that each setting is within its range.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        if !(1..=500).contains(&self.hz) {
            Err(InvalidSetting("hz must be from 1 to 500"))
        } else if !(1..=100).contains(&self.budget_percent) {
            Err(InvalidSetting(
                "the expiry budget must be from 1 to 100 percent",
            ))
        } else if !(MIN_MEMORY..=1 << 48).contains(&self.max_memory) {
            Err(InvalidSetting(
                "the memory limit must be from 4 MiB to 256 TiB",
            ))
        } else {
            Ok(())
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            active_expiry: true,
            hz: 10,
            budget_percent: 25,
            sampling: Sampling::Guided,
            max_memory: 1 << 30,
            eviction: Eviction::Auto,
        }
    }
}

/// Where a worker's rounds draw their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sampling {
    /// First from where keys are known to be due.
    Guided,
    /// At random, as Redis does.
    Random,
}

/// What a write at the memory limit does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    /// It evicts the keys least likely to be read again.
    Auto,
    /// It fails.
    None,
}

/// A setting outside its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidSetting(&'static str);
