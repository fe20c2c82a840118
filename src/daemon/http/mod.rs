//! The live page, `/metrics` and `/healthz`. Nothing here changes the network.

mod guard;

use std::{
    convert::Infallible,
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use hyper::{Method, StatusCode, body::Incoming, header, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Serialize;
use tokio::{
    sync::{Mutex, Semaphore},
    time::timeout,
};

use super::{Overview, metrics, service::Service};
use crate::{
    config::{HttpConfig, PortId},
    control::api::{HostView, LinkView, PortView, Refusal, Request, Response},
};
use guard::Guard;

/// After a failed accept, which means that we are out of file descriptors for now.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_CONNECTIONS: usize = 128;
const HEADER_DEADLINE: Duration = Duration::from_secs(10);
const CONNECTION_LIFETIME: Duration = Duration::from_secs(60);
const LONG_POLL: Duration = Duration::from_secs(20);
/// A snapshot reads counters from every switch, so viewers share one this fresh.
const SNAPSHOT_AGE: Duration = Duration::from_millis(500);
const FIRST_EVENTS: u64 = 200;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'";
const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/layout.js", SCRIPT, include_str!("page/layout.js")),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/details.js", SCRIPT, include_str!("page/details.js")),
];

type Reply = hyper::Response<String>;

/// Opens the socket that the configuration asks for.
pub fn listen(config: &HttpConfig) -> Result<TcpListener> {
    let usual = HttpConfig::DEFAULT_LISTEN;
    match config.listen {
        Some(address) => TcpListener::bind(address),
        None => TcpListener::bind(usual).or_else(|_| TcpListener::bind((usual.ip(), 0))),
    }
    .with_context(|| format!("cannot listen on {} (http.listen)", config.listen.unwrap_or(usual)))
}

#[derive(Serialize)]
pub struct Snapshot {
    #[serde(rename = "status")]
    pub overview: Overview,
    pub ports: Vec<PortView>,
    pub links: Vec<LinkView>,
    pub hosts: Vec<HostView>,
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

    pub async fn serve(self, service: Arc<Service>) {
        let site = Arc::new(Site { service, guard: self.guard, snapshot: Mutex::default() });
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let site = site.clone();
            tokio::spawn(async move {
                let answer = |request| async { Ok::<_, Infallible>(site.answer(request).await) };
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEADER_DEADLINE)
                    .serve_connection(TokioIo::new(stream), service_fn(answer));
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

struct Site {
    service: Arc<Service>,
    guard: Guard,
    snapshot: Mutex<Option<(Instant, Arc<Snapshot>)>>,
}

impl Site {
    async fn answer(&self, request: hyper::Request<Incoming>) -> Reply {
        let (path, headers) = (request.uri().path(), request.headers());
        if !self.guard.knows_host(headers) {
            return failure(StatusCode::FORBIDDEN, "this Host is not in http.names");
        }
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let refusal = failure(StatusCode::METHOD_NOT_ALLOWED, "this server only reads");
            return with(refusal, header::ALLOW, "GET, HEAD");
        }
        if let Some(&(_, kind, body)) = ASSETS.iter().find(|asset| asset.0 == path) {
            return reply(kind, body.into());
        }
        if path != "/healthz" && !self.guard.admits(headers) {
            let refusal = failure(StatusCode::UNAUTHORIZED, "send the token as a bearer token");
            return with(refusal, header::WWW_AUTHENTICATE, "Bearer");
        }
        let query = request.uri().query().unwrap_or_default();
        self.route(path, query)
            .await
            .unwrap_or_else(|error| failure(StatusCode::SERVICE_UNAVAILABLE, &format!("{error:#}")))
    }

    async fn route(&self, path: &str, query: &str) -> Result<Reply> {
        let parameter = |name: &str| {
            let mut pairs = form_urlencoded::parse(query.as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value)
        };
        match path {
            "/healthz" => match self.service.overview().await?.store_problem {
                Some(cause) => anyhow::bail!("the store cannot be written: {cause}"),
                None => Ok(reply(TEXT, "ok\n".into())),
            },
            "/metrics" => {
                let text = metrics::render(&*self.snapshot().await?, &self.service.counters)?;
                Ok(reply(prometheus_client::encoding::prometheus_text::CONTENT_TYPE, text))
            }
            "/api/state" => json(&*self.snapshot().await?),
            "/api/events" => match parameter("after").map(|id| id.parse()).transpose() {
                Ok(after) => self.events(after).await,
                Err(_) => Ok(failure(StatusCode::BAD_REQUEST, "`after` is an event's id")),
            },
            "/api/registers" => match parameter("port").unwrap_or_default().parse() {
                Ok(port) => self.registers(port).await,
                Err(error) => Ok(failure(StatusCode::BAD_REQUEST, &format!("{error}"))),
            },
            _ => Ok(failure(StatusCode::NOT_FOUND, "there is no such page")),
        }
    }

    /// The latest events, or those after the given one as soon as there are any.
    async fn events(&self, after: Option<u64>) -> Result<Reply> {
        let journal = &self.service.journal;
        if let Some(after) = after {
            let _ = timeout(LONG_POLL, journal.wait_after(after)).await;
        }
        let after = after.unwrap_or(journal.newest().saturating_sub(FIRST_EVENTS));
        json(&journal.events_after(after).await?)
    }

    async fn registers(&self, PortId { switch, number }: PortId) -> Result<Reply> {
        let request = Request::Registers { switch, name: None, port: Some(number) };
        match self.service.request(request).await? {
            Response::Registers(registers) => json(&registers),
            _ => anyhow::bail!("the controller answered another question"),
        }
    }

    async fn snapshot(&self) -> Result<Arc<Snapshot>, Refusal> {
        let mut cached = self.snapshot.lock().await;
        if let Some((_, fresh)) = cached.as_ref().filter(|(at, _)| at.elapsed() < SNAPSHOT_AGE) {
            return Ok(fresh.clone());
        }
        let ask = |request| self.service.request(request);
        // The ports may wait for a switch, so the rest is asked for afterwards, to be as new.
        let ports = ask(Request::Ports).await?;
        let (overview, links, hosts) =
            tokio::try_join!(self.service.overview(), ask(Request::Links), ask(Request::Hosts))?;
        let (Response::Ports(ports), Response::Links(links), Response::Hosts(hosts)) =
            (ports, links, hosts)
        else {
            return Err(Refusal::new("the controller answered another question"));
        };
        let snapshot = Arc::new(Snapshot { overview, ports, links, hosts });
        *cached = Some((Instant::now(), snapshot.clone()));
        Ok(snapshot)
    }
}

fn with(mut reply: Reply, name: header::HeaderName, value: &'static str) -> Reply {
    reply.headers_mut().insert(name, header::HeaderValue::from_static(value));
    reply
}

fn reply(kind: &'static str, body: String) -> Reply {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    headers.into_iter().fold(Reply::new(body), |reply, (name, value)| with(reply, name, value))
}

fn json(value: &impl Serialize) -> Result<Reply> {
    Ok(reply("application/json", serde_json::to_string(value)?))
}

fn failure(status: StatusCode, message: &str) -> Reply {
    let mut reply = reply(TEXT, format!("{message}\n"));
    *reply.status_mut() = status;
    reply
}
