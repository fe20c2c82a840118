//! The two ends of a bandwidth test, which run as commands on a testbed's hosts.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use crate::testbed::Testbed;

const PATIENCE: Duration = Duration::from_secs(10);
const CHUNK: usize = 128 << 10;

/// Says its port, takes one connection for `time`, and then says the megabits a second.
pub fn receive(
    on: Ipv4Addr,
    time: Duration,
    mut say: impl FnMut(String) -> Result<()>,
) -> Result<()> {
    let listener = TcpListener::bind((on, 0))?;
    say(listener.local_addr()?.port().to_string())?;
    let (mut stream, _) = listener.accept()?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let (start, mut buffer, mut bytes) = (Instant::now(), vec![0; CHUNK], 0);
    while start.elapsed() < time {
        let read = stream.read(&mut buffer)?;
        ensure!(read > 0, "the sender left early");
        bytes += read;
    }
    say((8e-6 * bytes as f64 / start.elapsed().as_secs_f64()).to_string())
}

/// Sends until the receiver hangs up, or for somewhat longer than `time`.
pub fn send(to: SocketAddr, time: Duration) -> Result<()> {
    let mut stream = TcpStream::connect_timeout(&to, PATIENCE)?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let (start, buffer) = (Instant::now(), vec![0; CHUNK]);
    while start.elapsed() < time + PATIENCE && stream.write_all(&buffer).is_ok() {}
    Ok(())
}

/// Megabits a second from one host to another, at `address`.
pub(super) fn measure(
    bed: &Testbed,
    from: &str,
    to: &str,
    address: Ipv4Addr,
    time: Duration,
) -> Result<f64> {
    let end = |host: &str, arguments: [String; 2]| -> Result<_> {
        let mut command = bed.command(host, &bed.plan().secap, false)?;
        command.args(["eval-tcp", "--time", &humantime::format_duration(time).to_string()]);
        command.args(arguments).stdin(Stdio::null());
        Ok(command)
    };
    let mut receiver =
        end(to, ["--receive".into(), address.to_string()])?.stdout(Stdio::piped()).spawn()?;
    let mut exchange = || -> Result<f64> {
        let mut lines = BufReader::new(receiver.stdout.take().context("no pipe")?).lines();
        let mut next = || lines.next().context("the receiver has ended");
        let sent = end(from, ["--send".into(), format!("{address}:{}", next()??)])?.status()?;
        ensure!(sent.success(), "the sender failed");
        Ok(next()??.parse()?)
    };
    let rate = exchange();
    let _ = receiver.kill().and_then(|()| receiver.wait());
    rate.with_context(|| format!("TCP from {from} to {to} failed"))
}
