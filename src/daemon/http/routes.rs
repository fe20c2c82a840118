//! What each path answers.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use axum::{
    Router,
    extract::{RawQuery, Request as HttpRequest, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response as Reply},
    routing::get,
};
use serde::Serialize;
use tokio::{runtime::Handle, sync::Mutex, time::timeout};

use super::guard::Guard;
use crate::{
    config::PortId,
    control::{
        api::{Refusal, Request, Response, Severity},
        ask::{Answer, Ask, Asks, wrong_answer},
        detail,
    },
    daemon::{Overview, journal::Journal, metrics, service::Service},
    why::{self, Subject},
};

const LONG_POLL: Duration = Duration::from_secs(20);
/// A snapshot reads counters from every switch, so viewers share one this fresh.
const SNAPSHOT_AGE: Duration = Duration::from_millis(500);
const HOUR: Duration = Duration::from_secs(3600);
const FIRST_EVENTS: u64 = 200;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/layout.js", SCRIPT, include_str!("page/layout.js")),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/panel.js", SCRIPT, include_str!("page/panel.js")),
    ("/why.js", SCRIPT, include_str!("page/why.js")),
    ("/details.js", SCRIPT, include_str!("page/details.js")),
];

#[derive(Serialize)]
pub struct Snapshot {
    #[serde(rename = "status")]
    pub overview: Overview,
    #[serde(flatten)]
    pub network: detail::Snapshot,
    /// In the last hour.
    pub alerts: usize,
}

struct Site {
    service: Arc<Service>,
    guard: Guard,
    snapshot: Mutex<Option<(Instant, Arc<Snapshot>)>>,
    alerts: Mutex<Alerts>,
    /// Held while an explanation is worked out, since each copies a switch or several.
    explaining: Arc<Mutex<()>>,
}

/// The times of the alerts among the events up to `seen`.
#[derive(Default)]
struct Alerts {
    seen: u64,
    times: Vec<SystemTime>,
}

impl Alerts {
    fn since(&mut self, journal: &Journal, time: SystemTime) -> usize {
        while let events @ [.., last] = &*journal.recent_after(self.seen) {
            let alerts = events.iter().filter(|logged| logged.event.severity == Severity::Alert);
            self.times.extend(alerts.map(|logged| logged.event.time));
            self.seen = last.id;
        }
        self.times.retain(|&raised| raised >= time);
        self.times.len()
    }
}

type Shared = State<Arc<Site>>;
type Answered = Result<Reply, Failure>;

struct Failure(StatusCode, String);

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("{:#}", error.into()))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Reply {
        (self.0, self.1 + "\n").into_response()
    }
}

fn bad_request(message: impl ToString) -> Failure {
    Failure(StatusCode::BAD_REQUEST, message.to_string())
}

pub fn router(service: Arc<Service>, guard: Guard) -> Router {
    let site = Arc::new(Site {
        service,
        guard,
        snapshot: Mutex::default(),
        alerts: Mutex::default(),
        explaining: Arc::default(),
    });
    let guarded = Router::new()
        .route("/metrics", get(render_metrics))
        .route("/api/state", get(async |State(site): Shared| json(&*site.snapshot().await?)))
        .route("/api/events", get(events))
        .route("/api/registers", get(registers))
        .route("/api/why", get(explain))
        .fallback(async || Failure(StatusCode::NOT_FOUND, "there is no such page".into()))
        .layer(middleware::from_fn_with_state(site.clone(), require_token));
    let with_asset = |router: Router<_>, &(path, kind, body): &(_, &'static str, &'static str)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], body)))
    };
    (ASSETS.iter().fold(guarded, with_asset))
        .route("/healthz", get(health))
        .layer(middleware::from_fn_with_state(site.clone(), screen))
        .with_state(site)
}

