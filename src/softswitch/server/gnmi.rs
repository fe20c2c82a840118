//! The gNMI service: each port's number and link state, at the paths where Stratum has them.

use std::{
    sync::{Arc, atomic::Ordering},
    time::SystemTime,
};

use serde_json::json;
use tokio::sync::{broadcast::error::RecvError, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Port, Switch};
use crate::{
    p4rt::{
        gnmi::{
            CapabilityRequest, CapabilityResponse, Encoding, GetRequest, ModelData, Path, PathElem,
            SubscribeRequest, SubscriptionMode, subscribe_request, subscription_list::Mode,
        },
        interface_path,
    },
    softswitch::served::{
        GetResponse, Notification, SubscribeResponse, TypedValue, Update, g_n_m_i_server::gNMI,
        subscribe_response, typed_value::Value,
    },
};

const ENCODINGS: [Encoding; 3] = [Encoding::Json, Encoding::Proto, Encoding::JsonIetf];
const OPER_STATUS: &str = "oper-status";
const LEAVES: [&str; 4] = ["name", "id", "ifindex", OPER_STATUS];

/// A port's index, and one of [`LEAVES`].
type Leaf = (usize, &'static str);
type Sender = mpsc::Sender<Result<SubscribeResponse, Status>>;

pub struct Service(pub Arc<Switch>);

#[tonic::async_trait]
impl gNMI for Service {
    type SubscribeStream = ReceiverStream<Result<SubscribeResponse, Status>>;

    async fn capabilities(
        &self,
        _: Request<CapabilityRequest>,
    ) -> Result<Response<CapabilityResponse>, Status> {
        let model = ModelData { name: "openconfig-interfaces".into(), ..Default::default() };
        Ok(Response::new(CapabilityResponse {
            supported_models: vec![model],
            supported_encodings: ENCODINGS.map(Into::into).into(),
            g_nmi_version: "0.7.0".into(),
        }))
    }

    async fn get(&self, request: Request<GetRequest>) -> Result<Response<GetResponse>, Status> {
        let request = request.into_inner();
        let form = Form::new(&request.prefix, request.encoding)?;
        let leaves = self.0.leaves(&request.prefix, request.path.iter())?;
        let notification = leaves.into_iter().map(|leaf| self.0.current(leaf, &form)).collect();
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
        let mut form = Form::new(&list.prefix, list.encoding)?;
        // On the wire, JSON is the same as naming no encoding. finsy names none when it subscribes,
        // and understands only the plain values that Stratum sends.
        if form.encoding == Encoding::Json {
            form.encoding = Encoding::Proto;
        }
        let leaves = self.leaves(&list.prefix, list.subscription.iter().flat_map(|it| &it.path))?;

        // Before the current values, so that no change falls between the two.
        let mut changes = self.link_changes.subscribe();
        self.synchronise(if list.updates_only { &[] } else { &leaves }, &form, sender).await;
        match list.mode() {
            Mode::Once => {}
            Mode::Poll => {
                while requests.message().await?.is_some() {
                    self.synchronise(&leaves, &form, sender).await;
                }
            }
            Mode::Stream => loop {
                match changes.recv().await {
                    Ok((port, up)) if leaves.contains(&(port, OPER_STATUS)) => {
                        send(sender, form.notification(&self.ports[port], OPER_STATUS, up)).await;
                    }
                    Ok(_) => {}
                    Err(RecvError::Lagged(_)) => {
                        changes = changes.resubscribe();
                        self.synchronise(&leaves, &form, sender).await;
                    }
                    Err(RecvError::Closed) => break,
                }
            },
        }
        Ok(())
    }

    async fn synchronise(&self, leaves: &[Leaf], form: &Form, sender: &Sender) {
        for &leaf in leaves {
            send(sender, self.current(leaf, form)).await;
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

    fn current(&self, (port, leaf): Leaf, form: &Form) -> Notification {
        form.notification(&self.ports[port], leaf, self.ports[port].up.load(Ordering::SeqCst))
    }
}

fn covers(pattern: &[&PathElem], leaf: &str) -> bool {
    let path = interface_path("*", leaf).elem;
    let fits =
        |(wanted, elem): (&&PathElem, &PathElem)| wanted.name == "*" || wanted.name == elem.name;
    pattern.len() <= path.len() && pattern.iter().zip(&path).all(fits)
}

/// How a client asked to be answered.
struct Form {
    encoding: Encoding,
    /// Has the request's `target`, which the specification has every notification repeat.
    prefix: Option<Path>,
}

impl Form {
    fn new(prefix: &Option<Path>, encoding: i32) -> Result<Self, Status> {
        let encoding = ENCODINGS.into_iter().find(|&known| known as i32 == encoding);
        let encoding = encoding.ok_or_else(|| {
            let known = ENCODINGS.map(|known| known.as_str_name()).join(", ");
            Status::unimplemented(format!("the encoding is not supported; use one of {known}"))
        })?;
        let target = prefix.as_ref().map(|it| it.target.clone()).filter(|it| !it.is_empty());
        Ok(Self { encoding, prefix: target.map(|target| Path { target, ..Default::default() }) })
    }

    fn notification(&self, port: &Port, leaf: &str, up: bool) -> Notification {
        let text = match leaf {
            "name" => Some(port.interface.as_str()),
            OPER_STATUS => Some(if up { "UP" } else { "DOWN" }),
            _ => None,
        };
        // The numbers are of 32 bits, which both kinds of JSON write without quotes.
        let json = || text.map_or(json!(port.number), |text| json!(text)).to_string().into_bytes();
        let value = match (self.encoding, text) {
            (Encoding::Json, _) => Value::JsonVal(json()),
            (Encoding::JsonIetf, _) => Value::JsonIetfVal(json()),
            (_, Some(text)) => Value::StringVal(text.into()),
            (_, None) => Value::UintVal(port.number.into()),
        };
        let path = Some(interface_path(&port.interface, leaf));
        Notification {
            timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64,
            prefix: self.prefix.clone(),
            update: vec![Update { path, val: Some(TypedValue { value: Some(value) }) }],
        }
    }
}

async fn send(sender: &Sender, notification: Notification) {
    let response = Some(subscribe_response::Response::Update(notification));
    let _ = sender.send(Ok(SubscribeResponse { response })).await;
}
