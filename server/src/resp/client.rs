//! What a connection remembers from one command to the next.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Service;
use super::call::Progress;
use super::commands::transactions::{Transaction, Watches};
use super::subscriber::Subscriber;
use crate::access::Grant;
use crate::buffers::Account;
use crate::listener::Connection;

pub struct Client {
    pub id: u64,
    pub remote: SocketAddr,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// `None` until the client has authenticated.
    pub grant: Option<Grant>,
    /// Whether `grant` was replaced since the connection last looked.
    pub regranted: bool,
    pub transaction: Option<Transaction>,
    pub watches: Watches,
    /// `Some` while there is at least one subscription.
    pub subscriber: Option<Box<Subscriber>>,
    /// `Some` while a long command is between two steps.
    pub progress: Option<Progress>,
    /// No further command runs, and the connection ends once its replies are out.
    pub closing: bool,
    pub account: Arc<Account>,
}

impl Client {
    pub fn new(service: &Service, connection: &Connection) -> Self {
        Self {
            id: service.last_client_id.fetch_add(1, Relaxed) + 1,
            remote: connection.remote,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            grant: service.node.access.authenticate(None).ok(),
            regranted: false,
            transaction: None,
            watches: Watches::new(connection.account.charge()),
            subscriber: None,
            progress: None,
            closing: false,
            account: connection.account.clone(),
        }
    }

    pub fn set_grant(&mut self, grant: Option<Grant>) {
        // Without one before or after, the time left to authenticate must not start again.
        self.regranted |= self.grant.is_some() || grant.is_some();
        self.grant = grant;
    }

    /// Leaves MULTI, and forgets the watched keys.
    pub fn discard(&mut self) {
        self.transaction = None;
        self.watches.clear();
    }
}
