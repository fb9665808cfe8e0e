//! The services that tonic serves, who may call them, and the bridge from HTTP/2 streams to them.

use std::{future::pending, pin::pin, sync::Arc, task::Poll};

use futures_util::stream;
use h2::RecvStream;
use http::{HeaderMap, Request};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::{Status, service::Routes};
use tonic_health::pb::health_server::HealthServer;
use tower::ServiceExt;
use wane_proto::v1::{
    Failure, admin_service_server::AdminServiceServer,
    replication_service_server::ReplicationServiceServer,
};

use super::{
    admin::Admin,
    caller::Link,
    failure::shutting_down,
    health::HealthChecks,
    responder::{Responder, Stop},
};
use crate::{
    access::{Grant, Role},
    cluster,
    node::Node,
    replication::Sender,
};

/// The requests of clients to these services hold a name or a few numbers.
const MAX_REQUEST_BYTES: usize = 1024;

pub fn routes(node: &Arc<Node>) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wane_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (v1, v1alpha) = (reflection().build_v1()?, reflection().build_v1alpha()?);
    let health = HealthServer::new(HealthChecks(node.clone()));
    let admin = AdminServiceServer::new(Admin(node.clone()));
    let replication = ReplicationServiceServer::new(Sender(node.clone()));
    let routes = Routes::new(health.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(v1.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(v1alpha.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(replication.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(admin.max_decoding_message_size(MAX_REQUEST_BYTES));
    Ok(cluster::add_services(routes, node).prepare())
}

/// Whom a method is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Anyone,
    Readers,
    Admins,
    /// Other nodes, which hold admin tokens and stay connected until the clients have drained.
    Nodes,
}

impl Audience {
    /// Whatever is not listed is for admins.
    pub fn of(path: &str) -> Self {
        match path
            .trim_start_matches('/')
            .split_once('/')
            .unwrap_or_default()
        {
            ("grpc.health.v1.Health", _) => Self::Anyone,
            ("grpc.reflection.v1.ServerReflection", _)
            | ("grpc.reflection.v1alpha.ServerReflection", _)
            | ("wane.v1.CacheService", _)
            | ("wane.v1.ClusterService", "GetSlotMap" | "GetStatus")
            | ("wane.v1.AdminService", "Stats") => Self::Readers,
            ("wane.v1.ReplicationService", _) => Self::Nodes,
            _ => Self::Admins,
        }
    }

    fn role(self) -> Option<Role> {
        match self {
            Self::Anyone => None,
            Self::Readers => Some(Role::Read),
            Self::Admins | Self::Nodes => Some(Role::Admin),
        }
    }
}

/// Serves one call. `grant` may be missing only where anyone may call.
pub async fn serve(
    link: Arc<Link>,
    grant: Option<Grant>,
    request: Request<RecvStream>,
    mut responder: Responder,
) {
    let path = request.uri().path();
    let needs = grant.zip(Audience::of(path).role());
    let endless = path.ends_with("Health/Watch") || path.ends_with("/ServerReflectionInfo");
    let refused = async {
        match needs {
            Some((grant, role)) => link.node.access.revoked(grant, role).await,
            None => pending().await,
        }
    };
    let ended = tokio::select! {
        // The first poll of `refused` is the check that lets the call in.
        biased;
        failure = refused => Err(failure.into()),
        ended = relay(&link, request, &mut responder) => ended,
        () = link.draining.cancelled(), if endless => Err(shutting_down().into()),
    };
    match ended {
        Ok(status) => {
            let failure = Status::from_header_map(&status).map(|status| Failure::from(&status));
            if let Some(failure) = failure.filter(|failure| !failure.reason.is_empty()) {
                link.tally().error(&failure.reason);
            }
            responder.end(status);
        }
        Err(Stop::Failed(failure)) => {
            link.tally().error(&failure.reason);
            responder.fail(failure);
        }
        Err(Stop::Gone) => {}
    }
}

/// Passes a call to tonic and its messages back. Returns the headers that hold its status.
async fn relay(
    link: &Link,
    request: Request<RecvStream>,
    responder: &mut Responder,
) -> Result<HeaderMap, Stop> {
    let request = request.map(|mut body| {
        StreamBody::new(stream::poll_fn(move |cx| {
            let data = std::task::ready!(body.poll_data(cx));
            Poll::Ready(data.map(|data| {
                let data = data?;
                body.flow_control().release_capacity(data.len())?;
                Ok::<_, h2::Error>(Frame::data(data))
            }))
        }))
    });
    let response = async { Ok(link.grpc.services.clone().oneshot(request).await) };
    let Ok(response) = responder.unless_gone(response).await?;
    let (head, body) = response.into_parts();
    if head.headers.contains_key(Status::GRPC_STATUS) {
        return Ok(head.headers);
    }
    let mut body = pin!(body);
    loop {
        responder.ready_for_more(link).await?;
        let frame = async { Ok(body.frame().await.and_then(Result::ok)) };
        match responder
            .unless_gone(frame)
            .await?
            .ok_or(Stop::Gone)?
            .into_data()
        {
            Ok(data) => responder.open()?.send_data(data, false)?,
            Err(frame) => return frame.into_trailers().map_err(|_| Stop::Gone),
        }
    }
}
