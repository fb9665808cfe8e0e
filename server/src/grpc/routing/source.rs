//! One group's events for one watcher, from whichever server is its primary.
//!
//! Each has a connection of its own, so that a watcher that does not read holds up nobody else.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::Streaming;
use wane_proto::v1::{
    Failure, WatchRequest, WatchResponse, cache_service_client::CacheServiceClient,
};

use super::{Effect, Router, forward};
use crate::{
    cluster::{Cluster, View},
    grpc::watch::position_lost,
    node::Node,
};

/// The first response carries no event. A failure is final.
pub type Source = BoxStream<'static, Result<WatchResponse, Failure>>;

struct Follower {
    node: Arc<Node>,
    cluster: Arc<Cluster>,
    group: String,
    /// With the token of the last response.
    request: WatchRequest,
    call: Option<Call>,
}

struct Call {
    address: String,
    term: u64,
    responses: Streaming<WatchResponse>,
}

pub fn open(
    node: &Arc<Node>,
    cluster: &Arc<Cluster>,
    group: &str,
    request: WatchRequest,
) -> Source {
    let follower = Follower {
        node: node.clone(),
        cluster: cluster.clone(),
        group: group.to_owned(),
        request,
        call: None,
    };
    let next = |mut follower: Follower| async move { Some((follower.next().await, follower)) };
    stream::unfold(follower, next).boxed()
}

impl Follower {
    async fn next(&mut self) -> Result<WatchResponse, Failure> {
        let (node, cluster) = (self.node.clone(), self.cluster.clone());
        let mut router = Router::new(&node, &cluster);
        loop {
            let failure = match self.receive(&router).await {
                Ok(response) => {
                    self.request.resume_token = response.resume_token.clone();
                    return Ok(response);
                }
                Err(failure) => failure,
            };
            if let Err(failure) = router.recover(failure).await {
                // A group that was drained and stopped takes its last events with it.
                let view = cluster.view();
                let is_gone = view.revision > 0
                    && view.map.slots_of(&self.group).is_empty()
                    && view.primary(&self.group).is_none();
                return Err(if is_gone { position_lost() } else { failure });
            }
        }
    }

    async fn receive(&mut self, router: &Router<'_>) -> Result<WatchResponse, Failure> {
        let mut call = match self.call.take() {
            Some(call) => call,
            None => self.connect(router).await?,
        };
        let (term, mut views) = (call.term, self.cluster.views());
        let is_replaced = |view: &View| {
            view.primary(&self.group)
                .is_some_and(|now| now.term != term)
        };
        let response = tokio::select! {
            biased;
            _ = views.wait_for(|view| is_replaced(view)) => Ok(None),
            response = call.responses.message() => response,
        };
        let response =
            response.map_err(|status| forward::failure(&call.address, &status, Effect::Read))?;
        let response = response.ok_or_else(|| self.cluster.no_primary(&self.group))?;
        self.call = Some(call);
        Ok(response)
    }

    async fn connect(&mut self, router: &Router<'_>) -> Result<Call, Failure> {
        let view = self.cluster.view();
        let address = router.locate_group(&view, &self.group)?;
        let channel = self.node.peers.connect(address);
        let channel = channel.map_err(|error| forward::unreachable(address, &error.to_string()))?;
        let mut client = CacheServiceClient::new(channel)
            .max_decoding_message_size(self.node.max_message_bytes());
        let call = client.watch(forward::direct(self.request.clone()));
        Ok(Call {
            responses: router
                .complete(address, Effect::Read, call)
                .await?
                .into_inner(),
            address: address.to_owned(),
            term: view.group(&self.group).term,
        })
    }
}
