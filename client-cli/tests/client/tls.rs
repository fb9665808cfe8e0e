//! Tokens, TLS and mutual TLS.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use wane::{Client, ErrorKind, Tls};

use crate::fixture::{PATIENCE, Server};

#[tokio::test]
async fn a_token_is_checked_on_connecting_and_its_role_on_each_call() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("tokens");
    fs::write(&file, "the-readers-own-token read\n").unwrap();
    let server = Server::start(&["--token-file", file.to_str().unwrap()]);
    let builder = Client::builder(&server.address).timeout(PATIENCE);

    for refused in [builder.clone(), builder.clone().token("another")] {
        assert_eq!(
            refused.connect().await.unwrap_err().kind(),
            ErrorKind::Unauthenticated
        );
    }
    let builder = builder.token("the-readers-own-token");
    assert!(!format!("{builder:?}").contains("readers"));
    let reader = builder.connect().await.unwrap();
    let (read, write) = tokio::join!(reader.get("k"), reader.set("k", "v"));
    assert_eq!(read.unwrap(), None);
    assert_eq!(write.unwrap_err().kind(), ErrorKind::PermissionDenied);
}

#[tokio::test]
async fn mutual_tls_needs_trust_the_right_name_and_a_certificate() {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let issue = |name: &str| {
        let (params, key) = (
            CertificateParams::new([name.into()]),
            KeyPair::generate().unwrap(),
        );
        (
            params.unwrap().signed_by(&key, &authority).unwrap().pem(),
            key.serialize_pem(),
        )
    };
    let ((server_cert, server_key), (cert, key)) = (issue("cache.test"), issue("client.test"));
    let folder = tempfile::tempdir().unwrap();
    let flags = [
        ("cert", server_cert),
        ("key", server_key),
        ("client-ca", authority.pem()),
    ]
    .map(|(name, pem)| {
        fs::write(folder.path().join(name), pem).unwrap();
        format!("--tls-{name}={}", folder.path().join(name).display())
    });
    let server = Server::start(&flags.each_ref().map(String::as_str));
    let builder = Client::builder(&server.address)
        .timeout(PATIENCE)
        .connect_timeout(PATIENCE);

    let (trusting, name) = (Tls::new().ca_pem(authority.pem()), "cache.test");
    for lacking in [
        builder.clone(),
        builder
            .clone()
            .tls(Tls::new().server_name(name).identity_pem(&cert, &key)),
        builder
            .clone()
            .tls(trusting.clone().identity_pem(&cert, &key)),
        builder.clone().tls(trusting.clone().server_name(name)),
    ] {
        assert!(lacking.connect().await.is_err());
    }
    let client = builder.tls(trusting.server_name(name).identity_pem(&cert, &key));
    assert!(
        client
            .connect()
            .await
            .unwrap()
            .set("k", "v")
            .await
            .unwrap()
            .stored
    );
}
