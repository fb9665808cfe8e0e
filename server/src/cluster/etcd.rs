//! A client for the few calls to etcd that a cluster makes. Keys are given without the prefix.
//!
//! It uses one endpoint until a call fails, then the next. Certificates are read anew each time.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, anyhow, ensure};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{
    Request, Response, Status, Streaming,
    metadata::MetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use self::api::{
    Compare, GrantRequest, Keys, LeaseId, Put, RangeRequest, TxnRequest, WatchRequest,
    WatchResponse, Write, compare::Target, kv_client::KvClient, lease_client::LeaseClient,
    watch_client::WatchClient, watch_request::Create, write::Kind,
};
pub use self::api::{Entry, Event, LeaseTerms};
use super::Args;
use crate::replication::describe;

#[allow(clippy::all)]
mod api {
    tonic::include_proto!("etcdserverpb");
}

/// Holds the keys of a cluster of many thousands of servers.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

pub struct Etcd {
    args: Args,
    prefix: String,
    state: Mutex<State>,
}

struct State {
    next_endpoint: usize,
    connection: Option<Connection>,
    /// Why the last call failed, until one succeeds.
    error: Option<String>,
}

#[derive(Clone)]
struct Connection {
    endpoint: usize,
    channel: Channel,
    abandoned: CancellationToken,
}

/// Writes that happen together, and only if no key that they rest on has changed.
#[derive(Default)]
pub struct Txn {
    unchanged: Vec<(String, i64)>,
    /// `None` deletes the key.
    writes: Vec<(String, Option<Leased>)>,
}

/// A value and its lease.
type Leased = (Vec<u8>, i64);

/// The changes to the cluster's keys, in order.
pub struct Changes {
    responses: Streaming<WatchResponse>,
    abandoned: CancellationToken,
}

impl Txn {
    /// `revision` is that of the key's last change, or 0 if it is missing.
    pub fn rests_on(mut self, key: impl Into<String>, revision: i64) -> Self {
        self.unchanged.push((key.into(), revision));
        self
    }

    /// With a `lease` of 0 the key stays for good.
    pub fn put(mut self, key: impl Into<String>, value: Vec<u8>, lease: i64) -> Self {
        self.writes.push((key.into(), Some((value, lease))));
        self
    }

    pub fn delete(mut self, key: String) -> Self {
        self.writes.push((key, None));
        self
    }
}

impl Etcd {
    pub fn new(args: &Args) -> anyhow::Result<Self> {
        let etcd = Self {
            prefix: format!("{}/", args.etcd_prefix.trim_end_matches('/')),
            args: args.clone(),
            state: Mutex::new(State {
                next_endpoint: rand::random_range(..args.etcd.len()),
                connection: None,
                error: None,
            }),
        };
        (0..args.etcd.len()).try_for_each(|index| etcd.endpoint(index).map(drop))?;
        Ok(etcd)
    }

    pub fn error(&self) -> Option<String> {
        self.state.lock().error.clone()
    }

