//! A fixed-window rate limiter in one call: the first request of a window starts its clock.
//!
//! `cargo run -p wane-cli --example rate_limiter`, with a server at `WANE_SERVER` or the default
//! address.

use std::time::Duration;

use wane::Client;

const WINDOW: Duration = Duration::from_secs(10);
const LIMIT: i64 = 3;

async fn is_allowed(client: &Client, user: &str) -> wane::Result<bool> {
    let requests = client
        .incr(format!("requests:{user}"), 1)
        .initial_ttl(WINDOW)
        .await?;
    Ok(requests.value <= LIMIT)
}

#[tokio::main]
async fn main() -> wane::Result<()> {
    let address = std::env::var("WANE_SERVER").unwrap_or("127.0.0.1:50051".into());
    let client = Client::connect(address).await?;
    for request in 1..=5 {
        match is_allowed(&client, "ada").await? {
            true => println!("request {request}: allowed"),
            false => println!("request {request}: refused"),
        }
    }
    Ok(())
}
