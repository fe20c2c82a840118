//! Mutual TLS, and the cause that each mistake in it gets.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use secap::p4rt::{Client, ErrorKind, Target, Tls};
use tempfile::TempDir;

use crate::{
    service::stratum,
    support::{Running, block_on, programs::Program},
};

/// `ca` signs `switch` and `controller`; `other-ca` signs `stranger`.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        let named = |name: &str| {
            let mut params = CertificateParams::new([name.to_owned()]).unwrap();
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        for (authority, holders) in
            [("ca", &["switch", "controller"][..]), ("other-ca", &["stranger"])]
        {
            let mut params = named(authority);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            let issuer =
                CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
            fs::write(files.path(authority, "pem"), issuer.pem()).unwrap();
            for holder in holders {
                let key = KeyPair::generate().unwrap();
                let certificate = named(holder).signed_by(&key, &issuer).unwrap();
                fs::write(files.path(holder, "pem"), certificate.pem()).unwrap();
                fs::write(files.path(holder, "key"), key.serialize_pem()).unwrap();
            }
        }
        files
    }

    fn path(&self, name: &str, extension: &str) -> String {
        format!("{}/{name}.{extension}", self.0.path().display())
    }

    fn client(&self, ca: &str, server_name: &str, identity: Option<&str>) -> Option<Tls> {
        Some(Tls {
            ca: self.path(ca, "pem").into(),
            certificate: identity.map(|name| self.path(name, "pem").into()),
            key: identity.map(|name| self.path(name, "key").into()),
            server_name: Some(server_name.into()),
        })
    }
}

#[test]
fn the_embedded_switch_admits_only_its_own_controller() {
    let files = Files::new();
    let switch = Running::embedded(&[
        &format!("--tls-cert={}", files.path("switch", "pem")),
        &format!("--tls-key={}", files.path("switch", "key")),
        &format!("--tls-client-ca={}", files.path("ca", "pem")),
    ]);
    block_on(check(switch, Running::embedded(&[]), &files, true));
}

#[test]
#[ignore = "needs BMv2"]
fn bmv2_admits_only_its_own_controller() {
    let files = Files::new();
    let options = [
        "--grpc-server-ssl",
        "--grpc-server-with-client-auth",
        &format!("--grpc-server-cert={}", files.path("switch", "pem")),
        &format!("--grpc-server-key={}", files.path("switch", "key")),
        &format!("--grpc-server-cacert={}", files.path("ca", "pem")),
    ];
    block_on(check(Running::bmv2(&[], &options), Running::bmv2(&[], &[]), &files, true));
}

#[test]
#[ignore = "needs Stratum"]
fn stratum_proves_itself_but_admits_any_client() {
    let files = Files::new();
    let switch = stratum(&[
        &format!("-server_cert_file={}", files.path("switch", "pem")),
        &format!("-server_key_file={}", files.path("switch", "key")),
        &format!("-ca_cert_file={}", files.path("ca", "pem")),
    ]);
    block_on(check(switch, stratum(&[]), &files, false));
}

async fn check(mut switch: Running, plain: Running, files: &Files, checks_clients: bool) {
    let good = files.client("ca", "switch", Some("controller"));
    for (server, tls, cause) in [
        (&switch, files.client("other-ca", "switch", Some("controller")), "our CA did not sign"),
        (&switch, files.client("ca", "s2", Some("controller")), "for another name"),
        (&switch, files.client("ca", "switch", None), "a client certificate"),
        (&switch, files.client("ca", "switch", Some("stranger")), "our client certificate"),
        (&switch, files.client("absent", "switch", None), "absent.pem: No such file"),
        (&plain, good.clone(), "TLS"),
    ] {
        let outcome = Client::connect(&Target { tls, ..server.target.clone() }).await;
        if !checks_clients && cause.contains("client certificate") {
            outcome.unwrap();
            continue;
        }
        let error = outcome.unwrap_err();
        println!("{error:?}");
        assert!(error.kind == ErrorKind::Tls && error.message.contains(cause), "{error:?}");
    }
    let error = Client::connect(&switch.target).await.unwrap_err();
    assert!(error.help.as_ref().is_some_and(|help| help.contains("requires TLS")), "{error:?}");

    switch.target.tls = good;
    let program = Program::load("l2");
    let (_, session) = switch.load(program.0.clone()).await;
    assert_eq!(session.writer().write(program.l2_updates(&[1])).await, Ok(vec![]));
}
