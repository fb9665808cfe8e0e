//! One budget for what all connections hold in requests and replies.
//!
//! A connection's first `ALLOWANCE` bytes are its own, so small requests touch nothing shared and
//! are served however full the budget is. No connection may take all of the rest.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use anyhow::ensure;
use tokio::{
    sync::{Notify, Semaphore},
    time::timeout,
};
use wane_proto::{Reason, units::parse_size, v1::Failure};

use crate::resources;

/// What a connection may hold without drawing on the budget.
pub const ALLOWANCE: usize = 64 << 10;
/// How long a request waits for room.
const PATIENCE: Duration = Duration::from_secs(10);
/// A request that waits leaves unread bytes in its transport, so the budget also bounds how many
/// may wait: one for each so many bytes.
const BYTES_PER_WAITER: usize = 512 << 10;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connections")]
pub struct Args {
    /// What all connections together may hold in requests and replies [default: 1/8 of the
    /// cgroup's limit or of RAM, at most 1GiB, at least three of the largest messages]
    #[arg(long, env = "WANE_CONNECTION_BUFFERS", value_name = "SIZE")]
    #[arg(value_parser = parse_size)]
    connection_buffers: Option<usize>,
}

pub struct Buffers {
    limit: usize,
    used: AtomicUsize,
    freed: Notify,
    waiters: Semaphore,
}

/// What one connection holds.
pub struct Account {
    buffers: Arc<Buffers>,
    held: AtomicUsize,
}

/// Bytes that count against an account until this is dropped.
pub struct Charge {
    account: Arc<Account>,
    bytes: usize,
}

impl Buffers {
    pub fn new(args: &Args, max_message_bytes: usize) -> anyhow::Result<Self> {
        // One connection's share must hold the largest request along with the largest reply.
        let least = 3 * max_message_bytes;
        let usual = || (resources::memory_available() / 8).min(1 << 30).max(least);
        let limit = args.connection_buffers.unwrap_or_else(usual);
        ensure!(
            limit >= least,
            "--connection-buffers must be at least {}MiB; raise it or lower --max-value-size",
            least.div_ceil(1 << 20)
        );
        Ok(Self {
            limit,
            used: AtomicUsize::new(0),
            freed: Notify::new(),
            waiters: Semaphore::new(limit / BYTES_PER_WAITER),
        })
    }

    pub fn account(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account {
            buffers: self.clone(),
            held: AtomicUsize::new(0),
        })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }
}

impl Account {
    /// A charge of no bytes yet.
    pub fn charge(self: &Arc<Self>) -> Charge {
        Charge {
            account: self.clone(),
            bytes: 0,
        }
    }

    fn take(&self, bytes: usize) -> bool {
        let Buffers { limit, used, .. } = &*self.buffers;
        loop {
            let held = self.held.load(SeqCst);
            if held.saturating_add(bytes) > limit / 4 * 3 {
                return false;
            }
            let drawn = beyond_allowance(held, bytes);
            let fits = |used: usize| Some(used + drawn).filter(|total| total <= limit);
            if drawn > 0 && used.fetch_update(SeqCst, SeqCst, fits).is_err() {
                return false;
            }
            match self
                .held
                .compare_exchange(held, held + bytes, SeqCst, SeqCst)
            {
                Ok(_) => return true,
                Err(_) => self.buffers_get_back(drawn),
            }
        }
    }

    fn give_back(&self, bytes: usize) {
        let held = self.held.fetch_sub(bytes, SeqCst) - bytes;
        self.buffers_get_back(beyond_allowance(held, bytes));
    }

    fn buffers_get_back(&self, drawn: usize) {
        if drawn > 0 {
            self.buffers.used.fetch_sub(drawn, SeqCst);
            self.buffers.freed.notify_waiters();
        }
    }
}

/// How many of `bytes` come from the budget, on top of `held`.
fn beyond_allowance(held: usize, bytes: usize) -> usize {
    (held + bytes).saturating_sub(ALLOWANCE).min(bytes)
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes the charge `bytes` in all, unless the budget has no room. Shrinking always works.
    #[must_use]
    pub fn try_resize(&mut self, bytes: usize) -> bool {
        if bytes < self.bytes {
            self.account.give_back(self.bytes - bytes);
        } else if bytes > self.bytes && !self.account.take(bytes - self.bytes) {
            return false;
        }
        self.bytes = bytes;
        true
    }

    /// Like `try_resize`, but waits a while for room.
    pub async fn resize(&mut self, bytes: usize) -> Result<(), Failure> {
        if self.try_resize(bytes) {
            return Ok(());
        }
        Box::pin(self.wait_for(bytes)).await
    }

    async fn wait_for(&mut self, bytes: usize) -> Result<(), Failure> {
        let buffers = self.account.buffers.clone();
        let _place = buffers.waiters.try_acquire().map_err(|_| overloaded())?;
        let room = async {
            loop {
                let freed = pin!(buffers.freed.notified());
                if self.try_resize(bytes) {
                    return;
                }
                freed.await;
            }
        };
        timeout(PATIENCE, room).await.map_err(|_| overloaded())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.account.give_back(self.bytes);
        }
    }
}

/// The failure for a charge that found no room.
pub fn overloaded() -> Failure {
    Reason::Overloaded.failure(
        "connections hold all of --connection-buffers; read pending replies, try again or raise it",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn buffers() -> Arc<Buffers> {
        let connection_buffers = Some(4 * MIB);
        Arc::new(Buffers::new(&Args { connection_buffers }, MIB).unwrap())
    }

    #[test]
    fn small_requests_are_served_when_the_budget_is_spent() {
        let buffers = buffers();
        let [mut first, mut second, mut third] = [(); 3].map(|()| buffers.account().charge());
        assert!(
            !first.try_resize(3 * MIB + 1),
            "one connection took too much"
        );
        assert!(first.try_resize(3 * MIB));
        assert!(second.try_resize(MIB + 2 * ALLOWANCE));
        assert!(!third.try_resize(ALLOWANCE + 1));
        assert!(third.try_resize(ALLOWANCE));
        drop((first, second, third));
        assert_eq!(buffers.used(), 0);
    }

    #[tokio::test]
    async fn a_waiting_charge_gets_the_room_that_another_frees() {
        let buffers = buffers();
        let [mut first, mut second] = [(); 2].map(|()| buffers.account().charge());
        assert!(first.try_resize(3 * MIB));
        let (resized, ()) = tokio::join!(biased; second.resize(3 * MIB), async { drop(first) });
        assert_eq!(resized, Ok(()));
    }
}
