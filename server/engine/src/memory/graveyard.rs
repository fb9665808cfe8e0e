//! Large things wait here to be freed off the request path.
//!
//! They still count toward the limit, and a writer that needs room frees them first. That is
//! what bounds the queue.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::bell::Bell;
use crate::store::{Boxed, Entry, Store};

/// Freeing less than this takes no longer than handing it over.
const LARGE_BYTES: usize = 256 << 10;

const BACKLOG: usize = 4;

#[derive(Default)]
pub(crate) struct Graveyard {
    objects: Mutex<Vec<Boxed>>,
    stores: Mutex<Vec<Store>>,
    /// Retired stores that some thread may still be looking at.
    expected_stores: AtomicUsize,
    /// Wakes the thread that tidies.
    pub bell: Bell,
}

impl Graveyard {
    #[inline]
    pub fn bury(&self, entry: Entry) {
        if let Some(boxed) = entry.into_box()
            && boxed.heap_bytes() >= LARGE_BYTES
        {
            self.objects.lock().push(*boxed);
            self.bell.ring();
        }
    }

    /// Whether retired stores are piling up.
    pub fn is_backed_up(&self) -> bool {
        self.expected_stores.load(Relaxed) + self.stores.lock().len() >= BACKLOG
    }

    pub fn expect_store(&self) {
        self.expected_stores.fetch_add(1, Relaxed);
        self.bell.ring();
    }

    pub fn bury_store(&self, store: Store) {
        self.stores.lock().push(store);
        self.expected_stores.fetch_sub(1, Relaxed);
        self.bell.ring();
    }

    /// Frees the objects, and says whether there were any.
    pub fn free_objects(&self) -> bool {
        let objects = std::mem::take(&mut *self.objects.lock());
        !objects.is_empty()
    }

    /// Frees the retired stores that have arrived, and says whether more are on their way.
    pub fn free_stores(&self) -> bool {
        // A retired store arrives once the epoch has moved on twice.
        for _ in 0..3 {
            if self.expected_stores.load(Relaxed) > 0 {
                crossbeam_epoch::pin().flush();
            }
        }
        let stores = std::mem::take(&mut *self.stores.lock());
        drop(stores);
        self.expected_stores.load(Relaxed) > 0
    }
}
