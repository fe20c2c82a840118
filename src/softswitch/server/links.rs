//! Follows the ports' interfaces, by name, as they come and go and their links rise and fall.

use std::sync::{Arc, atomic::Ordering};

use anyhow::{Context, Result, bail};
use futures_util::{
    FutureExt, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use rtnetlink::{
    Error, Handle, LinkGetRequest, MulticastGroup,
    packet_core::NetlinkPayload,
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        link::{LinkAttribute, LinkFlags, LinkMessage},
    },
};

use super::Switch;

type Events = BoxStream<'static, NetlinkPayload<RouteNetlinkMessage>>;

/// Its socket closes when it is dropped.
fn subscribe() -> Result<Events> {
    let (connection, _, events) = rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?;
    let connection = connection.into_stream().filter_map(|()| async { None });
    Ok(stream::select(connection, events.map(|(message, _)| message.payload)).boxed())
}

pub struct Links {
    switch: Arc<Switch>,
    netlink: Handle,
    events: Events,
    /// The kernel's index for each port's interface, while that exists.
    attached: Vec<Option<u32>>,
}

impl Links {
    /// Attaches the ports whose interfaces exist.
    pub async fn new(switch: Arc<Switch>) -> Result<Self> {
        let events = subscribe()?;
        // Among many interfaces, news can overrun its socket. An answer must not be lost with it.
        let (connection, netlink, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        let mut links = Self { attached: vec![None; switch.ports.len()], switch, netlink, events };
        links.survey().await?;
        Ok(links)
    }

    pub async fn follow(mut self) -> Result<()> {
        while let Some(event) = self.events.next().await {
            match event {
                NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewLink(link)) => {
                    self.note(&link, true);
                }
                NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link)) => {
                    self.note(&link, false);
                }
                NetlinkPayload::Overrun(_) => {
                    // What is still queued is older than the survey, and must not overrule it.
                    self.events = subscribe()?;
                    self.survey().await?;
                }
                _ => {}
            }
        }
        bail!("netlink stopped reporting link changes")
    }

    /// Asks after our own interfaces only, since the machine may have thousands.
    async fn survey(&mut self) -> Result<()> {
        for port in 0..self.attached.len() {
            let name = self.switch.ports[port].interface.clone();
            let mut link = Self::find(self.netlink.link().get().match_name(name)).await?;
            if let (None, Some(index)) = (&link, self.attached[port]) {
                link = Self::find(self.netlink.link().get().match_index(index)).await?;
            }
            match link {
                Some(link) => self.note(&link, true),
                None => self.update(port, None, false),
            }
        }
        Ok(())
    }

    async fn find(request: LinkGetRequest) -> Result<Option<LinkMessage>> {
        match request.execute().try_next().await {
            Err(Error::NetlinkError(error)) if error.raw_code() == -libc::ENODEV => Ok(None),
            found => found.context("cannot ask after an interface"),
        }
    }

    fn note(&mut self, link: &LinkMessage, exists: bool) {
        // A bridge reports on its members in messages of its own family.
        if link.header.interface_family != AddressFamily::Unspec {
            return;
        }
        let name = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::IfName(name) => Some(name),
            _ => None,
        });
        let index = Some(link.header.index);
        let up = link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
        for port in 0..self.attached.len() {
            let named = name == Some(&self.switch.ports[port].interface);
            // An interface that is renamed stays on its port.
            match (exists, self.attached[port] == index) {
                (true, ours) if ours || named => self.update(port, index, up),
                (false, true) => self.update(port, None, false),
                _ => {}
            }
        }
    }

    fn update(&mut self, position: usize, mut index: Option<u32>, up: bool) {
        let port = &self.switch.ports[position];
        if let Some(new) = index.filter(|_| index != self.attached[position])
            && let Err(error) = port.socket.attach(new)
        {
            tracing::warn!("cannot attach port {} to {}: {error}", port.number, port.interface);
            index = None;
        }
        self.attached[position] = index;

        let up = up && index.is_some();
        if port.up.swap(up, Ordering::SeqCst) != up {
            let state = if up { "up" } else { "down" };
            tracing::info!("port {} ({}) is {state}", port.number, port.interface);
            let _ = self.switch.link_changes.send((position, up));
        }
    }
}
