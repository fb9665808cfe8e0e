//! A login whose session slides forward with each request, and an event when it lapses.
//!
//! `cargo run -p wane-cli --example login`, with a server at `WANE_SERVER` or the default address.

use std::time::Duration;

use wane::{Client, EventKind};

const IDLE_LIMIT: Duration = Duration::from_secs(2);

#[tokio::main]
async fn main() -> wane::Result<()> {
    let address = std::env::var("WANE_SERVER").unwrap_or("127.0.0.1:50051".into());
    let client = Client::connect(address).await?;
    let mut logouts = client
        .watch()
        .prefix("session:")
        .kinds([EventKind::Expired, EventKind::Deleted])
        .with_values()
        .await?;

    client.set("session:7f3a", "ada").ttl(IDLE_LIMIT).await?;
    println!("ada logged in");
    for _ in 0..3 {
        tokio::time::sleep(IDLE_LIMIT / 4).await;
        match client.get("session:7f3a").renew(IDLE_LIMIT).await? {
            Some(session) => println!("request from {}", session.value.escape_ascii()),
            None => println!("request without a session"),
        }
    }

    let logout = logouts.next().await?;
    let user = logout.value.unwrap_or_default();
    println!("{} logged out: {:?}", user.escape_ascii(), logout.kind);
    Ok(())
}
