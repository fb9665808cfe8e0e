//! Compiles the `.proto` files that only servers use. They are no part of the API.

use std::error::Error;

use tonic_prost_build::configure;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let etcd = protox::compile(["etcd.proto"], ["proto"])?;
    configure().build_server(false).compile_fds(etcd)?;
    let cluster = protox::compile(["peer.proto", "stored.proto"], ["proto"])?;
    configure().btree_map(".").compile_fds(cluster)?;
    Ok(())
}
