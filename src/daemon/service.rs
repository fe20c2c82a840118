//! What a running controller offers to the management API and to HTTP.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, anyhow};
use serde::Serialize;
use tokio::{
    sync::{Mutex, mpsc, oneshot, watch},
    time::timeout,
};

use super::{
    Counters,
    bid::Ticket,
    driver::Call,
    etcd::{self, Etcd},
    journal::{Journal, notice},
};
use crate::{
    config::{Config, HttpConfig, Settings, StoreConfig, doubts, keywords},
    control::{
        api::{Refusal, Request, Response, Severity, Status},
        ask::{Answer, Ask, wrong_answer},
    },
    p4rt::read_pem,
};

const ANSWER_DEADLINE: Duration = Duration::from_secs(20);
const SAVE_DEADLINE: Duration = Duration::from_secs(20);
/// What a question sees is saved first, but a sick disk must not stop an operator from looking.
const SAVE_PATIENCE: Duration = Duration::from_millis(250);

keywords! {
    /// Whether a controller runs the switches, or waits to.
    Duty, "a duty" {
        Primary = "primary",
        Standby = "standby",
    }
}

/// The network's status, and that of the process.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Overview {
    pub version: String,
    pub pid: u32,
    #[serde(with = "humantime_serde")]
    pub started: SystemTime,
    pub role: Duty,
    /// The address of the live page.
    pub page: Option<String>,
    /// Why the store cannot be written.
    pub store_problem: Option<String>,
    #[serde(flatten)]
    pub status: Status,
}

pub struct Service {
    pub calls: mpsc::Sender<Call>,
    pub journal: Arc<Journal>,
    pub etcd: Option<Arc<Etcd>>,
    pub counters: Arc<Counters>,
    pub ticket: watch::Receiver<Ticket>,
    pub started: SystemTime,
    pub page: Option<String>,
    /// As it was at the start, which is what stays in force.
    pub http: HttpConfig,
    /// Likewise.
    pub store: StoreConfig,
    /// Locked during a reload, so that an older file cannot overtake a newer one.
    pub config_file: Mutex<PathBuf>,
}

/// Loads a configuration, and makes sure that its certificates can be read.
pub fn load_settings(file: &Path) -> anyhow::Result<Settings> {
    let settings = Settings::load(file)?;
    check_certificates(file, &settings.config)?;
    let of_etcd = settings.store.etcd.iter().try_for_each(etcd::check_files);
    of_etcd.with_context(|| file.display().to_string())?;
    Ok(settings)
}

async fn read_settings(file: PathBuf) -> anyhow::Result<Settings> {
    tokio::task::spawn_blocking(move || load_settings(&file)).await?
}

/// As [`load_settings`], for a file that [`Config`] can hold.
pub fn load_config(file: &Path) -> anyhow::Result<Config> {
    let config = Config::load(file)?;
    check_certificates(file, &config)?;
    Ok(config)
}

pub fn check_certificates(file: &Path, config: &Config) -> anyhow::Result<()> {
    for (name, switch) in &config.switches {
        let Some(tls) = config.tls_for(switch) else { continue };
        let files = [
            (Some(&tls.ca), "CERTIFICATE"),
            (tls.cert.as_ref(), "CERTIFICATE"),
            (tls.key.as_ref(), "PRIVATE KEY"),
        ];
        for (path, label) in files {
            path.map(|path| read_pem(path, label))
                .transpose()
                .map_err(|cause| anyhow!(cause))
                .with_context(|| format!("{}: the TLS settings of {name}", file.display()))?;
        }
    }
    Ok(())
}

fn standing_by(primary: Option<String>) -> Refusal {
    let place = primary.map(|name| format!(", on {name}")).unwrap_or_default();
    Refusal::new("this controller is the standby, and changes nothing")
        .help(format!("run the command against the primary{place}"))
}

impl Service {
    pub fn duty(&self) -> Duty {
        if self.ticket.borrow().is_primary() { Duty::Primary } else { Duty::Standby }
    }

    async fn call<T>(&self, call: impl FnOnce(oneshot::Sender<T>) -> Call) -> Result<T, Refusal> {
        let (replier, reply) = oneshot::channel();
        let exchange = async {
            self.calls.send(call(replier)).await.ok()?;
            reply.await.ok()
        };
        match timeout(ANSWER_DEADLINE, exchange).await {
            Ok(Some(reply)) => Ok(reply),
            Ok(None) => Err(Refusal::new("the controller is stopping")),
            Err(_) => Err(Refusal::new("the controller did not answer in time")),
        }
    }

