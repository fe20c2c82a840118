//! `secap switch`.

use std::{
    io::{self, IsTerminal, Write},
    net::SocketAddr,
    num::NonZero,
    path::PathBuf,
    process::ExitCode,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use clap::{Args, Subcommand, value_parser};
use rustix::process::setpriority_process;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::Global;
use crate::{
    priority,
    softswitch::{Options, Server, ServerTls},
};

/// The pipeline takes one frame at a time, so more threads would only wait for it.
const MAX_DEFAULT_THREADS: NonZero<usize> = NonZero::new(4).unwrap();
/// The hosts that wait for the switch share its cores. A kernel bridge runs ahead of them all.
const DEFAULT_NICE: i32 = -10;

#[derive(Subcommand)]
pub enum Command {
    /// Run the embedded switch on Linux interfaces
    ///
    /// It serves P4Runtime and gNMI, and drops every frame until a controller gives it a pipeline.
    Switch(Switch),
}

#[derive(Args)]
pub struct Switch {
    /// A port and its interface, such as 1@eth0; repeat for each port
    #[arg(short, long = "interface", value_name = "PORT@NAME", value_parser = port)]
    interfaces: Vec<(u16, String)>,
    /// Where to serve P4Runtime and gNMI; port 0 picks a free one
    #[arg(
        long,
        alias = "grpc-server-addr",
        value_name = "IP:PORT",
        default_value = "127.0.0.1:50001"
    )]
    grpc_addr: SocketAddr,
    /// The P4Runtime device ID
    #[arg(long, value_name = "ID", default_value_t = 0)]
    device_id: u64,
    /// The port that stands for the controller
    #[arg(long, value_name = "PORT", default_value_t = 255)]
    cpu_port: u16,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from this PEM authority
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Threads to spread the ports over [default: one for each core, at most 4]
    #[arg(long, value_name = "N")]
    threads: Option<NonZero<usize>>,
    /// Keep looking for frames this long after the last one: less delay, for more CPU
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = humantime::parse_duration)]
    busy_poll: Duration,
    /// The scheduling priority, from -20 (highest) to 19 [default: -10 in place of 0, if permitted]
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = value_parser!(i32).range(-20..=19))]
    nice: Option<i32>,
    /// Start although an interface is missing, and attach it when it appears
    #[arg(long)]
    wait_for_interfaces: bool,
}

impl Command {
    pub fn run(self, _: &Global) -> Result<ExitCode> {
        let Self::Switch(switch) = self;
        tracing_subscriber::fmt()
            .with_env_filter(
                EnvFilter::try_from_env("SECAP_LOG").unwrap_or("warn,secap=info".into()),
            )
            .with_writer(io::stderr)
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            .init();
        set_priority(switch.nice)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(serve(switch.into()))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Comes before any thread starts, since each takes the priority of the one that starts it.
fn set_priority(nice: Option<i32>) -> Result<()> {
    if let Some(nice) = nice {
        return setpriority_process(None, nice).with_context(|| {
            format!("cannot take `--nice {nice}`, which needs root or CAP_SYS_NICE")
        });
    }
    // A refusal costs only speed.
    priority::prefer(DEFAULT_NICE);
    Ok(())
}

async fn serve(options: Options) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let authenticates = options.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
    let server = Server::bind(options).await?;
    let address = server.address()?;
    if !authenticates && !address.ip().is_loopback() {
        tracing::warn!("anyone who reaches {address} controls this switch; see --tls-client-ca");
    }
    // Nobody may be reading, which is no reason to stop forwarding.
    let _ = writeln!(io::stdout(), "listening on {address}");
    tokio::select! {
        result = server.run() => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

impl From<Switch> for Options {
    fn from(switch: Switch) -> Self {
        let tls = switch.tls_cert.zip(switch.tls_key);
        let cores = thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN);
        Self {
            ports: switch.interfaces,
            address: switch.grpc_addr,
            device_id: switch.device_id,
            cpu_port: switch.cpu_port,
            tls: tls.map(|(certificate, key)| ServerTls {
                certificate,
                key,
                client_ca: switch.tls_client_ca,
            }),
            threads: switch.threads.unwrap_or(cores.min(MAX_DEFAULT_THREADS)),
            busy_poll: switch.busy_poll,
            wait_for_interfaces: switch.wait_for_interfaces,
        }
    }
}

fn port(text: &str) -> Result<(u16, String), &'static str> {
    text.split_once('@')
        .and_then(|(number, name)| Some((number.parse().ok()?, name.to_owned())))
        .filter(|(_, name)| (1..libc::IFNAMSIZ).contains(&name.len()))
        .ok_or("expected a port number and an interface name, such as 1@eth0")
}
