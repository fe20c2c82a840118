//! The live page, `/metrics` and `/healthz`. Nothing here changes the network.

mod guard;
mod routes;

use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{sync::Semaphore, time::timeout};

use super::service::Service;
use crate::config::HttpConfig;
use guard::Guard;
pub use routes::Snapshot;

/// After a failed accept, which means that we are out of file descriptors for now.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_CONNECTIONS: usize = 128;
const HEADER_DEADLINE: Duration = Duration::from_secs(10);
const CONNECTION_LIFETIME: Duration = Duration::from_secs(60);

/// Opens the socket that the configuration asks for.
pub fn listen(config: &HttpConfig) -> Result<TcpListener> {
    let usual = HttpConfig::DEFAULT_LISTEN;
    match config.listen {
        Some(address) => TcpListener::bind(address),
        None => TcpListener::bind(usual).or_else(|_| TcpListener::bind((usual.ip(), 0))),
    }
    .with_context(|| format!("cannot listen on {} (http.listen)", config.listen.unwrap_or(usual)))
}

pub struct Server {
    listener: tokio::net::TcpListener,
    address: SocketAddr,
    guard: Guard,
}

impl Server {
    /// `None` if HTTP is turned off.
    pub fn bind(config: &HttpConfig, given: Option<TcpListener>) -> Result<Option<Self>> {
        if !config.enabled {
            return Ok(None);
        }
        let listener = given.map_or_else(|| listen(config), Ok)?;
        let address = listener.local_addr().context("HTTP was given no TCP socket")?;
        let guard = Guard::new(config, address.ip())?;
        listener.set_nonblocking(true)?;
        Ok(Some(Self { listener: listener.try_into()?, address, guard }))
    }

    pub fn url(&self) -> String {
        match self.address.ip().is_unspecified() {
            true => format!("http://localhost:{}/", self.address.port()),
            false => format!("http://{}/", self.address),
        }
    }

    /// Unlike `axum::serve`, this bounds how many connections there are, and how long each lasts.
    pub async fn serve(self, service: Arc<Service>) {
        let site = TowerToHyperService::new(routes::router(service, self.guard));
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let site = site.clone();
            tokio::spawn(async move {
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEADER_DEADLINE)
                    .serve_connection(TokioIo::new(stream), site);
                let mut connection = std::pin::pin!(connection);
                if timeout(CONNECTION_LIFETIME, connection.as_mut()).await.is_err() {
                    connection.as_mut().graceful_shutdown();
                    let _ = timeout(CONNECTION_LIFETIME, connection).await;
                }
                drop(place);
            });
        }
    }
}