    pub async fn request(&self, request: Request) -> Result<Response, Refusal> {
        match self.ask(request.into()).await? {
            Answer::Response(response) => Ok(response),
            _ => Err(Refusal::new(wrong_answer().to_string())),
        }
    }

    /// A change is reported done only once it is on disk.
    pub async fn ask(&self, mut ask: Ask) -> Result<Answer, Refusal> {
        if let Ask::RehearseReload { settings } = &mut ask {
            let loaded = read_settings(self.config_file.lock().await.clone()).await;
            *settings = Some(Box::new(loaded.map_err(|error| Refusal::new(format!("{error:#}")))?));
        }
        let is_question = ask.is_question();
        match &self.etcd {
            _ if is_question => {}
            Some(etcd) => return self.change_through(etcd, ask).await,
            None if self.duty() == Duty::Standby => return Err(standing_by(None)),
            None => {}
        }
        let response = self.call(|replier| Call::Ask(ask, replier)).await?;
        if is_question || response.is_err() {
            let _ = timeout(SAVE_PATIENCE, self.journal.flush()).await;
            return response;
        }
        let saved = timeout(SAVE_DEADLINE, self.journal.flush()).await;
        match saved.unwrap_or_else(|_| Err("the disk does not answer".into())) {
            Ok(()) => response,
            Err(cause) => {
                Err(Refusal::new(format!("the change is in effect, but not on disk: {cause}"))
                    .help("it is saved as soon as the disk allows; a restart before then loses it"))
            }
        }
    }

    /// Makes a change only if etcd takes our writes, and reports it done once etcd has it.
    async fn change_through(&self, etcd: &Etcd, ask: Ask) -> Result<Answer, Refusal> {
        let refused = |cause| {
            Refusal::new(format!("nothing was changed: {cause}"))
                .help("the switches keep forwarding and enforcing; `secap status` shows the store")
        };
        let Some(tenure) = etcd.tenure() else {
            return Err(etcd.problem().map_or_else(|| standing_by(etcd.primary()), refused));
        };
        etcd.flush(&tenure).await.map_err(refused)?;
        let response = self.call(|replier| Call::Ask(ask, replier)).await?;
        if let Err(cause) = etcd.flush(&tenure).await {
            response?;
            return Err(Refusal::new(format!("the change may not be stored: {cause}"))
                .help("a takeover may undo it; repeat the command to be sure"));
        }
        // For commands that read the directory's copy.
        let _ = timeout(SAVE_PATIENCE, self.journal.flush()).await;
        response
    }

    pub async fn overview(&self) -> Result<Overview, Refusal> {
        let Response::Status(status) = self.request(Request::Status).await? else {
            return Err(Refusal::new("the controller gave no status"));
        };
        Ok(Overview {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            started: self.started,
            role: self.duty(),
            page: self.page.clone(),
            store_problem: (self.etcd.as_ref().and_then(|etcd| etcd.problem()))
                .or_else(|| self.journal.problem()),
            status,
        })
    }

    /// Reads the configuration file again, and returns its warnings.
    pub async fn reload(&self) -> Result<Vec<String>, Refusal> {
        let file = self.config_file.lock().await;
        let settings = read_settings(file.clone()).await.map_err(|error| {
            let message = format!("the running configuration stays, because of {error:#}");
            let headline = message.lines().next().unwrap_or_default();
            self.journal.log(notice(Severity::Warning, "reload_failed", headline));
            Refusal::new(message)
        })?;
        let mut warnings = [doubts(&file), settings.warnings()].concat();
        if settings.config.http != self.http {
            warnings.push("the change to `http` takes effect at the next start".into());
        }
        if settings.store != self.store {
            warnings.push("the change to `store` takes effect at the next start".into());
        }
        self.call(|done| Call::Reconfigure(Box::new(settings), done)).await?;
        self.journal.log(notice(
            Severity::Info,
            "reloaded",
            format!("reloaded {}", file.display()),
        ));
        self.warn(&warnings);
        Ok(warnings)
    }

    pub fn warn(&self, warnings: &[String]) {
        for warning in warnings {
            self.journal.log(notice(Severity::Warning, "config_warning", warning));
        }
    }
}
