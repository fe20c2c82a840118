//! The HTTP server's guards, `/metrics` and `/healthz`.

use std::{
    fs::{self, File},
    net::TcpListener,
    os::fd::OwnedFd,
    process::{Command, Stdio},
};

use secap::daemon::Client;

use crate::rig::*;

#[test]
fn only_reads_for_a_known_host_are_answered() {
    let http = "http: {listen: 127.0.0.1:0, names: [noc.example]}";
    let secap = Controller::start(&(config(&[free_address()]) + http));
    for (request, host, status) in [
        ("GET /", "localhost:9560", 200),
        ("GET /api/state", "[::1]:9560", 200),
        ("GET /api/events", "NOC.example", 200),
        ("HEAD /healthz", "127.0.0.1", 200),
        ("GET /api/state", "other.example", 403),
        ("GET /", "localhost.other.example", 403),
        ("GET /metrics", "localhost@other.example", 403),
        ("POST /api/state", "localhost", 405),
        ("GET /../key", "localhost", 404),
        ("GET /api/events?after=x", "localhost", 400),
        ("GET /api/registers?port=s1", "localhost", 400),
        ("GET /api/why?about=s1%3A1", "localhost", 200),
        ("GET /api/why?about=nobody", "localhost", 400),
        ("GET /api/registers?port=s1%3A1", "localhost", 503),
    ] {
        let reply = secap.http(request, &format!("Host: {host}"));
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{request} {host}\n{reply}");
        assert_has(&reply, "content-security-policy: default-src 'none'");
    }
}

#[test]
fn a_token_guards_everything_about_the_network() {
    let http = "http: {listen: 127.0.0.1:0, token_file: token}";
    let mut secap = Controller::prepare(&(config(&[free_address()]) + http));
    fs::write(secap.path("token"), "short\n").unwrap();
    assert_has(&secap.exits(1, "run -c secap.yaml"), "16 or more");
    fs::write(secap.path("token"), "0123456789abcdef\n").unwrap();
    secap.run("");
    for path in ["/api/state", "/api/events", "/api/why?about=s1", "/metrics"] {
        for (token, status) in [("", 401), ("0123456789abcdeF", 401), ("0123456789abcdef", 200)] {
            let headers = format!("Host: localhost\r\nAuthorization: Bearer {token}");
            assert_has(&secap.http(&format!("GET {path}"), &headers), &format!("1.1 {status}"));
        }
        assert_has(&secap.http(&format!("GET {path}"), "Host: localhost"), "1.1 401");
    }
    assert_eq!(secap.get("/healthz"), "ok\n");
}

#[test]
fn a_taken_address_is_an_error_and_a_given_socket_is_served() {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let http = format!("http: {{listen: {address}}}");
    let secap = Controller::prepare(&(config(&[free_address()]) + &http));
    assert_has(&secap.exits(1, "run -c secap.yaml"), "(http.listen): Address already in use");

    let mut run = secap.command("run -c secap.yaml --http-stdin");
    let _running = Process(run.stdin(OwnedFd::from(socket)).stderr(Stdio::null()).spawn().unwrap());
    until("it listens", || Client::connect(&secap.path("state")).is_ok());
    assert_eq!(secap.overview().page, Some(format!("http://{address}/")));
    assert_eq!(secap.metric("switch_ready{switch=\"s1\"}"), 0);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let switch = Switch::start(Target::Embedded);
    let secap = Controller::of(&[&switch]);
    assert_eq!(secap.metric("ports{role=\"edge\"}"), 4);
    fs::write(secap.path("metrics"), secap.get("/metrics")).unwrap();
    let metrics = File::open(secap.path("metrics")).unwrap();
    let promtool = Command::new("promtool").args(["check", "metrics"]).stdin(metrics).output();
    assert!(promtool.as_ref().unwrap().status.success(), "{promtool:?}");
}
