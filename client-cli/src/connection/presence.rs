//! What a client knows of a primary that a slot map has named: whether its address works from
//! here, and whether it is still in the cluster.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{future::pending, time::Duration};

use tokio::{sync::watch, time::sleep};

use super::Fault;

/// How long the answers that a server sent before it left may still be on their way.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    Untried,
    /// It has never answered, as behind a tunnel to one server, so its calls are forwarded.
    Failed,
    /// It has answered once, or is the user's own choice. Silence now means that it is down.
    Proven,
}

pub(super) struct Presence {
    proven: AtomicBool,
    tried: AtomicBool,
    departed: watch::Sender<bool>,
}

impl Presence {
    pub(super) fn new(is_from_map: bool) -> Self {
        Self {
            proven: AtomicBool::new(!is_from_map),
            tried: AtomicBool::new(false),
            departed: watch::Sender::new(false),
        }
    }

    pub(super) fn reach(&self) -> Reach {
        match (self.proven.load(Relaxed), self.tried.load(Relaxed)) {
            (true, _) => Reach::Proven,
            (false, true) => Reach::Failed,
            (false, false) => Reach::Untried,
        }
    }

    /// Takes in how an attempt to connect ended. Only a server gives a reason.
    pub(super) fn note(&self, fault: Option<&Fault>) {
        match fault.is_none_or(|fault| fault.clone().into_error().reason().is_some()) {
            true => self.proven.store(true, Relaxed),
            false => self.tried.store(true, Relaxed),
        }
    }

    pub(super) fn depart(&self) {
        self.departed.send_replace(true);
    }

    /// Ends the wait for a server that has left, which may be silent and never close its sockets.
    pub(super) fn departure(&self, address: &str) -> impl Future<Output = Fault> + use<> {
        let (mut departed, address) = (self.departed.subscribe(), address.to_owned());
        async move {
            if departed.wait_for(|&departed| departed).await.is_err() {
                return pending().await;
            }
            sleep(LAST_ANSWERS).await;
            Fault::connection_lost(&address, "it has left the cluster")
        }
    }
}
