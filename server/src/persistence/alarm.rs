//! Wakes a background thread early, or tells it to stop.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Quiet,
    Rung,
    Stopped,
}

#[derive(Default)]
pub(super) struct Alarm {
    state: Mutex<State>,
    changed: Condvar,
}

impl Alarm {
    /// Ends the present sleep, or else the next.
    pub(super) fn ring(&self) {
        let mut state = self.state.lock();
        if *state == State::Quiet {
            *state = State::Rung;
            drop(state);
            self.changed.notify_one();
        }
    }

    pub(super) fn stop(&self) {
        *self.state.lock() = State::Stopped;
        self.changed.notify_all();
    }

    pub(super) fn is_stopped(&self) -> bool {
        *self.state.lock() == State::Stopped
    }

    /// Sleeps for at most `timeout`, and says whether the thread should go on.
    pub(super) fn sleep(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        if *state == State::Quiet {
            self.changed.wait_for(&mut state, timeout);
        }
        if *state == State::Rung {
            *state = State::Quiet;
        }
        *state != State::Stopped
    }
}
