//! The threads that serve connections.
//!
//! Each runs a runtime of its own, and a connection stays on the thread that it was dealt to.
//! Accepting, signals and other chores belong to the main thread's runtime.

use std::{
    future::poll_fn,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Poll,
    thread::{self, JoinHandle},
};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

/// Owns the threads. Dropping it drops their tasks and waits for them.
pub struct Threads {
    dealer: Dealer,
    stop: CancellationToken,
    running: Vec<JoinHandle<()>>,
}

/// Deals tasks out to the threads.
#[derive(Clone)]
pub struct Dealer(Arc<[Seat]>);

struct Seat {
    runtime: Handle,
    tasks: AtomicUsize,
}

impl Threads {
    pub fn start(count: usize) -> io::Result<Self> {
        let stop = CancellationToken::new();
        let (mut seats, mut running) = (Vec::new(), Vec::new());
        for index in 0..count {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            seats.push(Seat {
                runtime: runtime.handle().clone(),
                tasks: AtomicUsize::new(0),
            });
            let stopped = stop.clone().cancelled_owned();
            let thread = thread::Builder::new().name(format!("serve-{index}"));
            running.push(thread.spawn(move || runtime.block_on(stopped))?);
        }
        let dealer = Dealer(seats.into());
        Ok(Self {
            dealer,
            stop,
            running,
        })
    }

    pub fn dealer(&self) -> Dealer {
        self.dealer.clone()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.cancel();
        for thread in self.running.drain(..) {
            // A thread that panicked has already said so.
            let _ = thread.join();
        }
    }
}

/// Lets the thread's other ready tasks run first. Unlike `yield_now`, it makes no system call.
///
/// Connections do this before they send. A thread then serves all of them and sends for all of
/// them, which keeps the code of each step in the processor's caches.
pub async fn give_way() {
    let mut queued = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut queued, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Dealer {
    /// Runs `task` on the thread that has the fewest.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let seats = self.0.clone();
        let emptiest = (0..seats.len()).min_by_key(|&seat| seats[seat].tasks.load(Relaxed));
        let seat = emptiest.unwrap_or_default();
        seats[seat].tasks.fetch_add(1, Relaxed);
        self.0[seat].runtime.spawn(async move {
            task.await;
            seats[seat].tasks.fetch_sub(1, Relaxed);
        });
    }
}
