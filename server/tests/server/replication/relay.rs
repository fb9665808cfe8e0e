//! A TCP relay on loopback, which a test puts between a replica and its primary to cut them off.

use std::net::SocketAddr;

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
};

pub struct Relay {
    pub address: String,
    /// Where connections go. Any change ends those that are open.
    target: watch::Sender<Option<SocketAddr>>,
}

impl Relay {
    pub async fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, targets) = watch::channel(Some(target));
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut targets = targets.clone();
                tokio::spawn(async move {
                    let target = (*targets.borrow_and_update())?;
                    let mut far = TcpStream::connect(target).await.ok()?;
                    tokio::select! {
                        _ = copy_bidirectional(&mut near, &mut far) => Some(()),
                        _ = targets.changed() => Some(()),
                    }
                });
            }
        });
        Self { address, target }
    }

    pub fn cut(&self) {
        self.target.send_replace(None);
    }

    pub fn connect(&self, target: SocketAddr) {
        self.target.send_replace(Some(target));
    }
}
