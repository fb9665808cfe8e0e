//! Standard gRPC health checks. The server and its cache are SERVING only while the node is ready.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};
use wane_proto::v1::{admin_service_server, cache_service_server};

use crate::node::{Health, Node};

pub struct HealthChecks(pub Arc<Node>);

fn status(service: &str, health: Health) -> ServingStatus {
    match (service, health) {
        ("" | cache_service_server::SERVICE_NAME, Health::Loading | Health::Stopping)
        | (admin_service_server::SERVICE_NAME, Health::Stopping) => ServingStatus::NotServing,
        ("" | cache_service_server::SERVICE_NAME | admin_service_server::SERVICE_NAME, _) => {
            ServingStatus::Serving
        }
        _ => ServingStatus::ServiceUnknown,
    }
}

#[tonic::async_trait]
impl health_server::Health for HealthChecks {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match status(&request.get_ref().service, *self.0.health().borrow()) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("no service has this name")),
            status => Ok(Response::new(HealthCheckResponse {
                status: status.into(),
            })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (request.into_inner().service, self.0.health(), None);
        let changes = stream::unfold(start, |(service, mut health, told)| async move {
            let news = |&health: &Health| Some(status(&service, health)) != told;
            let status = status(&service, *health.wait_for(news).await.ok()?);
            let response = HealthCheckResponse {
                status: status.into(),
            };
            Some((Ok(response), (service, health, Some(status))))
        });
        Ok(Response::new(changes.boxed()))
    }
}
