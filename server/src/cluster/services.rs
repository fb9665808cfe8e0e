//! `ClusterService`, which is part of the API, and `PeerService`, which is not.

use std::sync::Arc;

use tonic::{Request, Response, Status, service::Routes};
use wane_proto::{
    Reason,
    v1::{
        DrainRequest, DrainResponse, Failure, GetSlotMapRequest, GetSlotMapResponse,
        GetStatusRequest, GetStatusResponse, Route,
        cluster_service_server::{ClusterService, ClusterServiceServer},
    },
};

use super::{
    Cluster, catch_up,
    etcd::Txn,
    export::PARCEL_BYTES,
    import, status,
    stored::{
        FetchRequest, FetchResponse, ImportRequest, ImportResponse, ReportRequest, ReportResponse,
        SlotMap,
        peer_service_server::{PeerService, PeerServiceServer},
    },
};
use crate::node::Node;

/// A client's request holds at most a name.
const MAX_REQUEST_BYTES: usize = 1024;

type Answer<T> = Result<Response<T>, Status>;

struct Service(Arc<Node>);

pub fn add_services(routes: Routes, node: &Arc<Node>) -> Routes {
    let clients = ClusterServiceServer::new(Service(node.clone()));
    let peers = PeerServiceServer::new(Service(node.clone()));
    routes
        .add_service(clients.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(peers.max_decoding_message_size(node.max_message_bytes() + PARCEL_BYTES))
}

impl Service {
    fn cluster(&self) -> Result<&Arc<Cluster>, Failure> {
        let alone = || Reason::NotEnabled.failure("this server is not in a cluster; see --etcd");
        self.0.cluster.as_ref().ok_or_else(alone)
    }
}

#[tonic::async_trait]
impl ClusterService for Service {
    async fn get_slot_map(&self, _: Request<GetSlotMapRequest>) -> Answer<GetSlotMapResponse> {
        // Every client asks this of its server, so it is no error to be alone.
        let Some(cluster) = &self.0.cluster else {
            return Ok(Response::new(GetSlotMapResponse::default()));
        };
        let view = cluster.view();
        if view.revision == 0 {
            return Err(cluster.out_of_touch().into());
        }
        cluster.check_touch()?;
        let route = |group: &str| Route {
            group: group.to_owned(),
            slots: view.map.slots_of(group).to_ranges(),
            primary: view
                .primary(group)
                .map_or("", |primary| primary.address)
                .to_owned(),
        };
        Ok(Response::new(GetSlotMapResponse {
            revision: view.revision.cast_unsigned(),
            routes: view.owners().map(route).collect(),
            servers: view.members.keys().cloned().collect(),
        }))
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        Ok(Response::new(
            status::gather(self.cluster()?, &self.0).await,
        ))
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Answer<DrainResponse> {
        let (cluster, request) = (self.cluster()?, request.into_inner());
        loop {
            let view = cluster.fresh_view().await?;
            let map = drained(&view.map, &request)?;
            let committed = cluster.commit(view.put_map(Txn::default(), &map)).await;
            let unknown = |error| Reason::OutcomeUnknown.failure(format!("{error}; ask again"));
            if committed.map_err(unknown)? {
                tracing::info!(
                    draining = !request.cancel,
                    "changed the group {}",
                    request.group
                );
                return Ok(Response::new(DrainResponse {}));
            }
        }
    }
}

fn drained(map: &SlotMap, request: &DrainRequest) -> Result<SlotMap, Failure> {
    let (mut map, group) = (map.clone(), &request.group);
    let share = map.shares.get_mut(group).ok_or_else(|| {
        let message = format!("there is no group {group:?}; `wane cluster status` lists them");
        Reason::InvalidArgument.failure(message)
    })?;
    share.draining = !request.cancel;
    if map.shares.values().all(|share| share.draining) {
        return Err(Reason::InvalidArgument.failure(format!(
            "no other group could take the slots of {group}; start one first"
        )));
    }
    Ok(map)
}

#[tonic::async_trait]
impl PeerService for Service {
    async fn import(&self, request: Request<ImportRequest>) -> Answer<ImportResponse> {
        let (cluster, node) = (self.cluster()?.clone(), self.0.clone());
        let step = async move { import::step(&cluster, &node, request.into_inner()).await };
        let done = tokio::spawn(step)
            .await
            .map_err(anyhow::Error::from)
            .flatten();
        let position = done
            .map_err(|error| Status::aborted(format!("{error:#}")))?
            .encode();
        Ok(Response::new(ImportResponse { position }))
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Answer<FetchResponse> {
        self.cluster()?;
        let records = catch_up::give(&self.0.keyspace, &request.get_ref().position)?;
        Ok(Response::new(FetchResponse { records }))
    }

    async fn report(&self, _: Request<ReportRequest>) -> Answer<ReportResponse> {
        Ok(Response::new(status::report(self.cluster()?, &self.0)))
    }
}
