//! Mutual TLS, from the configuration file to the switch.

use std::process::Command;

use crate::{doctor::findings, rig::*};

crate::on_each_target!(
    #[ignore = "needs openssl"]
    tls_works_and_each_mistake_is_named
);

const CERTIFICATES: &str = r#"
    new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
        -subj /CN=$name -keyout $name.key -out $name.pem "$@"; }
    leaf() { new $1 -CA $2.pem -CAkey $2.key -addext basicConstraints=CA:FALSE \
        -addext subjectAltName=DNS:$1; }
    new ca; new other-ca; leaf switch ca; leaf controller ca; leaf stranger other-ca"#;

fn tls_works_and_each_mistake_is_named(target: Target) {
    let mut secap = Controller::prepare("");
    let made = Command::new("sh").args(["-ec", CERTIFICATES]).current_dir(secap.path("")).output();
    assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    let local = free_address();
    let flags = match target {
        Target::Embedded => "--tls-cert @switch.pem --tls-key @switch.key --tls-client-ca @ca.pem",
        Target::Bmv2 => {
            "--grpc-server-ssl --grpc-server-cert @switch.pem --grpc-server-key @switch.key \
             --grpc-server-cacert @ca.pem --grpc-server-with-client-auth"
        }
        Target::Stratum => &format!(
            "-server_cert_file=@switch.pem -server_key_file=@switch.key -ca_cert_file=@ca.pem \
             -local_stratum_url={local}"
        ),
    };
    let flags = flags.replace('@', secap.path("").to_str().unwrap());
    let switch = Switch::with(target, &flags);

    let good = "{ca: ca.pem, server_name: switch, cert: controller.pem, key: controller.key}";
    secap.configure(&format!("{}tls: {good}", config(&[switch.address])));
    secap.run("");
    secap.await_ready();
    let report = findings(&secap, 0);
    if target == Target::Stratum {
        assert_has(&report, "s1|client certificates|warning|it admits a client that has none");
        assert_has(&report, &format!("warning|it serves everything in plain text at {local}"));
    } else {
        assert_has(&report, "s1|client certificates|ok|required");
    }

    for (tls, cause) in [
        (good.replace("ca.pem", "other-ca.pem"), "our CA did not sign"),
        (good.replace("switch", "s9"), "for another name"),
        ("{ca: ca.pem, server_name: switch}".into(), " a client certificate"),
        (good.replace("controller", "stranger"), "our client certificate"),
        ("false".into(), "TLS"),
    ] {
        if target == Target::Stratum && cause.contains("client certificate") {
            continue;
        }
        let own = config(&[switch.address]).replace("1-4", &format!("1-4, tls: {tls}"));
        secap.configure(&format!("{own}tls: {good}"));
        secap.secap("reload");
        secap.await_problem("s1", cause);
        println!("{target:?}: {}", secap.switch("s1").problem.unwrap().message);
    }
}
