//! Tells a caller that one key has changed: the basis of optimistic locks and of waiting for a lease.
//!
//! Observers are filed by the key's 64-bit hash, so a collision could signal one needlessly.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use event_listener::Event;
use parking_lot::Mutex;

use crate::key::KeyHash;

/// The observers of one shard's keys.
#[derive(Default)]
pub(crate) struct Observers {
    /// Spares writers the lock. Raised under the key's lock, where writers read it.
    any: AtomicBool,
    signals: Mutex<HashMap<KeyHash, Arc<Signal>>>,
}

/// Shared by all who began to observe a key since its last change.
#[derive(Default)]
struct Signal {
    changed: AtomicBool,
    waiters: Event,
}

impl Signal {
    fn raise(&self) {
        self.changed.store(true, Ordering::Release);
        self.waiters.notify(usize::MAX);
    }
}

impl Observers {
    pub fn observe(self: &Arc<Self>, hash: KeyHash) -> Observer {
        let mut signals = self.signals.lock();
        self.any.store(true, Ordering::Relaxed);
        Observer {
            signal: Some(signals.entry(hash).or_default().clone()),
            observers: self.clone(),
            hash,
        }
    }

    #[inline]
    pub fn signal(&self, hash: KeyHash) {
        if self.any.load(Ordering::Relaxed)
            && let Some(signal) = self.signals.lock().remove(&hash)
        {
            signal.raise();
        }
    }

    /// Signals the observers of each key that `changed` picks.
    pub fn signal_where(&self, mut changed: impl FnMut(KeyHash) -> bool) {
        let mut signals = self.signals.lock();
        for (_, signal) in signals.extract_if(|&hash, _| changed(hash)) {
            signal.raise();
        }
    }
}

/// Learns of the next change to a key: a write, a new deadline or a removal.
pub struct Observer {
    /// `None` only while being dropped.
    signal: Option<Arc<Signal>>,
    observers: Arc<Observers>,
    hash: KeyHash,
}

impl Observer {
    /// Whether the key has changed since the observer was made.
    pub fn has_changed(&self) -> bool {
        (self.signal.as_ref()).is_some_and(|signal| signal.changed.load(Ordering::Acquire))
    }

    /// Waits until it has.
    pub async fn changed(&self) {
        let Some(signal) = &self.signal else { return };
        let raised = signal.waiters.listen();
        if !self.has_changed() {
            raised.await;
        }
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        let mut signals = self.observers.signals.lock();
        // Under the lock, so that exactly one of a signal's observers sees itself go last.
        self.signal = None;
        let unobserved = |signal: &Arc<Signal>| Arc::strong_count(signal) == 1;
        if signals.get(&self.hash).is_some_and(unobserved) {
            signals.remove(&self.hash);
        }
        if signals.is_empty() {
            signals.shrink_to(16);
            self.observers.any.store(false, Ordering::Relaxed);
        }
    }
}

impl std::fmt::Debug for Observer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Observer")
            .field(&self.has_changed())
            .finish()
    }
}
