//! Lists keys, fetching a page whenever the last is used up.

use std::{time::SystemTime, vec};

use bytes::Bytes;
use wane_proto::v1::{self, scan_request::Filter};

use crate::connection::Effect;
use crate::routing::Target;
use crate::{Client, Result, ValueType, Version, owned, time};

/// A key that a scan found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its name.
    pub key: Bytes,
    /// What it holds.
    pub value_type: ValueType,
    /// Its version.
    pub version: Version,
    /// Its deadline, if it has one.
    pub expires_at: Option<SystemTime>,
}

/// A walk over keys. Made by [`Client::scan`].
#[derive(Debug)]
#[must_use = "a scan does nothing until `next` is awaited"]
pub struct Scan {
    client: Client,
    request: v1::ScanRequest,
    page: vec::IntoIter<v1::KeyInfo>,
    on_last_page: bool,
}

impl Client {
    /// Lists keys in no order. One that is there throughout comes exactly once.
    pub fn scan(&self) -> Scan {
        Scan {
            client: self.clone(),
            request: v1::ScanRequest::default(),
            page: vec::IntoIter::default(),
            on_last_page: false,
        }
    }
}

impl Scan {
    /// Lists only keys that start with this. Replaces any glob.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.request.filter = Some(Filter::Prefix(owned(prefix)));
        self
    }

    /// Lists only keys that match a pattern with `*`, `?` and `[a-z]`. Replaces any prefix.
    pub fn glob(mut self, pattern: impl AsRef<[u8]>) -> Self {
        self.request.filter = Some(Filter::Glob(owned(pattern)));
        self
    }

    /// Fetches about this many keys at a time. The default is 1,000.
    pub fn page_size(mut self, keys: u32) -> Self {
        self.request.limit = keys;
        self
    }

    /// The next key, or `None` after the last. Cancelling it loses no key.
    pub async fn next(&mut self) -> Result<Option<KeyInfo>> {
        while self.page.len() == 0 && !self.on_last_page {
            let (client, request) = (&self.client, &self.request);
            let page = client.call(Target::Any, Effect::Read, |server| async move {
                server.cache().scan(request.clone()).await
            });
            let page = page.await?;
            self.on_last_page = page.cursor.is_empty();
            self.request.cursor = page.cursor;
            self.page = page.keys.into_iter();
        }
        Ok(self.page.next().map(|info| KeyInfo {
            value_type: ValueType::from_wire(info.r#type()),
            version: info.version.into(),
            expires_at: info.expires_at_ms.map(time::system_time),
            key: info.key,
        }))
    }
}