/// Refuses other sites' names and anything but reading, and gives every reply its policy.
async fn screen(State(site): Shared, request: HttpRequest, next: Next) -> Reply {
    let mut reply = if !site.guard.knows_host(request.headers()) {
        Failure(StatusCode::FORBIDDEN, "this Host is not in http.names".into()).into_response()
    } else if ![Method::GET, Method::HEAD].contains(request.method()) {
        let refusal = Failure(StatusCode::METHOD_NOT_ALLOWED, "this server only reads".into());
        ([(header::ALLOW, "GET, HEAD")], refusal).into_response()
    } else {
        next.run(request).await
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    reply
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

async fn require_token(State(site): Shared, request: HttpRequest, next: Next) -> Reply {
    if site.guard.admits(request.headers()) {
        return next.run(request).await;
    }
    let refusal = Failure(StatusCode::UNAUTHORIZED, "send the token as a bearer token".into());
    ([(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
}

fn parameter(RawQuery(query): &RawQuery, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_ref()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

fn json(value: &impl Serialize) -> Answered {
    Ok(([(header::CONTENT_TYPE, "application/json")], serde_json::to_string(value)?)
        .into_response())
}

async fn health(State(site): Shared) -> Answered {
    match site.service.overview().await?.store_problem {
        Some(cause) => Err(anyhow::anyhow!("the store cannot be written: {cause}").into()),
        None => Ok("ok\n".into_response()),
    }
}

async fn render_metrics(State(site): Shared) -> Answered {
    let text = metrics::render(&*site.snapshot().await?, &site.service.counters)?;
    let kind = prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
    Ok(([(header::CONTENT_TYPE, kind)], text).into_response())
}

/// The latest events, or those after the given one as soon as there are any.
async fn events(State(site): Shared, query: RawQuery) -> Answered {
    let after = parameter(&query, "after").map(|id| id.parse()).transpose();
    let after = after.map_err(|_| bad_request("`after` is an event's id"))?;
    let journal = &site.service.journal;
    if let Some(after) = after {
        let _ = timeout(LONG_POLL, journal.wait_after(after)).await;
    }
    json(
        &journal
            .events_after(after.unwrap_or(journal.newest().saturating_sub(FIRST_EVENTS)))
            .await?,
    )
}

async fn registers(State(site): Shared, query: RawQuery) -> Answered {
    let PortId { switch, number } =
        parameter(&query, "port").unwrap_or_default().parse().map_err(bad_request)?;
    match site
        .service
        .request(Request::Registers { switch, name: None, port: Some(number) })
        .await?
    {
        Response::Registers(registers) => json(&registers),
        _ => Err(wrong_answer().into()),
    }
}

async fn explain(State(site): Shared, query: RawQuery) -> Answered {
    let [about, to] =
        ["about", "to"].map(|name| parameter(&query, name).map(|it| Subject::named(&it)));
    let about = about.ok_or_else(|| bad_request("`about` is a host, an address or a port"))?;
    let turn = site.explaining.clone().lock_owned().await;
    let mut controller = Blocking(site.service.clone(), Handle::current());
    let explained = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        why::explain(&mut controller, &about, to.as_ref())
    });
    match explained.await? {
        Err(error) if error.is::<Refusal>() => Err(bad_request(error)),
        explanation => json(&explanation?),
    }
}

/// The service, for a thread that may block.
struct Blocking(Arc<Service>, Handle);

impl Asks for Blocking {
    fn ask(&mut self, ask: Ask) -> anyhow::Result<Answer> {
        Ok(self.1.block_on(self.0.ask(ask))?)
    }
}

impl Site {
    async fn snapshot(&self) -> anyhow::Result<Arc<Snapshot>> {
        let mut cached = self.snapshot.lock().await;
        if let Some((_, fresh)) = cached.as_ref().filter(|(at, _)| at.elapsed() < SNAPSHOT_AGE) {
            return Ok(fresh.clone());
        }
        // This may wait for a switch, so the overview is asked for afterwards, to be as new.
        let Answer::Snapshot(network) =
            self.service.ask(Ask::Snapshot { counters_of: None }).await?
        else {
            return Err(wrong_answer());
        };
        let alerts = self.alerts.lock().await.since(&self.service.journal, network.time - HOUR);
        let snapshot =
            Arc::new(Snapshot { overview: self.service.overview().await?, network, alerts });
        *cached = Some((Instant::now(), snapshot.clone()));
        Ok(snapshot)
    }
}
