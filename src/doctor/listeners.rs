//! The ways into a switch that its P4Runtime settings do not guard.

use std::net::SocketAddr;

use super::{
    Outcome, Report,
    process::{Process, Program},
};

const CHECK: &str = "listeners";
const THRIFT_PORT: &str = "9090";
const STRATUM_LOCAL_URL: &str = "localhost:9559";

/// For a switch whose listeners cannot be seen.
pub const USUAL: &str = "on its machine, close BMv2's Thrift port (9090) or Stratum's plain-text \
                         `-local_stratum_url`";

pub fn examine(report: &mut Report, process: &Process, has_tls: bool) {
    let open = process.listeners.iter().filter_map(|&address| match process.program {
        Program::Bmv2 => of_bmv2(process, address),
        Program::Stratum => of_stratum(process, address, has_tls),
    });
    let open: Vec<_> = open.collect();
    if open.is_empty() {
        let all: Vec<_> = process.listeners.iter().map(ToString::to_string).collect();
        report.add(CHECK, Outcome::Ok, all.join(", "));
    }
    for (detail, help) in open {
        report.advise(CHECK, Outcome::Warning, detail, help);
    }
}

/// What is wrong with a listener, and the remedy.
type Opening = Option<(String, &'static str)>;

fn of_bmv2(process: &Process, address: SocketAddr) -> Opening {
    if has_port(address, process.flag("thrift-port").unwrap_or(THRIFT_PORT))
        && address != process.served
    {
        return Some((
            format!("Thrift, at {}, lets anyone rewrite its tables and registers", place(address)),
            "use a BMv2 built without Thrift, or close that port with a firewall",
        ));
    }
    if address.port() != process.served.port() {
        return Some((format!("it also listens at {}", place(address)), "close that port"));
    }
    on_every_address(address, "name one address in `--grpc-server-addr`")
}

fn of_stratum(process: &Process, address: SocketAddr, has_tls: bool) -> Opening {
    let local_url = process.flag("local_stratum_url").unwrap_or(STRATUM_LOCAL_URL);
    let is_local_url = has_port(address, local_url) && !address.ip().is_unspecified()
        || local_url == address.to_string();
    // Plain text on loopback is no wider a door than a plain P4Runtime address there.
    if is_local_url && (has_tls || !address.ip().is_loopback()) {
        return Some((
            format!("it serves everything in plain text at {}", place(address)),
            "start it with `-local_stratum_url=unix:PATH`, in a directory closed to others",
        ));
    }
    on_every_address(
        address,
        "name one address in `-external_stratum_urls` and `-local_stratum_url`",
    )
}

fn on_every_address(address: SocketAddr, help: &'static str) -> Opening {
    address.ip().is_unspecified().then(|| (format!("it listens at {}", place(address)), help))
}

/// `setting` is a port, or ends in one.
fn has_port(address: SocketAddr, setting: &str) -> bool {
    setting.rsplit(':').next().is_some_and(|port| port.parse() == Ok(address.port()))
}

fn place(address: SocketAddr) -> String {
    match address.ip().is_unspecified() {
        true => format!("port {} of every address", address.port()),
        false => address.to_string(),
    }
}
