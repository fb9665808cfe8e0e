//! The server's lease in etcd, and how long it is sure to last.
//!
//! etcd counts a lease's time from when it handles a renewal. This server counts from before it
//! sent that, and keeps a margin for clocks that run at different rates. So it has always
//! stopped trusting a lease before etcd ends it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::Cluster;

const TRUSTED_PERCENT: u32 = 90;
const RENEWALS_PER_TIMEOUT: u32 = 6;
const RETRY: Duration = Duration::from_millis(100);

pub struct Lease {
    pub id: i64,
    pub granted: Instant,
    /// In milliseconds after `granted`.
    valid_until: AtomicU64,
}

impl Lease {
    pub fn new(id: i64, asked: Instant, ttl_seconds: i64) -> Self {
        let lease = Self {
            id,
            granted: asked,
            valid_until: AtomicU64::new(0),
        };
        lease.extend(asked, ttl_seconds);
        lease
    }

    #[inline]
    pub fn is_valid(&self) -> bool {
        self.granted.elapsed() < Duration::from_millis(self.valid_until.load(Relaxed))
    }

    pub fn end(&self) {
        self.valid_until.store(0, Relaxed);
    }

    fn extend(&self, asked: Instant, ttl_seconds: i64) {
        let ttl = Duration::from_secs(u32::try_from(ttl_seconds).unwrap_or(0).into());
        let until = asked - self.granted + ttl * TRUSTED_PERCENT / 100;
        self.valid_until.store(until.as_millis() as u64, Relaxed);
    }
}

/// Keeps the server under a lease, for good. A lease is given up only when etcd says that it is
/// over, so one that outlives an outage of etcd is simply trusted again.
pub(super) async fn hold(cluster: &Cluster) {
    let ttl = cluster.args.failover_timeout;
    loop {
        let asked = Instant::now();
        let Ok(terms) = cluster.etcd.grant(ttl).await else {
            sleep(RETRY).await;
            continue;
        };
        let lease = Arc::new(Lease::new(terms.id, asked, terms.ttl_seconds));
        cluster.lease.send_replace(Some(lease.clone()));
        renew(cluster, &lease, ttl / RENEWALS_PER_TIMEOUT).await;
        lease.end();
        cluster.lease.send_replace(None);
        tracing::warn!("this server's lease in etcd ran out; joining again");
    }
}

async fn renew(cluster: &Cluster, lease: &Lease, interval: Duration) {
    let mut pause = interval;
    loop {
        sleep(pause).await;
        let asked = Instant::now();
        pause = match cluster.etcd.renew(lease.id).await {
            Ok(terms) if terms.ttl_seconds <= 0 => return,
            Ok(terms) => {
                lease.extend(asked, terms.ttl_seconds);
                interval
            }
            Err(_) => RETRY,
        };
    }
}
