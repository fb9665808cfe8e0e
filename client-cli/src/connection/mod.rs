//! Everything that goes to one server.
//!
//! Operations share one `Pipeline`, which is opened again when it ends. Nothing that one caller
//! does may stall or break it: a large operation is a call of its own, and calls that wait
//! (leases, watchers) use other sockets, where they can't use up its streams or its window.

mod attempts;
mod metadata;
mod pipeline;
mod presence;

use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use prost::Message;
use tokio::{sync::Mutex, time::Instant};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Response, Status};
use wane_proto::v1::admin_service_client::AdminServiceClient;
use wane_proto::v1::cache_service_client::CacheServiceClient;
use wane_proto::v1::cluster_service_client::ClusterServiceClient;
use wane_proto::v1::{self, outcome};

pub(crate) use self::attempts::{Attempts, Effect, Fault, root_cause};
pub(crate) use self::metadata::Metadata;
use self::pipeline::Pipeline;
use self::presence::Presence;
pub(crate) use self::presence::Reach;
use crate::{Error, Result};

/// Protocol Buffers' own limit. The server's is lower, and is the one that counts.
const MAX_REPLY_BYTES: usize = i32::MAX as usize;
/// How long one failure to connect answers for every caller.
const REDIAL_AFTER: Duration = Duration::from_millis(10);

type Transport = InterceptedService<Channel, Metadata>;
pub(crate) type Cache = CacheServiceClient<Transport>;
pub(crate) type Admin = AdminServiceClient<Transport>;

/// How an operation travels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// In a batch, to which it adds this many bytes.
    Shared(usize),
    Alone,
}

impl Lane {
    pub(crate) fn of(operation: &v1::Operation) -> Self {
        match operation.encoded_len() {
            size @ ..=pipeline::BATCH_BYTES => Self::Shared(size),
            _ => Self::Alone,
        }
    }
}

pub(crate) struct Connection {
    endpoint: Endpoint,
    metadata: Metadata,
    presence: Presence,
    main: Transport,
    waiting: Transport,
    pipeline: RwLock<Option<Pipeline>>,
    /// Held while opening a pipeline.
    last_failure: Mutex<Option<(Instant, Fault)>>,
}

impl Connection {
    pub(crate) fn new(endpoint: Endpoint, metadata: Metadata) -> Self {
        Self {
            presence: Presence::new(metadata.is_direct()),
            main: dial(&endpoint, &metadata),
            waiting: dial(&endpoint, &metadata),
            endpoint,
            metadata,
            pipeline: RwLock::default(),
            last_failure: Mutex::default(),
        }
    }

    pub(crate) fn address(&self) -> &str {
        let authority = self.endpoint.uri().authority();
        authority.map_or("", |authority| authority.as_str())
    }

    pub(crate) fn admin(&self) -> Admin {
        Admin::new(self.main.clone())
    }

    pub(crate) fn cluster(&self) -> ClusterServiceClient<Transport> {
        ClusterServiceClient::new(self.main.clone()).max_decoding_message_size(MAX_REPLY_BYTES)
    }

    pub(crate) fn cache(&self) -> Cache {
        cache(self.main.clone())
    }

    /// For calls that wait for other callers, who must be able to get through meanwhile.
    pub(crate) fn cache_for_waiting(&self) -> Cache {
        cache(self.waiting.clone())
    }

    /// For a stream whose reader may be slow.
    pub(crate) fn cache_on_own_socket(&self) -> Cache {
        cache(dial(&self.endpoint, &self.metadata))
    }

    pub(crate) fn reach(&self) -> Reach {
        self.presence.reach()
    }

    /// Stops waiting for a server that has left its cluster.
    pub(crate) fn abandon(&self) {
        self.presence.depart();
    }

