//! Everything that goes to one server.
//!
//! Operations share one `Pipeline`, which is opened again when it ends. Nothing that one caller
//! does may stall or break it: a large operation is a call of its own, and calls that wait
//! (leases, watchers) use other sockets, where they can't use up its streams or its window.

mod attempts;
mod pipeline;

use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use prost::Message;
use tokio::{sync::Mutex, time::Instant};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};
use wane_proto::Reason;
use wane_proto::v1::admin_service_client::AdminServiceClient;
use wane_proto::v1::cache_service_client::CacheServiceClient;
use wane_proto::v1::{self, outcome};

pub(crate) use self::attempts::{Attempts, Effect, Fault, root_cause};
use self::pipeline::Pipeline;
use crate::{Error, ErrorKind, Result};

/// Protocol Buffers' own limit. The server's is lower, and is the one that counts.
const MAX_REPLY_BYTES: usize = i32::MAX as usize;
/// How long one failure to connect answers for every caller.
const REDIAL_AFTER: Duration = Duration::from_millis(10);

type Transport = InterceptedService<Channel, Credentials>;
pub(crate) type Cache = CacheServiceClient<Transport>;
pub(crate) type Admin = AdminServiceClient<Transport>;

pub(crate) struct Connection {
    endpoint: Endpoint,
    credentials: Credentials,
    main: Transport,
    waiting: Transport,
    pipeline: RwLock<Option<Pipeline>>,
    /// Held while opening a pipeline.
    last_failure: Mutex<Option<(Instant, Fault)>>,
}

impl Connection {
    pub(crate) fn new(endpoint: Endpoint, credentials: Credentials) -> Self {
        Self {
            main: credentials.dial(&endpoint),
            waiting: credentials.dial(&endpoint),
            endpoint,
            credentials,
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

    pub(crate) fn cache(&self) -> Cache {
        cache(self.main.clone())
    }

    /// For calls that wait for other callers, who must be able to get through meanwhile.
    pub(crate) fn cache_for_waiting(&self) -> Cache {
        cache(self.waiting.clone())
    }

    /// For a stream whose reader may be slow.
    pub(crate) fn cache_on_own_socket(&self) -> Cache {
        cache(self.credentials.dial(&self.endpoint))
    }

    /// Connects once. A server that answers "not now" is there, which is enough.
    pub(crate) async fn probe(&self, timeout: Duration) -> Result<()> {
        let attempts = Attempts::new(self.address(), Effect::Read, timeout);
        match attempts.prepare(self.pipeline()).await {
            Ok(_) => Ok(()),
            Err(Fault::NotApplied(error)) if error.reason().is_some() => Ok(()),
            Err(fault) => Err(fault.into_error()),
        }
    }

    /// Runs one operation, in a batch with whatever else is waiting.
    pub(crate) async fn execute(
        &self,
        operation: v1::Operation,
        effect: Effect,
        timeout: Duration,
    ) -> Result<outcome::Kind> {
        let mut attempts = Attempts::new(self.address(), effect, timeout);
        let size = operation.encoded_len();
        let mut alone = size > pipeline::BATCH_BYTES;
        loop {
            let result = match attempts.prepare(self.pipeline()).await {
                // Boxed, since it is rare and would make every call's future large.
                Ok(_) if alone => attempts.send(Box::pin(self.alone(&operation))).await,
                Ok(pipeline) => attempts.send(pipeline.run(operation.clone(), size)).await,
                Err(fault) => Err(fault),
            };
            match result.and_then(successful) {
                Ok(outcome) => return Ok(outcome),
                Err(Fault::Final(error))
                    if !alone && error.known_reason() == Some(Reason::ReplyTooLarge) =>
                {
                    alone = true;
                }
                Err(fault) => attempts.recover(fault).await?,
            }
        }
    }

    /// Makes a call of its own, as often as is safe.
    pub(crate) async fn call<T, F>(
        &self,
        effect: Effect,
        timeout: Duration,
        call: impl Fn() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut attempts = Attempts::new(self.address(), effect, timeout);
        loop {
            let attempt = async { call().await.map_err(|status| self.fault(&status)) };
            match attempts.send(attempt).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(fault) => attempts.recover(fault).await?,
            }
        }
    }

    pub(crate) fn fault(&self, status: &Status) -> Fault {
        Fault::of_status(self.address(), status)
    }

    async fn alone(&self, operation: &v1::Operation) -> Result<v1::Outcome, Fault> {
        let operations = vec![operation.clone()];
        let response = self.cache().batch(v1::BatchRequest { operations }).await;
        let mut response = response.map_err(|status| self.fault(&status))?.into_inner();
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
        let opened = Pipeline::open(self.cache(), self.address()).await;
        *last_failure = opened.clone().err().map(|fault| (Instant::now(), fault));
        let mut current = self
            .pipeline
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        *current = opened.clone().ok();
        opened
    }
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

/// Adds the token, if there is one, to every request.
#[derive(Clone)]
pub(crate) struct Credentials(Option<AsciiMetadataValue>);

impl Credentials {
    pub(crate) fn new(token: Option<&str>) -> Result<Self> {
        let Some(token) = token else {
            return Ok(Self(None));
        };
        let header = format!("Bearer {}", token.trim());
        let mut header = AsciiMetadataValue::try_from(header).map_err(|_| {
            let message = "the token holds a control character";
            Error::new(ErrorKind::InvalidArgument, message)
        })?;
        header.set_sensitive(true);
        Ok(Self(Some(header)))
    }

    fn dial(&self, endpoint: &Endpoint) -> Transport {
        InterceptedService::new(endpoint.connect_lazy(), self.clone())
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.0.clone() {
            request.metadata_mut().insert("authorization", header);
        }
        Ok(request)
    }
}
