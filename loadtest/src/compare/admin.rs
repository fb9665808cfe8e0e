//! The questions and orders to a server that are no part of the load.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use wane_proto::v1::{SnapshotRequest, StatsRequest, admin_service_client::AdminServiceClient};

use super::{
    machine,
    server::{PATIENCE, Server},
};
use crate::target::resp;

pub enum Admin {
    Wane(AdminServiceClient<Channel>),
    Resp(resp::Console),
}

impl Admin {
    pub async fn open(server: &Server) -> Result<Self> {
        if server.is_wane() {
            let endpoint = Channel::from_shared(format!("http://{}", server.native.address()))?;
            let channel = endpoint.timeout(PATIENCE).connect().await?;
            return Ok(Self::Wane(AdminServiceClient::new(channel)));
        }
        Ok(Self::Resp(resp::open(&server.resp).await?))
    }

    /// Includes expired keys that are not yet removed.
    pub async fn stored_keys(&mut self) -> Result<u64> {
        match self {
            Self::Wane(client) => {
                let stats = client.stats(StatsRequest {}).await?.into_inner();
                Ok(stats.total.unwrap_or_default().keys)
            }
            Self::Resp(console) => Ok(ask(console, &["DBSIZE"]).await?.parse()?),
        }
    }

    /// Has all data written out anew, and waits for that.
    pub async fn snapshot(&mut self) -> Result<()> {
        match self {
            Self::Wane(client) => _ = client.snapshot(SnapshotRequest {}).await?,
            Self::Resp(console) => {
                wait_for_rewrite(console).await?;
                ask(console, &["BGREWRITEAOF"]).await?;
                wait_for_rewrite(console).await?;
            }
        }
        Ok(())
    }
}

async fn ask(console: &mut resp::Console, words: &[&str]) -> Result<String> {
    let reply = timeout(PATIENCE, console.command(words)).await;
    Ok(reply.context("the server does not answer")??.concat())
}

async fn wait_for_rewrite(console: &mut resp::Console) -> Result<()> {
    let start = Instant::now();
    loop {
        let info = ask(console, &["INFO", "persistence"]).await?;
        let is = |name, value| machine::field(&info, name) == Some(value);
        if is("aof_rewrite_in_progress", "0") && is("aof_rewrite_scheduled", "0") {
            ensure!(is("aof_last_bgrewrite_status", "ok"), "the rewrite failed");
            return Ok(());
        }
        ensure!(start.elapsed() < PATIENCE, "the rewrite does not end");
        sleep(Duration::from_millis(20)).await;
    }
}
