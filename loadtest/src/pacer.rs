//! The schedule of an open loop: operation `n` is due at `n / rate`, whatever the server does.
//!
//! A thread of its own releases the tickets, because tokio's timers are a millisecond coarse and
//! their error would count as the server's latency. The backlog is a number, not a queue.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::sync::Semaphore;

/// At high rates tickets are released in groups, so that pacing leaves the CPU to sending.
const SHORTEST_SLEEP: Duration = Duration::from_micros(20);
/// The thread notices this soon that its pacer is gone.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Pacer {
    start: Instant,
    rate: f64,
    released: Semaphore,
    taken: AtomicU64,
}

impl Pacer {
    pub fn start(rate: usize) -> Arc<Self> {
        let pacer = Arc::new(Self {
            start: Instant::now(),
            rate: rate as f64,
            released: Semaphore::new(0),
            taken: AtomicU64::new(0),
        });
        let weak = Arc::downgrade(&pacer);
        thread::spawn(move || {
            let mut released = 0;
            while let Some(pause) = weak.upgrade().map(|pacer| pacer.release(&mut released)) {
                thread::sleep(pause.clamp(SHORTEST_SLEEP, LONGEST_SLEEP));
            }
        });
        pacer
    }

    /// Waits until an operation is due, and takes its ticket and up to `most - 1` more.
    pub async fn take(&self, most: usize) -> Range<u64> {
        if let Ok(permit) = self.released.acquire().await {
            permit.forget();
        }
        let count = 1 + self.released.forget_permits(most - 1) as u64;
        let first = self.taken.fetch_add(count, Relaxed);
        first..first + count
    }

    pub fn due(&self, ticket: u64) -> Instant {
        self.start + Duration::from_secs_f64(ticket as f64 / self.rate)
    }

    /// Operations that are due but not yet sent.
    pub fn backlog(&self) -> u64 {
        self.released.available_permits() as u64
    }

    /// Releases what is due by now, and returns the time until more is.
    fn release(&self, released: &mut u64) -> Duration {
        let due = (self.start.elapsed().as_secs_f64() * self.rate) as u64 + 1;
        self.released.add_permits((due - *released) as usize);
        *released = due;
        self.due(due).saturating_duration_since(Instant::now())
    }
}