    /// Connects once. A server that answers "not now" is there, which is enough.
    pub(crate) async fn probe(&self, timeout: Duration) -> Result<()> {
        match self
            .try_reaching(&Attempts::new(Effect::Read, timeout))
            .await
        {
            Err(Fault::NotApplied(error)) if error.reason().is_some() => Ok(()),
            reached => reached.map_err(Fault::into_error),
        }
    }

    pub(crate) async fn try_reaching(&self, attempts: &Attempts) -> Result<(), Fault> {
        let opened = attempts.prepare(self.address(), self.pipeline());
        opened.await.map(drop)
    }

    /// Makes one attempt at an operation.
    pub(crate) async fn operate(
        &self,
        operation: &v1::Operation,
        lane: Lane,
        attempts: &Attempts,
    ) -> Result<outcome::Kind, Fault> {
        let pipeline = attempts.prepare(self.address(), self.pipeline()).await?;
        successful(match lane {
            Lane::Shared(size) => {
                let run = pipeline.run(operation.clone(), size);
                attempts.send(self.address(), run).await?
            }
            // Boxed, since it is rare and would make every call's future large.
            Lane::Alone => Box::pin(self.alone(operation, attempts)).await?,
        })
    }

    /// Makes one attempt at a call of its own.
    pub(crate) async fn send<T>(
        &self,
        attempts: &Attempts,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Fault> {
        let answer = async {
            tokio::select! {
                biased;
                answer = call => answer.map_err(|status| self.fault(&status)),
                fault = self.presence.departure(self.address()) => Err(fault),
            }
        };
        Ok(attempts.send(self.address(), answer).await?.into_inner())
    }

    pub(crate) fn fault(&self, status: &Status) -> Fault {
        Fault::of_status(self.address(), status)
    }

    async fn alone(
        &self,
        operation: &v1::Operation,
        attempts: &Attempts,
    ) -> Result<v1::Outcome, Fault> {
        let (mut cache, operations) = (self.cache(), vec![operation.clone()]);
        let call = cache.batch(v1::BatchRequest { operations });
        let mut response = self.send(attempts, call).await?;
        Ok(response.outcomes.pop().unwrap_or_default())
    }

    async fn pipeline(&self) -> Result<Pipeline, Fault> {
        match self.open_pipeline() {
            Some(pipeline) => Ok(pipeline),
            None => Box::pin(self.reopen_pipeline()).await,
        }
    }

    fn open_pipeline(&self) -> Option<Pipeline> {
        let pipeline = self.pipeline.read().unwrap_or_else(PoisonError::into_inner);
        pipeline.clone().filter(Pipeline::is_open)
    }

    async fn reopen_pipeline(&self) -> Result<Pipeline, Fault> {
        let mut last_failure = self.last_failure.lock().await;
        if let Some(pipeline) = self.open_pipeline() {
            return Ok(pipeline);
        }
        if let Some((at, fault)) = &*last_failure
            && at.elapsed() < REDIAL_AFTER
        {
            return Err(fault.clone());
        }
        let departure = self.presence.departure(self.address());
        let opened = Pipeline::open(self.cache(), self.address(), departure).await;
        self.presence.note(opened.as_ref().err());
        *last_failure = opened.clone().err().map(|fault| (Instant::now(), fault));
        let mut current = self
            .pipeline
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        *current = opened.clone().ok();
        opened
    }
}

fn dial(endpoint: &Endpoint, metadata: &Metadata) -> Transport {
    InterceptedService::new(endpoint.connect_lazy(), metadata.clone())
}

fn cache(transport: Transport) -> Cache {
    Cache::new(transport).max_decoding_message_size(MAX_REPLY_BYTES)
}

fn successful(outcome: v1::Outcome) -> Result<outcome::Kind, Fault> {
    match outcome.kind {
        Some(outcome::Kind::Failure(failure)) => Err(Fault::of_failure(failure)),
        Some(kind) => Ok(kind),
        None => Err(Fault::Final(Error::mismatched_reply())),
    }
}
