//! The UDP sockets to the RADIUS servers. The controller does the repeating and the failing over,
//! so a datagram that cannot be sent is simply lost.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use tokio::{
    net::{UdpSocket, lookup_host},
    sync::mpsc,
};

use crate::{control::Datagram, wire::radius::LONGEST};

/// As many as there are RADIUS IDs.
const QUEUE: usize = 256;
/// A socket that has been idle for this long is closed, so that its server's name is looked up anew.
const IDLE: Duration = Duration::from_secs(60);

pub struct Sockets {
    to_servers: BTreeMap<String, mpsc::Sender<Vec<u8>>>,
    replier: mpsc::Sender<Datagram>,
    replies: mpsc::Receiver<Datagram>,
}

impl Default for Sockets {
    fn default() -> Self {
        let (replier, replies) = mpsc::channel(QUEUE);
        Self { to_servers: BTreeMap::new(), replier, replies }
    }
}

impl Sockets {
    pub fn send(&mut self, Datagram { server, payload }: Datagram) {
        self.to_servers.retain(|_, queue| !queue.is_closed());
        let queue = self.to_servers.entry(server).or_insert_with_key(|server| {
            let (queue, requests) = mpsc::channel(QUEUE);
            let (server, replies) = (server.clone(), self.replier.clone());
            tokio::spawn(async move {
                if let Err(error) = converse(&server, requests, replies).await {
                    tracing::warn!("cannot reach the RADIUS server {server}: {error}");
                }
            });
            queue
        });
        let _lost = queue.try_send(payload);
    }

    pub async fn receive(&mut self) -> Option<Datagram> {
        self.replies.recv().await
    }
}

async fn converse(
    server: &str,
    mut requests: mpsc::Receiver<Vec<u8>>,
    replies: mpsc::Sender<Datagram>,
) -> io::Result<()> {
    let address = lookup_host(server).await?.next().ok_or(io::ErrorKind::NotFound)?;
    let own: SocketAddr = match address {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    };
    let socket = UdpSocket::bind(own).await?;
    // From now on the kernel drops what comes from anyone else.
    socket.connect(address).await?;
    let mut buffer = vec![0; LONGEST];
    loop {
        tokio::select! {
            request = requests.recv() => match request {
                Some(request) => _ = socket.send(&request).await?,
                None => return Ok(()),
            },
            length = socket.recv(&mut buffer) => {
                let payload = buffer[..length?].to_vec();
                let _lost = replies.try_send(Datagram { server: server.into(), payload });
            }
            () = tokio::time::sleep(IDLE) => return Ok(()),
        }
    }
}
