//! A testbed's containers, through the `docker` command.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use super::{Images, Plan, files::quote, image, namespace::tie_to_parent};

/// What docker/Dockerfile builds.
pub const OWN_IMAGE: &str = "secap";

/// The interface by which a switch's container reaches the controller. It is wired last.
pub const CONTROL_INTERFACE: &str = "mgmt0";

/// Where a switch's directory appears in its container.
pub const SWITCH_DIR: &str = "/run/secap";

impl Images {
    /// Stands for the image that a testbed makes from the `secap` program, and removes at its end.
    pub(crate) const MADE: &str = "(made from secap)";

    /// Pulls each image that Docker lacks and that is not ours to make.
    pub(crate) fn pull(&self) -> Result<()> {
        check_engine()?;
        for image in [&self.switch, &self.host] {
            if ![Self::MADE, OWN_IMAGE].contains(&image.as_str()) && !has_image(image) {
                // Standard output is kept for the testbed's description.
                let mut pull = Command::new("docker");
                let status = pull.args(["pull", "--", image]).stdout(io::stderr()).status()?;
                ensure!(status.success(), "`docker pull {image}` failed");
            }
        }
        Ok(())
    }
}

/// Says what is missing for a Docker testbed, if anything is. Our own image is never missing: the
/// testbed makes one in its place.
pub fn check(images: &mut Images) -> Result<()> {
    check_engine()?;
    for (image, option) in [(&mut images.switch, "--image"), (&mut images.host, "--host-image")] {
        if image == Images::MADE || has_image(image) {
            continue;
        }
        ensure!(
            image == OWN_IMAGE,
            "Docker has no image {image}\n  \
             help: get it with `docker pull {image}`, add --pull, or name another with {option}"
        );
        *image = Images::MADE.into();
    }
    Ok(())
}

fn check_engine() -> Result<()> {
    if let Err(error) = docker(&["version", "--format", "{{.Server.Version}}"]) {
        let advice = match error.downcast_ref::<io::Error>().map(io::Error::kind) {
            Some(ErrorKind::NotFound) => "install Docker Engine",
            _ => "start the engine (`systemctl start docker`) and run as root",
        };
        bail!("Docker is not available: {error:#}\n  help: {advice}, or leave out --docker");
    }
    ensure!(
        nix::unistd::geteuid().is_root(),
        "only root can put cables into containers\n  \
         help: use sudo, leave out --docker, or run `docker compose up` in SECAP's source"
    );
    Ok(())
}

fn has_image(image: &str) -> bool {
    docker(&["image", "inspect", "--format", "{{.Id}}", "--", image]).is_ok()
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

    fn made_image(&self) -> String {
        format!("secap-{}", self.id)
    }

    /// Makes the image that [`Images::MADE`] stands for, if the testbed uses it.
    pub fn make_image(&self, plan: &Plan, dir: &Path) -> Result<()> {
        let mut images = plan.docker.iter().flat_map(|images| [&images.switch, &images.host]);
        if !images.any(|image| image == Images::MADE) {
            return Ok(());
        }
        fs::create_dir_all(dir)?;
        image::import(&plan.secap, dir, &self.made_image(), &self.label())
            .with_context(|| format!("cannot make an image of {}", plan.secap.display()))
    }

    pub fn run_host(&self, host: &str, image: &str, hosts_file: &Path) -> Result<()> {
        let mount =
            format!("type=bind,\"source={}\",target=/etc/hosts,readonly", hosts_file.display());
        self.run(host, image, &["--mount", &mount], "while sleep 86400; do :; done", &[])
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
        let (name, label, made) = (self.name(node), self.label(), self.made_image());
        let image = if image == Images::MADE { &made } else { image };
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

    /// Removes the containers, and then the image that was made for them.
    pub fn remove_all(&self) -> Result<()> {
        let filter = format!("--filter=label={}", self.label());
        for (list, remove) in [("ps", &["rm", "--force", "--volumes"][..]), ("images", &["rmi"])] {
            let found = docker(&[list, "--all", "--quiet", &filter])?;
            let found: Vec<_> = found.split_whitespace().collect();
            if !found.is_empty() {
                docker(&[remove, &found].concat())?;
            }
        }
        Ok(())
    }
}

fn docker(words: &[&str]) -> Result<String> {
    let output = Command::new("docker").args(words).output().context("cannot run docker")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`docker {}` failed{}", words[0], quote(&complaint));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
