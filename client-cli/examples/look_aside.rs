//! Look-aside caching with leases: a hundred requests miss at once, and one asks the database.
//!
//! `cargo run -p wane-cli --example look_aside`, with a server at `WANE_SERVER` or the default
//! address.

use std::time::Duration;

use tokio::task::JoinSet;
use wane::{Client, Fetched, Origin};

async fn query_database(product: u32) -> wane::Result<String> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    Ok(format!("product {product}: a kettle"))
}

async fn product_page(client: Client, product: u32) -> wane::Result<Fetched> {
    let (key, ttl) = (format!("product:{product}"), Duration::from_secs(60));
    client
        .get_or_compute(key, ttl, async || query_database(product).await)
        .stale_for(Duration::from_secs(10))
        .await
}

#[tokio::main]
async fn main() -> wane::Result<()> {
    let address = std::env::var("WANE_SERVER").unwrap_or("127.0.0.1:50051".into());
    let client = Client::connect(address).await?;
    let requests = JoinSet::from_iter((0..100).map(|_| product_page(client.clone(), 7)));
    let mut queries = 0;
    for page in requests.join_all().await {
        queries += u32::from(page?.origin == Origin::Computed);
    }
    println!("100 requests, {queries} of them asked the database");
    Ok(())
}
