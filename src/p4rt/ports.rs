//! Port numbers and link state, from gNMI.

use std::collections::{BTreeMap, VecDeque};

use futures_util::{StreamExt, stream};
use tonic::{Code, Status, Streaming};

use super::{
    Client, Error, ErrorKind,
    client::{CALL_DEADLINE, call},
    gnmi::{
        Encoding, GetRequest, Notification, Path, PathElem, SubscribeRequest, SubscribeResponse,
        Subscription, SubscriptionList, SubscriptionMode, g_nmi_client::GNmiClient,
        subscribe_request::Request, subscribe_response::Response, typed_value::Value,
    },
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortStatus {
    /// The port's number in P4Runtime.
    pub port: u32,
    pub name: String,
    pub up: bool,
}

/// A subscription to the state of every port that the switch had when it began.
#[derive(Debug)]
pub struct PortWatch {
    /// `None` if the switch has no ports.
    incoming: Option<Streaming<SubscribeResponse>>,
    numbers: BTreeMap<String, u32>,
    known: BTreeMap<u32, PortStatus>,
    unreported: VecDeque<PortStatus>,
}

/// `/interfaces/interface[name=NAME]/state/LEAF`.
pub fn interface_path(name: &str, leaf: &str) -> Path {
    let mut elem = ["interfaces", "interface", "state", leaf]
        .map(|name| PathElem { name: name.to_owned(), ..Default::default() });
    elem[1].key.insert("name".to_owned(), name.to_owned());
    Path { elem: elem.into(), ..Default::default() }
}

impl Client {
    /// Watches the ports. `None` if the switch has no gNMI.
    pub async fn ports(&self) -> Result<Option<PortWatch>, Error> {
        call("a request for its ports", CALL_DEADLINE, async {
            match self.subscribe().await {
                Err(status) if status.code() == Code::Unimplemented => Ok(None),
                watch => watch.map(Some),
            }
        })
        .await
    }

    /// Stratum takes a wildcard for `ifindex` but not for `oper-status`, hence two steps.
    async fn subscribe(&self) -> Result<PortWatch, Status> {
        let mut stub = GNmiClient::new(self.channel.clone());
        let encoding = Encoding::Proto.into();
        let request =
            GetRequest { prefix: None, path: vec![interface_path("*", "ifindex")], encoding };
        let notifications = match stub.get(request).await {
            Err(status) if has_no_chassis(&status) => Vec::new(),
            response => response?.into_inner().notification,
        };
        let numbers: BTreeMap<_, _> = notifications
            .iter()
            .flat_map(|notification| leaves(notification, "ifindex"))
            .filter_map(|(name, value)| match *value {
                Value::UintVal(port) => Some((name.to_owned(), port.try_into().ok()?)),
                Value::IntVal(port) => Some((name.to_owned(), port.try_into().ok()?)),
                _ => None,
            })
            .collect();

        let subscription = numbers.keys().map(|name| Subscription {
            path: Some(interface_path(name, "oper-status")),
            mode: SubscriptionMode::OnChange.into(),
        });
        let list = SubscriptionList {
            subscription: subscription.collect(),
            encoding,
            ..Default::default()
        };
        let mut watch =
            PortWatch { incoming: None, numbers, known: BTreeMap::new(), unreported: [].into() };
        // Stratum never answers an empty subscription.
        if watch.numbers.is_empty() {
            return Ok(watch);
        }

        // Stratum also unsubscribes a client that closes its side.
        let request = SubscribeRequest { request: Some(Request::Subscribe(list)) };
        let requests = stream::iter([request]).chain(stream::pending());
        let mut incoming = stub.subscribe(requests).await?.into_inner();
        loop {
            match receive(&mut incoming).await? {
                Some(notification) => watch.note(&notification),
                None => return Ok(PortWatch { incoming: Some(incoming), ..watch }),
            }
        }
    }
}

impl PortWatch {
    /// The latest state of every port, in order.
    pub fn current(&self) -> Vec<PortStatus> {
        self.known.values().cloned().collect()
    }

    /// Every port once, and then each change. An error ends the watch. Cancel-safe.
    pub async fn next(&mut self) -> Result<PortStatus, Error> {
        loop {
            if let Some(status) = self.unreported.pop_front() {
                return Ok(status);
            }
            let Some(incoming) = &mut self.incoming else { return std::future::pending().await };
            let notification = receive(incoming).await.map_err(|status| {
                let message = format!("stopped reporting its ports: {}", status.message());
                Error::new(ErrorKind::Unreachable, message)
            })?;
            if let Some(notification) = notification {
                self.note(&notification);
            }
        }
    }

    fn note(&mut self, notification: &Notification) {
        for (name, value) in leaves(notification, "oper-status") {
            let (Some(&port), Value::StringVal(state)) = (self.numbers.get(name), value) else {
                continue;
            };
            let status = PortStatus { port, name: name.to_owned(), up: state == "UP" };
            if self.known.insert(port, status.clone()).as_ref() != Some(&status) {
                self.unreported.push_back(status);
            }
        }
    }
}

/// Stratum's answer when it runs without a chassis configuration, and so without ports.
fn has_no_chassis(status: &Status) -> bool {
    status.code() == Code::FailedPrecondition && status.message().contains("chassis config")
}

/// The next notification, or `None` at the mark that ends the initial values.
async fn receive(
    incoming: &mut Streaming<SubscribeResponse>,
) -> Result<Option<Notification>, Status> {
    loop {
        let message = incoming.message().await?;
        match message.ok_or_else(|| Status::unavailable("the stream closed"))?.response {
            Some(Response::Update(notification)) => return Ok(Some(notification)),
            Some(Response::SyncResponse(_)) => return Ok(None),
            Some(Response::Error(error)) => return Err(Status::invalid_argument(error.message)),
            None => {}
        }
    }
}

/// The interface name and value of each update to `leaf`.
fn leaves<'a>(
    notification: &'a Notification,
    leaf: &'a str,
) -> impl Iterator<Item = (&'a str, &'a Value)> {
    notification.update.iter().filter_map(move |update| {
        let path = || notification.prefix.iter().chain(&update.path).flat_map(|path| &path.elem);
        let name = path().find(|elem| elem.name == "interface")?.key.get("name")?;
        let value = update.val.as_ref()?.value.as_ref()?;
        (path().next_back()?.name == leaf).then_some((name.as_str(), value))
    })
}
