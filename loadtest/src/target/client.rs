//! Wane's Rust client, used as an application would: a call for each operation, many at once.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use futures_util::future::join_all;
use wane::{Bytes, Client};

use super::{OnReply, Target};
use crate::batch::{Batch, Lifetime, Operation, Reply, Verb};

pub struct Batching(Client);

pub async fn connect(target: &Target) -> Result<Client> {
    // The session's timeout is the shorter, so that a timeout is counted as one.
    let mut builder = Client::builder(target.address()).timeout(target.timeout * 2);
    if let Some(token) = &target.token {
        builder = builder.token(token);
    }
    Ok(builder.connect().await?)
}

impl Batching {
    pub async fn open(target: &Target) -> Result<Self> {
        connect(target).await.map(Self)
    }

    pub async fn exchange(
        &mut self,
        batch: &Batch,
        now_ms: u64,
        on_reply: &mut impl OnReply,
    ) -> Result<()> {
        let calls = (0..batch.len()).map(|index| self.call(batch.get(index), now_ms));
        for (index, result) in join_all(calls).await.into_iter().enumerate() {
            match result {
                Ok(Some(value)) => on_reply(index, Reply::Value(&value)),
                Ok(None) if batch.get(index).verb == Verb::Get => on_reply(index, Reply::Nothing),
                Ok(None) => on_reply(index, Reply::Done),
                Err(error) if error.kind() == wane::ErrorKind::Unavailable => Err(error)?,
                Err(error) => on_reply(index, Reply::Failed(error.to_string().as_bytes())),
            }
        }
        Ok(())
    }

    async fn call(&self, operation: Operation<'_>, now_ms: u64) -> wane::Result<Option<Bytes>> {
        let (client, key) = (&self.0, operation.key);
        match operation.verb {
            Verb::Get => Ok(client.get(key).await?.map(|entry| entry.value)),
            Verb::Delete => client.delete(key).await.map(|_| None),
            Verb::Increment => {
                let mut call = client.incr(key, 1);
                if let Lifetime::For(ms) = operation.lifetime {
                    call = call.initial_ttl(Duration::from_millis(ms));
                }
                call.await.map(|_| None)
            }
            verb @ (Verb::Set | Verb::Add | Verb::Replace) => {
                let mut value = Vec::with_capacity(operation.value_len);
                operation.value(now_ms).write(&mut value);
                let call = client.set(key, value);
                let call = match operation.lifetime {
                    Lifetime::Forever => call,
                    Lifetime::For(ms) => call.ttl(Duration::from_millis(ms)),
                    Lifetime::Until(ms) => call.expires_at(UNIX_EPOCH + Duration::from_millis(ms)),
                };
                let call = match verb {
                    Verb::Add => call.if_absent(),
                    Verb::Replace => call.if_present(),
                    _ => call,
                };
                call.await.map(|_| None)
            }
        }
    }
}
