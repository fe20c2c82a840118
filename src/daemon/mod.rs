//! The process around the controller: switch sessions, the store, the management API and HTTP.

mod api;
pub(crate) mod bid;
mod dir;
mod driver;
mod election;
mod etcd;
mod http;
mod journal;
mod metrics;
pub(crate) mod port_lists;
mod radius;
mod service;
mod session;
mod store;

use std::{
    fs,
    net::TcpListener,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
    time::timeout,
};

pub use api::Client;
pub use dir::FILES;
use driver::{Clock, Driver};
use etcd::Etcd;
pub use etcd::{move_from_etcd, move_to_etcd};
pub use http::listen;
use journal::{Journal, notice};
use metrics::Counters;
use service::Service;
pub(crate) use service::check_certificates;
pub use service::{Duty, Overview, load_config, load_settings};
pub use session::target;
pub(crate) use store::LoggedDetail;
use store::Store;
pub use store::{Logged, backup};

use crate::{
    config::Settings,
    control::{Controller, api::Severity, io::Record},
};

const CALL_QUEUE: usize = 256;
/// The kind of a run's last event.
const STOPPED: &str = "stopped";

pub struct Options {
    pub config_file: PathBuf,
    pub state_dir: PathBuf,
    /// Wait until no other controller is primary, instead of taking over. With etcd, every
    /// controller does.
    pub standby: bool,
    /// Where to serve HTTP, in place of the configured address.
    pub http_listener: Option<TcpListener>,
    /// Given every event. It runs on a thread of its own, and so may block.
    pub on_event: fn(&Logged),
}

/// Runs a controller until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<()> {
    let settings = load_settings(&options.config_file)?;
    let _lock = dir::lock(&options.state_dir)?;
    let key = dir::key(&options.state_dir)?;
    let path = options.state_dir.join(dir::STORE);
    let (store, saved) = Store::open(&path)?;
    let was_copy = match settings.store.etcd {
        Some(_) => etcd::require_copy_or_empty(&options.state_dir, &saved.records).map(|()| false),
        None => etcd::leave_copy(&options.state_dir),
    }?;
    // Each switch takes a connection, and the usual soft limit is only 1024.
    let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard));
    let clock = Clock::start();
    let controller = Controller::with_settings(
        settings.clone(),
        key,
        rand::random(),
        saved.records,
        clock.now(),
    )
    .with_context(|| format!("cannot start from {}", path.display()))?;
    let (journal, _writer) =
        Journal::start(&path, store, saved.last_event, settings.config.events.keep)?;
    if was_copy {
        let message =
            "`store.etcd` is not set, so the last copy of etcd's records is now the store";
        journal.log(notice(Severity::Warning, "store_left_etcd", message));
    }

    // The controller has this thread to itself; the workers only move bytes.
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    let logger = runtime.spawn_blocking({
        let (journal, on_event) = (journal.clone(), options.on_event);
        move || log_events(&journal, saved.last_event, on_event)
    });

    let socket = options.state_dir.join(dir::SOCKET);
    let counters = Arc::<Counters>::default();
    let driver = Driver::new(controller, clock, options.standby, journal.clone(), counters.clone());
    let outcome = runtime.block_on(serve(options, &settings, driver, journal.clone(), counters));
    let _ = fs::remove_file(socket);
    if outcome.is_ok() {
        journal.log(notice(Severity::Info, STOPPED, "stopped; the switches keep enforcing"));
        let _ = runtime.block_on(async { timeout(Duration::from_secs(1), logger).await });
    }
    runtime.shutdown_background();
    outcome
}

/// Checks the key and the store that a directory has so far, and changes neither.
pub fn verify_state(state_dir: &Path) -> Result<()> {
    dir::read_key(state_dir)?;
    let path = state_dir.join(dir::STORE);
    if path.exists() {
        Store::read_only(&path)?.verify(&path)?;
    }
    Ok(())
}

/// The records in a directory's store, whether or not its controller runs.
pub(crate) fn stored_records(state_dir: &Path) -> Result<Vec<Record>> {
    let path = state_dir.join(dir::STORE);
    let help = "help: name the controller's directory with --dir";
    anyhow::ensure!(path.exists(), "there is no store in {}\n  {help}", state_dir.display());
    Ok(Store::read_only(&path)?.verify(&path)?.records)
}

async fn serve(
    options: Options,
    settings: &Settings,
    mut driver: Driver,
    journal: Arc<Journal>,
    counters: Arc<Counters>,
) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // A file size limit is then an error from the store, as a full disk is.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let config = &settings.config;
    let web = http::Server::bind(&config.http, options.http_listener)?;
    let (calls, call_queue) = mpsc::channel(CALL_QUEUE);
    let listener = api::bind(&options.state_dir)?;
    let etcd = settings.store.etcd.as_ref().map(|config| {
        let (etcd, news) = Etcd::start(config, &options.state_dir, journal.clone());
        driver.follow(etcd.clone(), news, settings.clone());
        etcd
    });
    let service = Arc::new(Service {
        calls,
        etcd: etcd.clone(),
        store: settings.store.clone(),
        journal,
        counters,
        ticket: driver.ticket(),
        started: std::time::SystemTime::now(),
        page: web.as_ref().map(http::Server::url),
        http: config.http.clone(),
        config_file: std::path::absolute(options.config_file)?.into(),
    });
    let api = tokio::spawn(api::serve(listener, service.clone()));
    if let Some(web) = web {
        tokio::spawn(web.serve(service.clone()));
    }

    let page = service.page.iter().map(|url| format!("; the live page is at {url}"));
    let greeting = format!(
        "secap {} started as {} in {}{}",
        env!("CARGO_PKG_VERSION"),
        service.duty(),
        options.state_dir.display(),
        page.collect::<String>()
    );
    service.journal.log(notice(Severity::Info, "started", greeting));
    service.warn(&crate::config::doubts(&service.config_file.lock().await));
    service.warn(&settings.warnings());
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            // The outcome is logged as an event.
            let _ = service.reload().await;
        }
    });

    let outcome = tokio::select! {
        ended = driver.run(config, call_queue) => ended,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        ended = api => ended?.context("the management API failed"),
    };
    if let Some(etcd) = etcd {
        let _ = timeout(Duration::from_secs(2), etcd.close()).await;
    }
    outcome
}

fn log_events(journal: &Journal, mut seen: u64, on_event: fn(&Logged)) {
    loop {
        tokio::runtime::Handle::current().block_on(journal.wait_after(seen));
        for logged in journal.recent_after(seen).into_iter().map(Logged::from) {
            on_event(&logged);
            seen = logged.id;
            if logged.event.kind == STOPPED {
                return;
            }
        }
    }
}
