//! A sleep that another thread can cut short.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Wakes one resting thread. A ring that finds nobody resting ends the next rest at once.
#[derive(Default)]
pub(crate) struct Bell {
    rung: Mutex<bool>,
    sleeper: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.sleeper.notify_one();
    }

    pub fn rest(&self, at_most: Duration) {
        let mut rung = self.rung.lock();
        if !*rung {
            self.sleeper.wait_for(&mut rung, at_most);
        }
        *rung = false;
    }
}
