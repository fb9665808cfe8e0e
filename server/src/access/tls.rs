//! TLS configurations from PEM files, for serving clients and for reaching other nodes.

use std::{path::Path, sync::Arc};

use anyhow::{Context, ensure};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{
    Args,
    reload::{Reloading, Source},
};
use crate::counters::Protocol;

const HTTP2: &[u8] = b"h2";

pub struct ServerTls {
    grpc: TlsAcceptor,
    resp: TlsAcceptor,
}

impl ServerTls {
    pub fn load(args: &Args) -> anyhow::Result<Option<Reloading<Self>>> {
        let paths = given([&args.tls_cert, &args.tls_key, &args.tls_client_ca]);
        let start = || Reloading::start("the certificates", &paths, Self::make);
        args.tls_cert.is_some().then(start).transpose()
    }

    pub fn acceptor(&self, protocol: Protocol) -> TlsAcceptor {
        match protocol {
            Protocol::Grpc => self.grpc.clone(),
            Protocol::Resp => self.resp.clone(),
        }
    }

    fn make(sources: &[Source]) -> anyhow::Result<Self> {
        let (chain, key) = (&sources[0], &sources[1]);
        let verifier = match sources.get(2) {
            Some(source) => {
                WebPkiClientVerifier::builder_with_provider(authorities(source)?, provider())
                    .build()?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let resp = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(chain)?, private_key(key)?)
            .with_context(|| mismatch(chain, key))?;
        let mut grpc = resp.clone();
        grpc.alpn_protocols = vec![HTTP2.to_vec()];
        Ok(Self {
            grpc: Arc::new(grpc).into(),
            resp: Arc::new(resp).into(),
        })
    }
}

/// TLS toward other nodes, which presents this node's own certificate if it has one.
pub fn load_connector(args: &Args) -> anyhow::Result<Option<Reloading<TlsConnector>>> {
    let paths = given([&args.peer_ca, &args.tls_cert, &args.tls_key]);
    let start = || Reloading::start("the certificates for other nodes", &paths, connector);
    args.peer_ca.is_some().then(start).transpose()
}

fn connector(sources: &[Source]) -> anyhow::Result<TlsConnector> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(authorities(&sources[0])?);
    let mut config = match sources {
        [_, chain, key] => builder
            .with_client_auth_cert(certificates(chain)?, private_key(key)?)
            .with_context(|| mismatch(chain, key))?,
        _ => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![HTTP2.to_vec()];
    Ok(Arc::new(config).into())
}

fn given(flags: [&Option<std::path::PathBuf>; 3]) -> Vec<&Path> {
    flags.into_iter().filter_map(Option::as_deref).collect()
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but needs only a C compiler"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(source: &Source) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let path = source.path.display();
    // The parser's errors quote the file, which may hold a key too.
    let chain: Vec<_> = CertificateDer::pem_slice_iter(source.text().as_bytes())
        .collect::<Result<_, _>>()
        .ok()
        .with_context(|| format!("{path} is not valid PEM; is it cut short?"))?;
    ensure!(!chain.is_empty(), "{path} holds no PEM certificate");
    Ok(chain)
}

fn private_key(source: &Source) -> anyhow::Result<PrivateKeyDer<'static>> {
    let path = source.path.display();
    let key = PrivateKeyDer::from_pem_slice(source.text().as_bytes()).ok();
    key.with_context(|| format!("{path} holds no PEM private key without a passphrase"))
}

fn authorities(source: &Source) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(source)? {
        let unusable = || format!("{} holds an unusable certificate", source.path.display());
        roots.add(certificate).with_context(unusable)?;
    }
    Ok(Arc::new(roots))
}

fn mismatch(chain: &Source, key: &Source) -> String {
    let (chain, key) = (chain.path.display(), key.path.display());
    format!("cannot use the certificate in {chain} with the key in {key}")
}
