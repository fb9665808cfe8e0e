//! `AdminService`. The roles that its methods need are listed in `services`.

use std::sync::Arc;

use tonic::{Request, Response, Status};
use wane_engine::{Eviction, Sampling, Settings};
use wane_proto::{
    Reason,
    slots::DIRECT,
    v1::{
        self, ConfigureRequest, ConfigureResponse, ExpirySampling, Failure, FlushRequest,
        FlushResponse, PromoteRequest, PromoteResponse, SnapshotRequest, SnapshotResponse,
        StatsRequest, StatsResponse, admin_service_server::AdminService,
    },
};

use super::failure::{from_engine, shutting_down};
use super::routing;
use crate::{cluster::Cluster, node::Node, replication::RoleChange, stats};

pub struct Admin(pub Arc<Node>);

type Answer<T> = Result<Response<T>, Status>;

impl Admin {
    /// The cluster, unless the call is for this server alone.
    fn whole_cluster<T>(&self, request: &Request<T>) -> Option<&Cluster> {
        let cluster = self.0.cluster.as_deref();
        cluster.filter(|_| !request.metadata().contains_key(DIRECT))
    }
}

#[tonic::async_trait]
impl AdminService for Admin {
    async fn stats(&self, request: Request<StatsRequest>) -> Answer<StatsResponse> {
        Ok(Response::new(match self.whole_cluster(&request) {
            Some(cluster) => routing::admin::stats(&self.0, cluster).await?,
            None => stats::gather(&self.0),
        }))
    }

    async fn flush(&self, request: Request<FlushRequest>) -> Answer<FlushResponse> {
        let node = &self.0;
        if let Some(cluster) = self.whole_cluster(&request) {
            routing::admin::flush(node, cluster).await?;
            return Ok(Response::new(FlushResponse {}));
        }
        node.readable()?;
        node.writable().await?;
        let written = {
            let _pass = node
                .cluster
                .as_deref()
                .map(Cluster::admit_flush)
                .transpose()?;
            let mut session = node.keyspace.session();
            session.flush().map_err(from_engine)?;
            session.written().copied()
        };
        node.settle(written).await?;
        tracing::info!("flushed all keys");
        Ok(Response::new(FlushResponse {}))
    }

    async fn configure(&self, request: Request<ConfigureRequest>) -> Answer<ConfigureResponse> {
        let change = request.into_inner().settings.unwrap_or_default();
        let (sampling, eviction) = (sampling(&change)?, eviction(&change)?);
        let max_memory = change.max_memory_bytes.map(|bytes| bytes as usize);
        let configured = self.0.keyspace.configure(|settings| {
            *settings = Settings {
                active_expiry: change.active_expiry.unwrap_or(settings.active_expiry),
                hz: change.hz.unwrap_or(settings.hz),
                budget_percent: change
                    .expiry_budget_percent
                    .unwrap_or(settings.budget_percent),
                sampling: sampling.unwrap_or(settings.sampling),
                max_memory: max_memory.unwrap_or(settings.max_memory),
                eviction: eviction.unwrap_or(settings.eviction),
            };
        });
        let settings =
            configured.map_err(|error| Reason::InvalidArgument.failure(error.to_string()))?;
        if change != v1::Settings::default() {
            tracing::info!(?settings, "changed the settings");
        }
        let settings = Some(stats::settings(settings));
        Ok(Response::new(ConfigureResponse { settings }))
    }

    async fn snapshot(&self, _: Request<SnapshotRequest>) -> Answer<SnapshotResponse> {
        let unable = || Reason::NotEnabled.failure("snapshots need a server with --data-dir");
        let persistence = self.0.persistence.as_ref().ok_or_else(unable)?;
        self.0.readable()?;
        Ok(Response::new(persistence.snapshot().await?))
    }

    async fn promote(&self, _: Request<PromoteRequest>) -> Answer<PromoteResponse> {
        if let Some(cluster) = &self.0.cluster {
            let promoted = cluster.force_election().await?;
            return Ok(Response::new(PromoteResponse { promoted }));
        }
        let node = self.0.clone();
        let promotion = tokio::task::spawn_blocking(move || RoleChange::begin(&node).promote());
        let promoted = promotion.await.map_err(|_| shutting_down())??;
        Ok(Response::new(PromoteResponse { promoted }))
    }
}

fn sampling(change: &v1::Settings) -> Result<Option<Sampling>, Failure> {
    match ExpirySampling::try_from(change.expiry_sampling) {
        Ok(ExpirySampling::Unspecified) => Ok(None),
        Ok(ExpirySampling::Guided) => Ok(Some(Sampling::Guided)),
        Ok(ExpirySampling::Random) => Ok(Some(Sampling::Random)),
        Err(_) => Err(Reason::InvalidArgument.failure("`expiry_sampling` is GUIDED or RANDOM")),
    }
}

fn eviction(change: &v1::Settings) -> Result<Option<Eviction>, Failure> {
    match v1::Eviction::try_from(change.eviction) {
        Ok(v1::Eviction::Unspecified) => Ok(None),
        Ok(v1::Eviction::Auto) => Ok(Some(Eviction::Auto)),
        Ok(v1::Eviction::None) => Ok(Some(Eviction::None)),
        Err(_) => Err(Reason::InvalidArgument.failure("`eviction` is AUTO or NONE")),
    }
}
