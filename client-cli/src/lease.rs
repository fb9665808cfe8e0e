//! Stampede protection: of the callers that miss a key, one computes it.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::runtime::Handle;
use wane_proto::v1::{self, LeaseState, fill_lease_request::Lifetime};

use crate::connection::Effect;
use crate::routing::Target;
use crate::{BoxFuture, Client, Entry, Error, Result, Written, owned, time};

const DEFAULT_WAIT: Duration = Duration::from_secs(10);

/// The right to fill a key, until it is written, deleted or the lease times out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseId(u64);

impl From<u64> for LeaseId {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What [`Client::get_or_lease`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lookup {
    /// The key is there.
    Hit(Entry),
    /// This caller should fill the key, or release the lease.
    Granted(LeaseId),
    /// Another caller holds the lease, and this is the expired value.
    Stale(Bytes),
    /// Another caller holds the lease, and the wait ran out.
    Pending,
}

/// What [`Client::get_or_compute`] gave.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fetched {
    /// The value.
    pub value: Bytes,
    /// Where it came from.
    pub origin: Origin,
}

/// Where a [`Fetched`] value came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// The cache, perhaps after waiting for another caller.
    Cached,
    /// The expired copy, while another caller computes the next.
    Stale,
    /// This caller's closure.
    Computed,
}

impl Client {
    /// Reads a key, or else computes and stores it, once among all the callers that miss it.
    ///
    /// The others wait. If the closure fails or the call is dropped, one of them takes over at
    /// once. If the key is written or deleted meanwhile, the result is returned but not stored.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn render() -> wane::Result<String> { Ok(String::new()) }
    /// # async fn demo(client: wane::Client) -> wane::Result<()> {
    /// let page = client
    ///     .get_or_compute("page:home", Duration::from_secs(60), async || render().await)
    ///     .stale_for(Duration::from_secs(10))
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn get_or_compute<F, Fut, V, E>(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Duration,
        compute: F,
    ) -> GetOrCompute<'_, F>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        GetOrCompute {
            client: self,
            lookup: self.get_or_lease(key),
            ttl,
            stale: Duration::ZERO,
            compute,
        }
    }

    /// Reads a key, or else asks for its lease: the first step of [`Self::get_or_compute`].
    pub fn get_or_lease(&self, key: impl AsRef<[u8]>) -> GetOrLease {
        GetOrLease {
            client: self.clone(),
            key: owned(key),
            lease: None,
            wait: DEFAULT_WAIT,
        }
    }

    /// Writes the value that a lease's holder computed, unless the lease is void.
    pub fn fill_lease(
        &self,
        key: impl AsRef<[u8]>,
        lease: LeaseId,
        value: impl AsRef<[u8]>,
    ) -> FillLease {
        FillLease {
            client: self.clone(),
            request: v1::FillLeaseRequest {
                key: owned(key),
                lease: lease.0,
                value: owned(value),
                ..Default::default()
            },
        }
    }

    /// Passes a lease to the next caller at once. Gives false if it was void.
    pub async fn release_lease(&self, key: impl AsRef<[u8]>, lease: LeaseId) -> Result<bool> {
        let (key, lease) = (owned(key), lease.0);
        let request = &v1::ReleaseLeaseRequest { key, lease };
        let target = Target::Key(&request.key);
        let response = self.call(target, Effect::Write, |server| async move {
            server.cache().release_lease(request.clone()).await
        });
        Ok(response.await?.released)
    }
}

/// Made by [`Client::get_or_lease`].
#[derive(Clone, Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct GetOrLease {
    client: Client,
    key: Bytes,
    lease: Option<Duration>,
    wait: Duration,
}

impl GetOrLease {
    /// How long this caller may hold the lease before it passes on. The default is 10 s.
    pub fn lease_for(mut self, duration: Duration) -> Self {
        self.lease = Some(duration);
        self
    }

    /// How long to wait for another caller's value, beyond the timeout. The default is 10 s.
    pub fn wait(mut self, duration: Duration) -> Self {
        self.wait = duration;
        self
    }

