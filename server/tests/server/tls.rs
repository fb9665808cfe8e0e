//! TLS and mutual TLS.

use std::{fs, os::unix::fs::symlink};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};

use crate::{
    calls::{get, set},
    fixture::{Cache, Server, eventually},
};

/// A certificate authority, with a folder of `ca.pem`, and a `cert.pem` and `key.pem` for loopback.
pub struct Authority(TempDir);

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let cert = params.signed_by(&key, &issuer).unwrap();
        let authority = Self(TempDir::new().unwrap());
        for (file, pem) in [
            ("ca.pem", issuer.pem()),
            ("cert.pem", cert.pem()),
            ("key.pem", key.serialize_pem()),
        ] {
            fs::write(authority.path(file), pem).unwrap();
        }
        authority
    }

    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).to_str().unwrap().to_owned()
    }

    fn read(&self, file: &str) -> Vec<u8> {
        fs::read(self.path(file)).unwrap()
    }
}

fn connect(server: &Server, trusting: &Authority, signed_by: Option<&Authority>) -> Cache {
    let mut tls =
        ClientTlsConfig::new().ca_certificate(Certificate::from_pem(trusting.read("ca.pem")));
    if let Some(signer) = signed_by {
        tls = tls.identity(Identity::from_pem(
            signer.read("cert.pem"),
            signer.read("key.pem"),
        ));
    }
    let endpoint = Channel::from_shared(format!("https://{}", server.address("grpc"))).unwrap();
    Cache::new(endpoint.tls_config(tls).unwrap().connect_lazy())
}

#[tokio::test]
async fn mutual_tls_admits_only_the_authoritys_clients() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let [cert, key, ca] = ["cert.pem", "key.pem", "ca.pem"].map(|file| ours.path(file));
    let server = Server::start(&[
        "--tls-cert",
        &cert,
        "--tls-key",
        &key,
        "--tls-client-ca",
        &ca,
    ]);
    for mut stranger in [
        server.cache(),
        connect(&server, &ours, None),
        connect(&server, &ours, Some(&theirs)),
    ] {
        assert!(stranger.get(get("k")).await.is_err());
    }
    connect(&server, &ours, Some(&ours))
        .get(get("k"))
        .await
        .unwrap();
}

#[tokio::test]
async fn certificates_follow_a_swapped_link_unless_they_are_broken() {
    let [old, broken, new] = ["old", "broken", "new"].map(Authority::new);
    fs::write(broken.path("key.pem"), new.read("key.pem")).unwrap();
    let swap_to = |authority: &Authority| {
        symlink(authority.path(""), old.path("next")).unwrap();
        fs::rename(old.path("next"), old.path("data")).unwrap();
    };
    swap_to(&old);
    let [cert, key] = ["data/cert.pem", "data/key.pem"].map(|file| old.path(file));
    let server = Server::start(&["--tls-cert", &cert, "--tls-key", &key]);

    swap_to(&broken);
    server.wait_for_log("keeping the certificates");
    let mut before = connect(&server, &old, None);
    before.get(get("k")).await.unwrap();

    swap_to(&new);
    server.wait_for_log("reloaded the certificates");
    connect(&server, &new, None).get(get("k")).await.unwrap();
    assert!(connect(&server, &old, None).get(get("k")).await.is_err());
    before.get(get("k")).await.unwrap();
}

#[test]
fn a_file_of_the_wrong_kind_stops_the_start_by_name() {
    let authority = Authority::new("ours");
    let [cert, key] = ["cert.pem", "key.pem"].map(|file| authority.path(file));
    let log = Server::refusal(&["--tls-cert", &key, "--tls-key", &cert]);
    assert!(log.contains("key.pem holds no PEM certificate"), "{log}");
}

#[tokio::test]
async fn a_replica_reaches_its_primary_over_mutual_tls_and_checks_it() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let [cert, key, ca] = ["cert.pem", "key.pem", "ca.pem"].map(|file| ours.path(file));
    let tls = [
        "--tls-cert",
        &cert,
        "--tls-key",
        &key,
        "--tls-client-ca",
        &ca,
    ];
    let primary = Server::start(&tls);
    connect(&primary, &ours, Some(&ours))
        .set(set("k", "v"))
        .await
        .unwrap();

    let (address, trusted) = (primary.address("grpc").to_string(), theirs.path("ca.pem"));
    let replica =
        Server::spawn(&[&tls[..], &["--replica-of", &address, "--peer-ca", &trusted]].concat());
    replica.wait_for_log("invalid peer certificate");
    fs::copy(&ca, &trusted).unwrap();
    let mut cache = connect(&replica, &ours, Some(&ours));
    let copied = async || {
        cache
            .get(get("k"))
            .await
            .ok()
            .filter(|got| got.get_ref().found)
    };
    eventually("the replica has the key", copied).await;
}
