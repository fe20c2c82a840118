//! A blocking client of the management API.

use std::{
    io::ErrorKind,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow};
use tonic::{
    Code, Status,
    transport::{Channel, Endpoint},
};

use super::{
    HELP,
    convert::{Reply, Wire},
    pb::{self, management_client::ManagementClient},
    requests,
};
use crate::{
    control::{
        api::{HostView, LinkView, PortView, Refusal, Request, Response},
        ask::{Answer, Ask, Asks, wrong_answer},
        detail::Snapshot,
    },
    daemon::{Logged, LoggedDetail, Overview, dir::SocketAddress},
};

/// Longer than the controller's own deadlines, whose errors say more.
const DEADLINE: Duration = Duration::from_secs(45);

#[derive(Debug, thiserror::Error)]
#[error("the running controller is older than this command\n  help: restart it from this binary")]
pub struct Outdated;

type Stub = ManagementClient<Channel>;

/// Each call makes its own connection, so a client outlives a restart of the controller.
/// It starts no thread. A refused call gives an error that downcasts to [`Refusal`].
#[derive(Debug, Clone)]
pub struct Client {
    dir: PathBuf,
}

macro_rules! implement {
    ($($variant:ident { $($field:ident),* } => $method:ident($message:ident) -> $reply:ident;)+) => {
        async fn send(mut stub: Stub, request: Request) -> Result<Response> {
            match request {
                $(Request::$variant { $($field),* } => {
                    let message = pb::$message { $($field: Wire::pack($field)),* };
                    stub.$method(message).await.map_err(explain)?.into_inner().into_response()
                })+
            }
        }
    };
}

requests!(implement);

macro_rules! list {
    ($method:ident, $variant:ident, $view:ty) => {
        pub fn $method(&self) -> Result<Vec<$view>> {
            match self.request(Request::$variant)? {
                Response::$variant(views) => Ok(views),
                _ => Err(wrong_answer()),
            }
        }
    };
}

impl Client {
    /// Fails unless a controller runs in the state directory `dir`.
    pub fn connect(dir: &Path) -> Result<Self> {
        let client = Self { dir: dir.into() };
        client.address()?;
        Ok(client)
    }

    pub fn request(&self, request: Request) -> Result<Response> {
        self.call(DEADLINE, async |stub| send(stub, request).await)
    }

    list!(ports, Ports, PortView);
    list!(links, Links, LinkView);
    list!(hosts, Hosts, HostView);

    pub fn overview(&self) -> Result<Overview> {
        self.call(DEADLINE, async |mut stub| {
            let reply = stub.get_overview(pb::GetOverviewRequest {}).await.map_err(explain)?;
            Wire::unpack(reply.into_inner())
        })
    }

    /// Makes the controller read its configuration again, and returns the warnings.
    pub fn reload(&self) -> Result<Vec<String>> {
        self.call(DEADLINE, async |mut stub| {
            Ok(stub.reload(pb::ReloadRequest {}).await.map_err(explain)?.into_inner().warnings)
        })
    }

    /// The events numbered above `after`, or only the `last` of them.
    pub fn events(&self, after: u64, last: Option<u32>) -> Result<Vec<Logged>> {
        let mut events = Vec::new();
        self.stream(pb::ListEventsRequest { after, last, follow: false }, |logged| {
            events.push(logged.into());
            Ok(())
        })?;
        Ok(events)
    }

    /// Gives `take` past events and then new ones, until it fails or the controller stops.
    pub fn follow(
        &self,
        last: Option<u32>,
        mut take: impl FnMut(Logged) -> Result<()>,
    ) -> Result<()> {
        self.event_details(last, true, |logged| take(logged.into()))
    }

    /// Gives `take` past events in full, and with `follow` new ones too.
    pub(crate) fn event_details(
        &self,
        last: Option<u32>,
        follow: bool,
        take: impl FnMut(LoggedDetail) -> Result<()>,
    ) -> Result<()> {
        self.stream(pb::ListEventsRequest { after: 0, last, follow }, take)
    }

    /// What a controller that lacks [`Ask::Snapshot`] can tell.
    fn plain_snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot {
            time: SystemTime::now(),
            ports: self.ports()?.into_iter().map(Into::into).collect(),
            links: self.links()?.into_iter().map(Into::into).collect(),
            hosts: self.hosts()?.into_iter().map(Into::into).collect(),
        })
    }

    fn stream(
        &self,
        request: pb::ListEventsRequest,
        mut take: impl FnMut(LoggedDetail) -> Result<()>,
    ) -> Result<()> {
        self.call(if request.follow { Duration::MAX } else { DEADLINE }, async |mut stub| {
            let mut batches = stub.list_events(request).await.map_err(explain)?.into_inner();
            while let Some(batch) = batches.message().await.map_err(explain)? {
                batch.items.into_iter().try_for_each(|item| take(Wire::unpack(item)?))?;
            }
            Ok(())
        })
    }

    /// Tries the socket, because tonic's errors would hide why it cannot be reached.
    fn address(&self) -> Result<SocketAddress> {
        let dir = self.dir.display();
        let attempt = SocketAddress::new(&self.dir)
            .and_then(|address| UnixStream::connect(&address.path).map(|_| address));
        attempt.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no controller runs in {dir}\n  help: start one with `secap run -c FILE` or \
                 `secap testbed up`, or name its directory with --dir"
            ),
            ErrorKind::PermissionDenied => anyhow!(
                "the controller in {dir} belongs to another user\n  help: run this as that user"
            ),
            _ => anyhow!("cannot reach the controller in {dir}: {error}"),
        })
    }

    fn call<T>(&self, deadline: Duration, call: impl AsyncFnOnce(Stub) -> Result<T>) -> Result<T> {
        let address = self.address()?;
        let exchange = async {
            let endpoint = Endpoint::from_shared(format!("unix://{}", address.path))?;
            let channel = endpoint.connect().await.context("cannot reach the controller")?;
            call(Stub::new(channel).max_decoding_message_size(usize::MAX)).await
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime
            .block_on(async { tokio::time::timeout(deadline, exchange).await })
            .map_err(|_| anyhow!("the controller did not answer within {} s", deadline.as_secs()))?
    }
}

impl Asks for Client {
    fn ask(&mut self, ask: Ask) -> Result<Answer> {
        if let Ask::Request(request) = ask {
            return self.request(request).map(Answer::Response);
        }
        let text = serde_json::to_string(&ask)?;
        let answer = self.call(DEADLINE, async |mut stub| {
            let reply = stub.ask(pb::Json { text }).await.map_err(explain)?.into_inner();
            serde_json::from_str(&reply.text).context("cannot read the controller's answer")
        });
        match (answer, ask) {
            (Err(error), Ask::Snapshot { .. }) if error.is::<Outdated>() => {
                self.plain_snapshot().map(Answer::Snapshot)
            }
            (answer, _) => answer,
        }
    }
}

fn explain(status: Status) -> anyhow::Error {
    match status.code() {
        Code::FailedPrecondition | Code::InvalidArgument => {
            let help = status.metadata().get_bin(HELP).and_then(|help| help.to_bytes().ok());
            let help = help.map(|help| String::from_utf8_lossy(&help).into_owned());
            Refusal { message: status.message().into(), help }.into()
        }
        Code::Unimplemented => Outdated.into(),
        _ if std::error::Error::source(&status).is_some() => {
            anyhow!("the controller closed the connection")
        }
        _ => anyhow!("the controller failed: {}", status.message()),
    }
}