    async fn send(self) -> Result<Lookup> {
        let request = &v1::GetOrLeaseRequest {
            key: self.key,
            lease_ms: self.lease.map(time::millis),
            wait_ms: Some(time::millis(self.wait)),
        };
        let timeout = self.client.timeout().saturating_add(self.wait);
        let (client, target) = (self.client.with_timeout(timeout), Target::Key(&request.key));
        // Safe to repeat: a lease whose grant was lost times out like a dead holder's.
        let r = client.call(target, Effect::Read, |server| async move {
            let mut cache = server.cache_for_waiting();
            cache.get_or_lease(request.clone()).await
        });
        let r = r.await?;
        Ok(match r.state() {
            LeaseState::Hit => Lookup::Hit(Entry::new(r.value, r.version, r.expires_at_ms)),
            LeaseState::Granted => Lookup::Granted(LeaseId(r.lease)),
            LeaseState::Stale => Lookup::Stale(r.value),
            LeaseState::Pending => Lookup::Pending,
            LeaseState::Unspecified => return Err(Error::mismatched_reply()),
        })
    }
}

impl IntoFuture for GetOrLease {
    type Output = Result<Lookup>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

/// Made by [`Client::fill_lease`].
#[derive(Clone, Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct FillLease {
    client: Client,
    request: v1::FillLeaseRequest,
}

impl FillLease {
    /// The key expires this long from now.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.request.lifetime = Some(Lifetime::TtlMs(time::millis(ttl)));
        self
    }

    /// The key expires at this time.
    pub fn expires_at(mut self, deadline: SystemTime) -> Self {
        self.request.lifetime = Some(Lifetime::ExpiresAtMs(time::unix_millis(deadline)));
        self
    }

    /// For this long past the deadline, 49 days at most, callers get the old value rather than
    /// wait for the new one.
    pub fn stale_for(mut self, window: Duration) -> Self {
        self.request.stale_ms = time::millis(window).try_into().unwrap_or(u32::MAX);
        self
    }
}

impl IntoFuture for FillLease {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (client, request) = (self.client, &self.request);
            let target = Target::Key(&request.key);
            let response = client.call(target, Effect::Write, |server| async move {
                server.cache().fill_lease(request.clone()).await
            });
            let response = response.await?;
            Ok(Written::new(response.stored, response.version, None))
        })
    }
}

/// Made by [`Client::get_or_compute`].
#[must_use = "a call does nothing until it is awaited"]
pub struct GetOrCompute<'a, F> {
    client: &'a Client,
    lookup: GetOrLease,
    ttl: Duration,
    stale: Duration,
    compute: F,
}

impl<F> GetOrCompute<'_, F> {
    /// For this long past the deadline, callers get the old value while one computes the next.
    pub fn stale_for(mut self, window: Duration) -> Self {
        self.stale = window;
        self
    }

    /// How long the closure may take before another caller takes over. The default is 10 s.
    pub fn lease_for(mut self, duration: Duration) -> Self {
        self.lookup = self.lookup.lease_for(duration);
        self
    }
}

impl<'a, F, Fut, V, E> IntoFuture for GetOrCompute<'a, F>
where
    F: FnOnce() -> Fut + Send + 'a,
    Fut: Future<Output = Result<V, E>> + Send,
    V: Into<Bytes>,
    E: From<Error> + Send,
{
    type Output = Result<Fetched, E>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (client, key) = (self.client, &self.lookup.key);
            let fetched = |value, origin| Ok(Fetched { value, origin });
            // Hits are the rule, and a plain read shares a batch.
            if let Some(entry) = client.get(key).await? {
                return fetched(entry.value, Origin::Cached);
            }
            let lease = loop {
                match self.lookup.clone().await? {
                    Lookup::Hit(entry) => return fetched(entry.value, Origin::Cached),
                    Lookup::Stale(value) => return fetched(value, Origin::Stale),
                    Lookup::Granted(lease) => break lease,
                    Lookup::Pending => {}
                }
            };
            let mut held = Held(Some((client.clone(), key.clone(), lease)));
            let filled = async {
                let value: Bytes = (self.compute)().await?.into();
                let fill = client.fill_lease(key, lease, &value);
                fill.ttl(self.ttl).stale_for(self.stale).await?;
                fetched(value, Origin::Computed)
            };
            let result = filled.await;
            if result.is_err() {
                // Awaited, since the error may well end the process. Failing, it times out.
                let _ = client.release_lease(key, lease).await;
            }
            held.0 = None;
            result
        })
    }
}

/// Releases a lease whose holder is cancelled or panics.
struct Held(Option<(Client, Bytes, LeaseId)>);

impl Drop for Held {
    fn drop(&mut self) {
        if let Some((client, key, lease)) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move { client.release_lease(key, lease).await });
        }
    }
}
