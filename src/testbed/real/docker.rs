//! A testbed's containers, through the `docker` command.

use std::{
    io::ErrorKind,
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use super::{Images, files::quote, namespace::tie_to_parent};

/// What docker/Dockerfile builds.
pub const OWN_IMAGE: &str = "secap";

/// The interface by which a switch's container reaches the controller. It is wired last.
pub const CONTROL_INTERFACE: &str = "mgmt0";

/// Where a switch's directory appears in its container.
pub const SWITCH_DIR: &str = "/run/secap";

/// Says what is missing for a Docker testbed, if anything is.
pub fn check(images: &Images) -> Result<()> {
    if let Err(error) = docker(&["version", "--format", "{{.Server.Version}}"]) {
        let advice = match error.downcast_ref::<std::io::Error>().map(std::io::Error::kind) {
            Some(ErrorKind::NotFound) => "install Docker Engine",
            _ => "start the engine (`systemctl start docker`) and run as root",
        };
        bail!("Docker is not available: {error:#}\n  help: {advice}, or leave out --docker");
    }
    for (image, option) in [(&images.switch, "--image"), (&images.host, "--host-image")] {
        if docker(&["image", "inspect", "--format", "{{.Id}}", "--", image]).is_err() {
            let remedy = match image.as_str() {
                OWN_IMAGE => "build it from SECAP's source with \
                              `docker build -t secap -f docker/Dockerfile .`"
                    .into(),
                _ => format!("get it with `docker pull {image}`"),
            };
            bail!("Docker has no image {image}\n  help: {remedy}, or name another with {option}");
        }
    }
    ensure!(
        nix::unistd::geteuid().is_root(),
        "only root can put cables into containers\n  help: use sudo, or leave out --docker"
    );
    Ok(())
}

/// The containers of one state directory.
#[derive(Clone)]
pub struct Docker {
    id: String,
}

impl Docker {
    pub fn new(dir: &Path) -> Self {
        Self { id: hex::encode(&Sha256::digest(dir.as_os_str().as_encoded_bytes())[..4]) }
    }

    pub fn name(&self, node: &str) -> String {
        format!("secap-{}-{node}", self.id)
    }

    fn label(&self) -> String {
        format!("secap.testbed={}", self.id)
    }

    pub fn run_host(&self, host: &str, image: &str) -> Result<()> {
        self.run(host, image, &[], "while sleep 86400; do :; done", &[])
    }

    /// The switch starts once its container has been wired, also after a restart.
    pub fn run_switch(&self, name: &str, image: &str, dir: &Path, line: &[String]) -> Result<()> {
        let script = format!(
            "until grep -q {CONTROL_INTERFACE} /proc/net/route; do sleep 0.05; done; exec \"$@\""
        );
        let mount = format!("type=bind,\"source={}\",target={SWITCH_DIR}", dir.display());
        self.run(name, image, &["--mount", &mount], &script, line)
    }

    fn run(
        &self,
        node: &str,
        image: &str,
        more: &[&str],
        script: &str,
        line: &[String],
    ) -> Result<()> {
        let (name, label) = (self.name(node), self.label());
        let mut words = vec!["run", "--detach", "--pull=never", "--network=none"];
        words.extend(["--cap-add=NET_ADMIN", "--cap-add=NET_RAW", "--stop-signal=KILL"]);
        words.extend(["--name", &name, "--hostname", node, "--label", &label]);
        words.extend(more);
        words.extend(["--entrypoint=sh", "--", image, "-c", script, node]);
        words.extend(line.iter().map(String::as_str));
        docker(&words).map(drop).with_context(|| format!("cannot start the container of {node}"))
    }

    /// The first process of a container, if it is running.
    pub fn pid(&self, node: &str) -> Result<Option<u32>> {
        let pid = docker(&["inspect", "--format", "{{.State.Pid}}", &self.name(node)])?;
        Ok(pid.trim().parse().ok().filter(|&pid| pid != 0))
    }

    pub fn kill(&self, node: &str) -> Result<()> {
        docker(&["kill", &self.name(node)])
            .and_then(|_| docker(&["wait", &self.name(node)]))
            .map(drop)
    }

    pub fn start(&self, node: &str) -> Result<()> {
        docker(&["start", &self.name(node)]).map(drop)
    }

    pub fn exec(&self, node: &str, terminal: bool) -> Command {
        let mut command = Command::new("docker");
        command.args(["exec", "--interactive"]).args(terminal.then_some("--tty"));
        command.arg(self.name(node));
        command
    }

    /// The last lines of a container's output, to end a message with.
    pub fn tail(&self, node: &str) -> String {
        let logs = Command::new("docker").args(["logs", "--tail=20", &self.name(node)]).output();
        let text = logs.map(|logs| [logs.stdout, logs.stderr].concat()).unwrap_or_default();
        quote(&String::from_utf8_lossy(&text))
    }

    /// A process that prints a line with the container's name whenever one starts.
    pub fn watch(&self) -> Result<Child> {
        let mut command = Command::new("docker");
        command.args(["events", "--format={{.Actor.Attributes.name}}", "--filter=event=start"]);
        command.arg(format!("--filter=label={}", self.label()));
        tie_to_parent(command.stdin(Stdio::null()).stdout(Stdio::piped()));
        command.spawn().context("cannot run docker")
    }

    pub fn remove_all(&self) -> Result<()> {
        let found =
            docker(&["ps", "--all", "--quiet", &format!("--filter=label={}", self.label())])?;
        if found.trim().is_empty() {
            return Ok(());
        }
        let words = ["rm", "--force", "--volumes"].into_iter().chain(found.split_whitespace());
        docker(&words.collect::<Vec<_>>()).map(drop)
    }
}

fn docker(words: &[&str]) -> Result<String> {
    let output = Command::new("docker").args(words).output().context("cannot run docker")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`docker {}` failed{}", words[0], quote(&complaint));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
