//! The handle that users hold.

use std::{fmt, sync::Arc, time::Duration};

use crate::{Builder, Result, routing::Router};

/// A connection to a Wane server, or to the cluster that it is in. Clones are cheap and share it.
///
/// It reconnects by itself, and within a call's timeout repeats whatever is safe to repeat:
/// any read, and any write that the server is known not to have applied.
#[derive(Clone)]
pub struct Client {
    router: Arc<Router>,
    timeout: Duration,
}

impl Client {
    /// Connects to `HOST:PORT`, with or without `http://` or `https://`, with default settings.
    pub async fn connect(address: impl Into<String>) -> Result<Self> {
        Self::builder(address).connect().await
    }

    /// Starts to set up a client that needs a token, TLS or other timeouts.
    pub fn builder(address: impl Into<String>) -> Builder {
        Builder::new(address.into())
    }

    /// A clone whose calls have another timeout.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    pub(crate) fn new(router: Router, timeout: Duration) -> Self {
        Self {
            router: Arc::new(router),
            timeout,
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn router(&self) -> &Router {
        &self.router
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("address", &self.router.seed().address())
            .field("timeout", &self.timeout)
            .finish()
    }
}
