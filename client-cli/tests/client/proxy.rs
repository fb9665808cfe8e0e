//! Stands between a client and a server, to cut connections and lose replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

pub struct Proxy {
    pub address: String,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    losing_replies: AtomicBool,
    cut: Notify,
}

impl Proxy {
    pub async fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            faults: Arc::default(),
        };
        let (server, faults) = (server.to_owned(), proxy.faults.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, server.clone(), faults.clone()));
            }
        });
        proxy
    }

    /// Until the next cut, requests arrive and replies do not.
    pub fn lose_replies(&self) {
        self.faults.losing_replies.store(true, Ordering::SeqCst);
    }

    /// Breaks every open connection. New ones work.
    pub fn cut(&self) {
        self.faults.cut.notify_waiters();
        self.faults.losing_replies.store(false, Ordering::SeqCst);
    }
}

async fn relay(mut client: TcpStream, server: String, faults: Arc<Faults>) -> std::io::Result<()> {
    let cut = faults.cut.notified();
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut requests, mut to_client), (mut replies, mut to_server)) =
        (client.split(), server.split());
    let pass_replies = async {
        let mut buffer = vec![0; 16 << 10];
        while let length @ 1.. = replies.read(&mut buffer).await? {
            if !faults.losing_replies.load(Ordering::SeqCst) {
                to_client.write_all(&buffer[..length]).await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        biased;
        () = cut => Ok(()),
        ended = copy(&mut requests, &mut to_server) => ended.map(drop),
        ended = pass_replies => ended,
    }
}
