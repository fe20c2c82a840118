//! The gNMI service: each port's number and link state, at the paths where Stratum has them.

use std::{
    sync::{Arc, atomic::Ordering},
    time::SystemTime,
};

use tokio::sync::{broadcast::error::RecvError, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Port, Switch};
use crate::p4rt::{
    gnmi::{
        CapabilityRequest, CapabilityResponse, Encoding, GetRequest, GetResponse, ModelData,
        Notification, Path, PathElem, SubscribeRequest, SubscribeResponse, SubscriptionMode,
        TypedValue, Update, g_nmi_server::GNmi, subscribe_request, subscribe_response,
        subscription_list::Mode, typed_value::Value,
    },
    interface_path,
};

const OPER_STATUS: &str = "oper-status";
const LEAVES: [&str; 4] = ["name", "id", "ifindex", OPER_STATUS];

/// A port's index, and one of [`LEAVES`].
type Leaf = (usize, &'static str);
type Sender = mpsc::Sender<Result<SubscribeResponse, Status>>;

pub struct Service(pub Arc<Switch>);

#[tonic::async_trait]
impl GNmi for Service {
    type SubscribeStream = ReceiverStream<Result<SubscribeResponse, Status>>;

    async fn capabilities(
        &self,
        _: Request<CapabilityRequest>,
    ) -> Result<Response<CapabilityResponse>, Status> {
        let model = ModelData { name: "openconfig-interfaces".into(), ..Default::default() };
        Ok(Response::new(CapabilityResponse {
            supported_models: vec![model],
            supported_encodings: vec![Encoding::Proto.into()],
            g_nmi_version: "0.7.0".into(),
        }))
    }

    async fn get(&self, request: Request<GetRequest>) -> Result<Response<GetResponse>, Status> {
        let request = request.into_inner();
        let leaves = self.0.leaves(&request.prefix, request.path.iter())?;
        let notification = leaves.into_iter().map(|leaf| self.0.current(leaf)).collect();
        Ok(Response::new(GetResponse { notification }))
    }

    async fn subscribe(
        &self,
        request: Request<Streaming<SubscribeRequest>>,
    ) -> Result<Response<Self::SubscribeStream>, Status> {
        let (switch, (sender, responses)) = (self.0.clone(), mpsc::channel(64));
        tokio::spawn(async move {
            tokio::select! {
                result = switch.subscription(request.into_inner(), &sender) => {
                    if let Err(status) = result {
                        let _ = sender.send(Err(status)).await;
                    }
                }
                () = sender.closed() => {}
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}

impl Switch {
    async fn subscription(
        &self,
        mut requests: Streaming<SubscribeRequest>,
        sender: &Sender,
    ) -> Result<(), Status> {
        let first = requests.message().await?.and_then(|message| message.request);
        let Some(subscribe_request::Request::Subscribe(list)) = first else {
            return Err(Status::invalid_argument("the first message must be a subscription"));
        };
        let sampled = list.subscription.iter().any(|it| it.mode() == SubscriptionMode::Sample);
        if list.mode() == Mode::Stream && sampled {
            return Err(Status::unimplemented("sampling is not supported; use ON_CHANGE"));
        }
        let leaves = self.leaves(&list.prefix, list.subscription.iter().flat_map(|it| &it.path))?;

        // Before the current values, so that no change falls between the two.
        let mut changes = self.link_changes.subscribe();
        self.synchronise(if list.updates_only { &[] } else { &leaves }, sender).await;
        match list.mode() {
            Mode::Once => {}
            Mode::Poll => {
                while requests.message().await?.is_some() {
                    self.synchronise(&leaves, sender).await;
                }
            }
            Mode::Stream => loop {
                match changes.recv().await {
                    Ok((port, up)) if leaves.contains(&(port, OPER_STATUS)) => {
                        send(sender, notification(&self.ports[port], OPER_STATUS, up)).await;
                    }
                    Ok(_) => {}
                    Err(RecvError::Lagged(_)) => {
                        changes = changes.resubscribe();
                        self.synchronise(&leaves, sender).await;
                    }
                    Err(RecvError::Closed) => break,
                }
            },
        }
        Ok(())
    }

    async fn synchronise(&self, leaves: &[Leaf], sender: &Sender) {
        for &leaf in leaves {
            send(sender, self.current(leaf)).await;
        }
        let response = Some(subscribe_response::Response::SyncResponse(true));
        let _ = sender.send(Ok(SubscribeResponse { response })).await;
    }

    /// The leaves at or below any of the paths, each once.
    fn leaves<'a>(
        &self,
        prefix: &Option<Path>,
        paths: impl Iterator<Item = &'a Path>,
    ) -> Result<Vec<Leaf>, Status> {
        let mut found = Vec::new();
        for path in paths {
            let prefix = prefix.iter().flat_map(|prefix| &prefix.elem);
            let pattern: Vec<_> = prefix.chain(&path.elem).collect();
            let name = pattern.get(1).and_then(|elem| elem.key.get("name"));
            let name = name.filter(|&name| name != "*");
            let leaves: Vec<_> = LEAVES.into_iter().filter(|leaf| covers(&pattern, leaf)).collect();
            let ports: Vec<_> = (0..self.ports.len())
                .filter(|&port| name.is_none_or(|name| *name == self.ports[port].interface))
                .collect();
            if leaves.is_empty() || (ports.is_empty() && name.is_some()) {
                let known = LEAVES.join(", ");
                let message =
                    format!("only {known} of /interfaces/interface[name=PORT]/state exist");
                return Err(Status::not_found(message));
            }
            found.extend(
                ports.iter().flat_map(|&port| leaves.iter().map(move |&leaf| (port, leaf))),
            );
            found.sort_unstable();
            found.dedup();
        }
        Ok(found)
    }

    fn current(&self, (port, leaf): Leaf) -> Notification {
        notification(&self.ports[port], leaf, self.ports[port].up.load(Ordering::SeqCst))
    }
}

fn covers(pattern: &[&PathElem], leaf: &str) -> bool {
    let path = interface_path("*", leaf).elem;
    let fits =
        |(wanted, elem): (&&PathElem, &PathElem)| wanted.name == "*" || wanted.name == elem.name;
    pattern.len() <= path.len() && pattern.iter().zip(&path).all(fits)
}

fn notification(port: &Port, leaf: &str, up: bool) -> Notification {
    let value = match leaf {
        "name" => Value::StringVal(port.interface.clone()),
        OPER_STATUS => Value::StringVal(if up { "UP" } else { "DOWN" }.into()),
        _ => Value::UintVal(port.number.into()),
    };
    let path = Some(interface_path(&port.interface, leaf));
    Notification {
        timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64,
        update: vec![Update { path, val: Some(TypedValue { value: Some(value) }) }],
        ..Default::default()
    }
}

async fn send(sender: &Sender, notification: Notification) {
    let response = Some(subscribe_response::Response::Update(notification));
    let _ = sender.send(Ok(SubscribeResponse { response })).await;
}
