//! The plain HTTP port: `/metrics` for Prometheus, and `/livez` and `/readyz` for probes.
//!
//! It asks for no token, so it tells no key, value, path or error text. It is served from the main
//! thread, which takes no requests, and stays open from before loading until the process ends.

mod catalog;
mod page;

use std::{collections::VecDeque, convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use http::{
    HeaderValue, Method, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE},
};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinHandle,
    time::{sleep, timeout},
};

use crate::{
    listener::{self, ACCEPT_PAUSE},
    node::{Health, Node},
};

/// One more closes the oldest, so that idle connections can't lock a probe out.
const MAX_CONNECTIONS: usize = 32;
/// A connection carries one request, and has this long for it and the reply.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Monitoring")]
pub struct Args {
    /// Serve /metrics, /livez and /readyz at this address, over plain HTTP and to anyone
    #[arg(long, env = "WANE_METRICS_LISTEN", value_name = "ADDR")]
    #[arg(value_parser = listener::parse_address)]
    metrics_listen: Option<SocketAddr>,
}

/// Opens the port, if the flags ask for it.
pub fn open(args: &Args, node: &Arc<Node>) -> anyhow::Result<()> {
    if let Some(address) = args.metrics_listen {
        let listener = listener::bind("metrics", address)?;
        tokio::spawn(accept_all(listener, node.clone()));
    }
    Ok(())
}

async fn accept_all(listener: TcpListener, node: Arc<Node>) {
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            // Its descriptor is free only once the task has been dropped.
            let _ = oldest.await;
        }
        connections.push_back(tokio::spawn(serve(socket, node.clone())));
    }
}

async fn serve(socket: TcpStream, node: Arc<Node>) {
    let service = service_fn(|request| {
        let response = respond(&node, request.method(), request.uri().path());
        async { Ok::<_, Infallible>(response) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(socket), service);
    if let Ok(Err(error)) = timeout(PATIENCE, connection).await {
        tracing::debug!(%error, "a connection for metrics broke");
    }
}

fn respond(node: &Node, method: &Method, path: &str) -> Response<String> {
    if method != Method::GET && method != Method::HEAD {
        let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET");
        let allowed = HeaderValue::from_static("GET, HEAD");
        response.headers_mut().insert(ALLOW, allowed);
        return response;
    }
    match path {
        "/metrics" => match catalog::page(node).encode() {
            Ok(text) => reply(StatusCode::OK, prometheus::TEXT_FORMAT, text),
            Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        },
        "/livez" => plain(StatusCode::OK, "alive"),
        "/readyz" => match *node.health().borrow() {
            Health::Ready => plain(StatusCode::OK, "ready"),
            Health::Loading => plain(StatusCode::SERVICE_UNAVAILABLE, "loading"),
            Health::Stopping => plain(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        },
        _ => plain(StatusCode::NOT_FOUND, "try /metrics, /livez or /readyz"),
    }
}

fn plain(status: StatusCode, line: &str) -> Response<String> {
    reply(status, "text/plain", format!("{line}\n"))
}

fn reply(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let content_type = HeaderValue::from_static(content_type);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}
