//! A tonic server whose `Get` does nothing: the cost of a unary call without a cache behind it.

use std::{convert::Infallible, future::ready, net::SocketAddr};

use anyhow::Result;
use clap::Args;
use tonic::{Request, Response, Status, body::Body, server::Grpc, transport::Server};
use tonic_prost::ProstCodec;
use tower::service_fn;
use wane_proto::v1::{GetRequest, GetResponse};

use crate::outcome::Outcome;

/// HTTP/2 windows as large as Wane's, so that neither side waits on flow control.
const WINDOW: u32 = 256 << 10;

#[derive(Args, Debug)]
pub struct EmptyHandler {
    port: u16,
}

impl EmptyHandler {
    pub async fn serve(&self) -> Result<Outcome> {
        let service = service_fn(|request: http::Request<Body>| async {
            let get = service_fn(|_: Request<GetRequest>| {
                ready(Ok::<_, Status>(Response::new(GetResponse::default())))
            });
            Ok::<_, Infallible>(Grpc::new(ProstCodec::default()).unary(get, request).await)
        });
        Server::builder()
            .tcp_nodelay(true)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(256 * WINDOW)
            .serve(SocketAddr::from(([127, 0, 0, 1], self.port)), service)
            .await?;
        Ok(Outcome::Done)
    }
}