    /// An entry's key without the prefix.
    pub fn key_of<'a>(&self, entry: &'a Entry) -> Option<&'a str> {
        str::from_utf8(&entry.key).ok()?.strip_prefix(&self.prefix)
    }

    /// All of the cluster's keys as of one revision, and their changes after that.
    pub async fn follow(&self) -> anyhow::Result<(i64, Vec<Entry>, Changes)> {
        // The byte after `/`.
        let range_end = format!("{}0", self.prefix.trim_end_matches('/')).into_bytes();
        let key = self.key("");
        self.call(|connection| async move {
            let range = RangeRequest {
                key: key.clone(),
                range_end: range_end.clone(),
            };
            let mut kv = KvClient::new(connection.channel.clone())
                .max_decoding_message_size(MAX_MESSAGE_BYTES);
            let all = kv.range(request(range)).await?.into_inner();
            let revision = all.header.unwrap_or_default().revision;
            let create = Some(Create {
                key,
                range_end,
                start_revision: revision + 1,
            });
            let requests = stream::iter([WatchRequest { create }]).chain(stream::pending());
            let mut watch =
                WatchClient::new(connection.channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
            let changes = Changes {
                responses: watch.watch(request(requests)).await?.into_inner(),
                abandoned: connection.abandoned,
            };
            Ok(Response::new((revision, all.entries, changes)))
        })
        .await
    }

    /// The revision of a key's last change, as a quorum knows it. 0 if the key is missing.
    pub async fn mod_revision(&self, key: &str) -> anyhow::Result<i64> {
        let range = request(RangeRequest {
            key: self.key(key),
            range_end: Vec::new(),
        });
        let found = self.call(|to| async move { KvClient::new(to.channel).range(range).await });
        let entries = found.await?.entries;
        Ok(entries.first().map_or(0, |entry| entry.mod_revision))
    }

    /// Says whether the writes were made, and at which revision that was decided.
    /// After an error they may still be.
    pub async fn commit(&self, txn: Txn) -> anyhow::Result<(bool, i64)> {
        let compare = |(key, revision): (String, i64)| Compare {
            target: Target::ModRevision.into(),
            key: self.key(&key),
            mod_revision: Some(revision),
        };
        let write = |(key, value): (String, _)| {
            let (key, range_end) = (self.key(&key), Vec::new());
            let kind = match value {
                Some((value, lease)) => Kind::Put(Put { key, value, lease }),
                None => Kind::Delete(Keys { key, range_end }),
            };
            Write { kind: Some(kind) }
        };
        let txn = request(TxnRequest {
            compares: txn.unchanged.into_iter().map(compare).collect(),
            writes: txn.writes.into_iter().map(write).collect(),
        });
        let done = self.call(|to| async move { KvClient::new(to.channel).txn(txn).await });
        let done = done.await?;
        Ok((done.succeeded, done.header.unwrap_or_default().revision))
    }

    pub async fn grant(&self, ttl: Duration) -> anyhow::Result<LeaseTerms> {
        let ttl_seconds = ttl.as_secs().cast_signed();
        let grant = request(GrantRequest { ttl_seconds });
        self.call(|to| async move { LeaseClient::new(to.channel).lease_grant(grant).await })
            .await
    }

    pub async fn renew(&self, id: i64) -> anyhow::Result<LeaseTerms> {
        let lease = request(LeaseId { id });
        self.call(|to| async move { LeaseClient::new(to.channel).lease_keep_alive(lease).await })
            .await
    }

    pub async fn revoke(&self, id: i64) -> anyhow::Result<()> {
        let lease = request(LeaseId { id });
        let revoked =
            self.call(|to| async move { LeaseClient::new(to.channel).lease_revoke(lease).await });
        revoked.await.map(drop)
    }

    fn key(&self, key: &str) -> Vec<u8> {
        format!("{}{key}", self.prefix).into_bytes()
    }

    async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        call: impl FnOnce(Connection) -> F,
    ) -> anyhow::Result<T> {
        let connection = self.connection();
        let connection = connection.map_err(|error| self.failed(format!("{error:#}")))?;
        // A lease outlasts a silent endpoint, and leaves time to try the next.
        let patience = self.args.failover_timeout / 3;
        let cause = match timeout(patience, call(connection.clone())).await {
            Ok(Ok(response)) => {
                if self.state.lock().error.take().is_some() {
                    tracing::info!("etcd answers again");
                }
                return Ok(response.into_inner());
            }
            Ok(Err(status)) => describe(&status),
            Err(_) => format!("no answer within {patience:?}"),
        };
        connection.abandoned.cancel();
        Err(self.failed(format!("{}: {cause}", self.args.etcd[connection.endpoint])))
    }

    fn failed(&self, error: String) -> anyhow::Error {
        if self.state.lock().error.replace(error.clone()).is_none() {
            tracing::warn!("a call to etcd failed: {error}");
        }
        anyhow!("etcd: {error}")
    }

    fn connection(&self) -> anyhow::Result<Connection> {
        let mut state = self.state.lock();
        let current = state.connection.as_ref();
        if let Some(current) = current.filter(|current| !current.abandoned.is_cancelled()) {
            return Ok(current.clone());
        }
        let endpoint = state.next_endpoint;
        state.next_endpoint = (endpoint + 1) % self.args.etcd.len();
        let connection = Connection {
            endpoint,
            channel: self.endpoint(endpoint)?.connect_lazy(),
            abandoned: CancellationToken::new(),
        };
        Ok(state.connection.insert(connection).clone())
    }

    fn endpoint(&self, index: usize) -> anyhow::Result<Endpoint> {
        let (args, uri) = (&self.args, &self.args.etcd[index]);
        let endpoint = Endpoint::from(uri.clone()).connect_timeout(args.failover_timeout);
        let secure = uri.scheme_str() == Some("https");
        let Some(authorities) = &args.etcd_ca else {
            ensure!(!secure, "reaching etcd at {uri} needs --etcd-ca");
            return Ok(endpoint);
        };
        ensure!(
            secure,
            "--etcd-ca needs https:// endpoints, but found {uri}"
        );
        let read =
            |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let mut tls = ClientTlsConfig::new()
            .domain_name(host)
            .ca_certificate(Certificate::from_pem(read(authorities)?));
        if let (Some(certificate), Some(key)) = (&args.etcd_cert, &args.etcd_key) {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        let endpoint = endpoint.tls_config(tls);
        endpoint.context("cannot use --etcd-ca, --etcd-cert and --etcd-key")
    }
}

impl Changes {
    /// The events of one or more whole revisions. `None`: no more will come.
    pub async fn next(&mut self) -> Option<Vec<Event>> {
        let response = self.abandoned.run_until_cancelled(self.responses.message());
        let response = response.await?.ok()??;
        (!response.canceled).then_some(response.events)
    }
}

/// A request that a member of etcd refuses, or ends, while it is cut off from the quorum.
fn request<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    let required = MetadataValue::from_static("true");
    request.metadata_mut().insert("hasleader", required);
    request
}
