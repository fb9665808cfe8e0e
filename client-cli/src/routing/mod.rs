//! Says which server takes a call, and repeats the call for as long as that is safe.
//!
//! A single server takes everything. In a cluster, a call on a key goes straight to the primary
//! that the `map` names, and a call without one to the gateway: a server that forwards. The
//! `learner` keeps both current. An old map costs only time, since a server refuses a direct
//! call for a slot that it does not serve.

mod learner;
mod map;

use std::{sync::Arc, time::Duration};

use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tonic::{Response, Status};
use wane_proto::Reason;
use wane_proto::v1::{self, outcome};

use self::map::Map;
use crate::connection::{Attempts, Connection, Effect, Fault, Lane, Reach};
use crate::{Builder, Client, Result};

/// Whom a call is for.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    /// The server that has this key.
    Key(&'a [u8]),
    /// Any server, which answers for the whole cluster.
    Any,
    /// The server that the client was given.
    Seed,
}

/// What the clones of a client share.
pub(crate) struct Router {
    shared: Arc<Shared>,
    learner: AbortHandle,
}

/// What the learner has of it too.
struct Shared {
    settings: Builder,
    seed: Arc<Connection>,
    map: watch::Sender<Map>,
    /// Has the learner ask again now.
    doubt: Notify,
}

impl Router {
    pub(crate) fn new(settings: Builder) -> Result<Self> {
        let seed = Arc::new(settings.open_seed()?);
        let shared = Arc::new(Shared {
            map: watch::Sender::new(Map::unknown(seed.clone())),
            doubt: Notify::new(),
            settings,
            seed,
        });
        let learner = tokio::spawn(learner::run(shared.clone())).abort_handle();
        Ok(Self { shared, learner })
    }

    pub(crate) fn seed(&self) -> &Connection {
        &self.shared.seed
    }

    /// Connects to the seed, and reads the map so that the first call goes direct.
    pub(crate) async fn connect(&self, timeout: Duration) -> Result<()> {
        let shared = &*self.shared;
        shared.seed.probe(timeout).await?;
        learner::ask(shared, shared.seed.clone()).await;
        shared.doubt.notify_one();
        Ok(())
    }

    /// The server for the next attempt.
    pub(crate) fn route(&self, target: Target<'_>) -> Result<Arc<Connection>, Fault> {
        let map = self.shared.map.borrow();
        if map.is_unknown() {
            self.shared.doubt.notify_one();
        }
        match target {
            Target::Key(key) => map.server_of(key).cloned(),
            Target::Any => Ok(map.gateway.clone()),
            Target::Seed => Ok(self.shared.seed.clone()),
        }
    }

    /// Pauses before the next attempt, or gives the error that ends the call.
    pub(crate) async fn recover(&self, attempts: &mut Attempts, fault: Fault) -> Result<()> {
        let mut maps = self.shared.map.subscribe();
        if !matches!(fault, Fault::Final(_)) {
            self.shared.doubt.notify_one();
        }
        attempts.recover(fault, maps.changed()).await
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.learner.abort();
    }
}

impl Client {
    /// Runs one operation, in a batch with whatever else is waiting for the same server.
    pub(crate) async fn operate(
        &self,
        key: &[u8],
        operation: v1::Operation,
        effect: Effect,
    ) -> Result<outcome::Kind> {
        let router = self.router();
        let mut attempts = Attempts::new(effect, self.timeout());
        let mut lane = Lane::of(&operation);
        loop {
            let result = match router.route(Target::Key(key)) {
                Ok(server) => server.operate(&operation, lane, &attempts).await,
                Err(fault) => Err(fault),
            };
            match result {
                Ok(outcome) => return Ok(outcome),
                Err(Fault::Final(error))
                    if lane != Lane::Alone
                        && error.known_reason() == Some(Reason::ReplyTooLarge) =>
                {
                    lane = Lane::Alone;
                }
                // Boxed, since it is rare and would make every call's future large.
                Err(fault) => Box::pin(router.recover(&mut attempts, fault)).await?,
            }
        }
    }

    /// Makes a call of its own.
    pub(crate) async fn call<T, F>(
        &self,
        target: Target<'_>,
        effect: Effect,
        call: impl Fn(Arc<Connection>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut attempts = Attempts::new(effect, self.timeout());
        loop {
            let attempt = async {
                let server = self.router().route(target)?;
                if server.reach() == Reach::Untried {
                    server.try_reaching(&attempts).await?;
                }
                server.send(&attempts, call(server.clone())).await
            };
            match attempt.await {
                Ok(response) => return Ok(response),
                Err(fault) => self.router().recover(&mut attempts, fault).await?,
            }
        }
    }
}
