use std::{
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
};

use secap::p4rt::{Client, Session, Standing, Target, v1::ForwardingPipelineConfig};

use super::eventually;

const DEVICE_ID: u64 = 7;

/// Killed when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A switch that is listening.
pub struct Running {
    pub process: Process,
    pub target: Target,
}

impl Running {
    pub fn embedded(arguments: &[&str]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_secap"));
        command.args(["switch", "--grpc-addr=127.0.0.1:0", &format!("--device-id={DEVICE_ID}")]);
        command.args(arguments).env("SECAP_LOG", "warn").stdout(Stdio::piped());
        let (mut process, mut line) = (Process(command.spawn().unwrap()), String::new());
        BufReader::new(process.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("listening on ").expect("the switch did not start");
        Self::at(process, address.to_owned())
    }

    /// `general` are BMv2's own options, and `grpc` those of `simple_switch_grpc`.
    pub fn bmv2(general: &[&str], grpc: &[&str]) -> Self {
        Self::listening(|address, device_id| {
            let mut command = Command::new("simple_switch_grpc");
            command.args(["--no-p4", "--device-id", &device_id.to_string()]).args(general);
            command.args(["--", "--cpu-port", "255", "--grpc-server-addr", address]).args(grpc);
            command
        })
    }

    /// Starts the switch that `command` gives for an address and a device ID.
    pub fn listening(command: impl FnOnce(&str, u64) -> Command) -> Self {
        let address = Self::free_address();
        let mut command = command(&address, DEVICE_ID);
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let process = Process(command.spawn().expect("the switch's program is not on PATH"));
        eventually("the switch listens", || TcpStream::connect(&address).ok());
        Self::at(process, address)
    }

    pub fn free_address() -> String {
        TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
    }

    fn at(process: Process, address: String) -> Self {
        Self { process, target: Target { address, device_id: DEVICE_ID, tls: None } }
    }

    /// Becomes the primary, and pushes `config`.
    pub async fn load(&self, config: ForwardingPipelineConfig) -> (Client, Session) {
        let client = Client::connect(&self.target).await.unwrap();
        let session = client.arbitrate(1).await.unwrap();
        assert_eq!(session.standing(), Standing::Primary);
        session.writer().push_pipeline(config).await.unwrap();
        (client, session)
    }
}
