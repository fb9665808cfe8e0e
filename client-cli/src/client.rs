//! The handle that users hold, and the one place that says which server takes a call.

use std::{fmt, sync::Arc, time::Duration};

use crate::{Builder, Result, connection::Connection};

/// A connection to a Wane server. Clones are cheap and share it.
///
/// It reconnects by itself, and within a call's timeout repeats whatever is safe to repeat:
/// any read, and any write that the server is known not to have applied.
#[derive(Clone)]
pub struct Client {
    connection: Arc<Connection>,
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

    pub(crate) fn new(connection: Connection, timeout: Duration) -> Self {
        Self {
            connection: Arc::new(connection),
            timeout,
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The connection that serves a key.
    pub(crate) fn server_of(&self, _key: &[u8]) -> &Connection {
        &self.connection
    }

    /// The connection for a call that names no key.
    pub(crate) fn any_server(&self) -> &Connection {
        &self.connection
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("address", &self.connection.address())
            .field("timeout", &self.timeout)
            .finish()
    }
}
