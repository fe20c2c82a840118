//! The controller's end of the management API.

use std::{fs, io::ErrorKind, path::Path, sync::Arc};

use anyhow::{Context, Result};
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use nix::sys::stat::{Mode, fchmod};
use tokio::net::{UnixListener, UnixSocket};
use tonic::{Status, metadata::MetadataValue};

use super::{
    HELP,
    convert::{Reply, Wire},
    pb::{
        self,
        management_server::{Management, ManagementServer},
    },
    requests,
};
use crate::{
    control::api::{Refusal, Request},
    daemon::{dir::SocketAddress, http::ACCEPT_PAUSE, service::Service},
};

/// The caller holds the directory's lock, so a socket that is there is a dead controller's.
pub fn bind(dir: &Path) -> Result<UnixListener> {
    let attempt = || -> Result<UnixListener> {
        let address = SocketAddress::new(dir)?;
        match fs::remove_file(&address.path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        let socket = UnixSocket::new_stream()?;
        // Linux gives the file this mode as it creates it, so it is never open to others.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        socket.bind(&address.path)?;
        Ok(socket.listen(128)?)
    };
    attempt().with_context(|| format!("cannot create the socket in {}", dir.display()))
}

pub async fn serve(listener: UnixListener, service: Arc<Service>) -> Result<()> {
    let connections = stream::unfold(listener, |listener| async {
        loop {
            match listener.accept().await {
                Ok((connection, _)) => return Some((std::io::Result::Ok(connection), listener)),
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    });
    let api = ManagementServer::from_arc(service);
    Ok(tonic::transport::Server::builder().serve_with_incoming(api, connections).await?)
}

type Answer<T> = Result<tonic::Response<T>, Status>;

fn refused(refusal: Refusal) -> Status {
    let mut status = Status::failed_precondition(refusal.message);
    if let Some(help) = refusal.help {
        status.metadata_mut().insert_bin(HELP, MetadataValue::from_bytes(help.as_bytes()));
    }
    status
}

async fn answer<T: Reply>(service: &Service, request: Result<Request>) -> Answer<T> {
    let request = request.map_err(|error| Status::invalid_argument(format!("{error:#}")))?;
    let response = service.request(request).await.map_err(refused)?;
    let reply = T::from_response(response);
    Ok(reply.ok_or_else(|| Status::internal("the controller answered another question"))?.into())
}

fn events(
    service: &Service,
    request: pb::ListEventsRequest,
) -> BoxStream<'static, Result<pb::Events, Status>> {
    let journal = service.journal.clone();
    let newest = journal.newest();
    let skipped = request.last.map_or(0, |last| newest.saturating_sub(last.into()));
    let batches = stream::try_unfold(request.after.max(skipped), move |seen| {
        let journal = journal.clone();
        async move {
            if seen >= newest && !request.follow {
                return Ok(None);
            }
            journal.wait_after(seen).await;
            let events = journal.events_after(seen).await;
            let events = events.map_err(|error| Status::data_loss(format!("{error:#}")))?;
            let seen = events.last().map_or(newest.max(seen), |logged| logged.id);
            Ok(Some((pb::Events { items: events.pack() }, seen)))
        }
    });
    batches.boxed()
}

macro_rules! implement {
    ($($variant:ident { $($field:ident),* } => $method:ident($message:ident) -> $reply:ident;)+) => {
        #[tonic::async_trait]
        impl Management for Service {
            $(async fn $method(&self, call: tonic::Request<pb::$message>) -> Answer<pb::$reply> {
                let pb::$message { $($field),* } = call.into_inner();
                let unpack = move || Ok(Request::$variant {
                    $($field: Wire::unpack($field).context(stringify!($field))?),*
                });
                answer(self, unpack()).await
            })+

            async fn get_overview(
                &self,
                _: tonic::Request<pb::GetOverviewRequest>,
            ) -> Answer<pb::Overview> {
                Ok(tonic::Response::new(self.overview().await.map_err(refused)?.pack()))
            }

            async fn ask(&self, call: tonic::Request<pb::Json>) -> Answer<pb::Json> {
                let ask = serde_json::from_str(&call.into_inner().text)
                    .map_err(|error| Status::unimplemented(error.to_string()))?;
                let answer = Service::ask(self, ask).await.map_err(refused)?;
                let text = serde_json::to_string(&answer)
                    .map_err(|error| Status::internal(error.to_string()))?;
                Ok(pb::Json { text }.into())
            }

            type ListEventsStream = BoxStream<'static, Result<pb::Events, Status>>;

            async fn list_events(
                &self,
                call: tonic::Request<pb::ListEventsRequest>,
            ) -> Answer<Self::ListEventsStream> {
                Ok(events(self, call.into_inner()).into())
            }

            async fn reload(&self, _: tonic::Request<pb::ReloadRequest>) -> Answer<pb::Reloaded> {
                Ok(pb::Reloaded { warnings: Service::reload(self).await.map_err(refused)? }.into())
            }
        }
    };
}

requests!(implement);
