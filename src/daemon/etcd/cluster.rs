//! Calls to an etcd cluster, any member of which may be dead, frozen or cut off.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tonic::{
    Code, Request, Status,
    metadata::{AsciiMetadataValue, MetadataValue},
    transport::Channel,
};

use super::pb::{self, auth_client::AuthClient, kv_client::KvClient, lease_client::LeaseClient};
use crate::{
    config::EtcdConfig,
    daemon::session::tls_files,
    p4rt::{MAX_MESSAGE, Target},
};

const DEADLINE: Duration = Duration::from_secs(3);
/// How long a member has to answer before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(250);

/// Why no member carried out a call. A call that changes something may still have been applied.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    message: String,
    /// The revision that was asked for has been compacted.
    pub is_compacted: bool,
    needs_login: bool,
}

pub struct Cluster {
    members: Vec<Member>,
    /// The member that answered last.
    favourite: AtomicUsize,
    config: EtcdConfig,
    token: tokio::sync::Mutex<Option<AsciiMetadataValue>>,
}

struct Member {
    target: Target,
    /// Dropped after a failure, so that renewed certificates are read.
    channel: Mutex<Option<Channel>>,
}

/// Makes sure that the certificates and the password can be read.
pub fn check_files(config: &EtcdConfig) -> Result<()> {
    for member in Cluster::new(config).members {
        member.target.endpoint().map_err(|error| anyhow!("etcd {error}"))?;
    }
    config.password_file.as_deref().map(password).transpose().map(drop)
}

fn password(file: &Path) -> Result<String> {
    let text = fs::read_to_string(file)
        .with_context(|| format!("cannot read etcd's password from {}", file.display()))?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
}

impl Cluster {
    pub fn new(config: &EtcdConfig) -> Self {
        let member = |address: &str| Member {
            target: Target {
                address: address.into(),
                device_id: 0,
                tls: config.tls.as_ref().map(tls_files),
            },
            channel: Mutex::default(),
        };
        Self {
            members: config.addresses().map(member).collect(),
            favourite: 0.into(),
            config: config.clone(),
            token: None.into(),
        }
    }

    pub async fn range(&self, request: pb::RangeRequest) -> Result<pb::RangeResponse, Failure> {
        self.call(request, |channel, request| async {
            let mut stub = KvClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
            Ok(stub.range(request).await?.into_inner())
        })
        .await
    }

    /// It may reach several members, so its comparison must let it apply only once.
    pub async fn transact(&self, request: pb::TxnRequest) -> Result<pb::TxnResponse, Failure> {
        self.call(request, |channel, request| async {
            Ok(KvClient::new(channel).txn(request).await?.into_inner())
        })
        .await
    }

    pub async fn grant(&self) -> Result<pb::Lifetime, Failure> {
        let request = pb::LeaseGrantRequest { seconds: self.config.lease.as_secs() as i64 };
        self.call(request, |channel, request| async {
            Ok(LeaseClient::new(channel).lease_grant(request).await?.into_inner())
        })
        .await
    }

    /// False if the lease has expired.
    pub async fn renew(&self, id: i64) -> Result<bool, Failure> {
        self.call(pb::LeaseId { id }, |channel, request| async {
            let request = request.map(tokio_stream::once);
            let mut answers = LeaseClient::new(channel).lease_keep_alive(request).await?;
            let answer = answers.get_mut().message().await?;
            Ok(answer.ok_or_else(|| Status::unavailable("it closed the stream"))?.seconds > 0)
        })
        .await
    }

    pub async fn revoke(&self, id: i64) -> Result<(), Failure> {
        self.call(pb::LeaseId { id }, |channel, request| async {
            LeaseClient::new(channel).lease_revoke(request).await.map(drop)
        })
        .await
    }

    /// Logs in first where that is needed, and again if the token has expired.
    async fn call<M: Clone, T, F: Future<Output = Result<T, Status>>>(
        &self,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T, Failure> {
        let token = self.token(None).await?;
        match self.ask_members(&message, &token, &send).await {
            Err(failure) if failure.needs_login && token.is_some() => {
                self.ask_members(&message, &self.token(token).await?, &send).await
            }
            outcome => outcome,
        }
    }

    async fn token(
        &self,
        expired: Option<AsciiMetadataValue>,
    ) -> Result<Option<AsciiMetadataValue>, Failure> {
        let (Some(name), Some(file)) = (&self.config.user, &self.config.password_file) else {
            return Ok(None);
        };
        let mut token = self.token.lock().await;
        if token.is_none() || *token == expired {
            let password = password(file).map_err(|error| Failure::new(format!("{error:#}")))?;
            let credentials = pb::Credentials { name: name.clone(), password };
            let log_in = |channel, request| async {
                let answer = AuthClient::new(channel).authenticate(request).await?.into_inner();
                answer.token.parse().map_err(|_| Status::internal("its token is not text"))
            };
            *token = Some(self.ask_members(&credentials, &None, &log_in).await?);
        }
        Ok(token.clone())
    }

    /// Asks the favourite, and the others in turn while no answer has come.
    async fn ask_members<M: Clone, T, F: Future<Output = Result<T, Status>>>(
        &self,
        message: &M,
        token: &Option<AsciiMetadataValue>,
        send: &impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T, Failure> {
        let (first, count) = (self.favourite.load(Ordering::Relaxed), self.members.len());
        let mut attempts = FuturesUnordered::new();
        let mut failures = Vec::new();
        let mut asked = 0;
        while failures.len() < count {
            if asked < count {
                let mut request = Request::new(message.clone());
                // A member that has no leader then says so, and does not wait for one.
                request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
                token.clone().map(|token| request.metadata_mut().insert("token", token));
                let index = (first + asked) % count;
                let attempt = self.members[index].ask(move |channel| send(channel, request));
                attempts.push(async move { (index, attempt.await) });
                asked += 1;
            }
            let (index, outcome) = tokio::select! {
                Some(ended) = attempts.next() => ended,
                () = sleep(HEAD_START), if asked < count => continue,
            };
            match outcome {
                Ok(answer) => {
                    self.favourite.store(index, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(status) if is_verdict(&status) => return Err(Failure::refusal(&status)),
                Err(status) => failures.push((index, status)),
            }
        }
        failures.sort_by_key(|(index, _)| *index);
        let lacks_quorum =
            failures.iter().any(|(_, status)| status.message().contains("no leader"));
        let each = failures.iter().map(|(index, status)| {
            format!("{}: {}", self.members[*index].target.address, cause(status))
        });
        let headline =
            if lacks_quorum { "etcd has no quorum" } else { "no member of etcd answers" };
        Err(Failure::new(format!("{headline} ({})", Vec::from_iter(each).join("; "))))
    }
}

impl Member {
    async fn ask<T, F: Future<Output = Result<T, Status>>>(
        &self,
        send: impl FnOnce(Channel) -> F,
    ) -> Result<T, Status> {
        let outcome = timeout(DEADLINE, send(self.channel()?)).await.unwrap_or_else(|_| {
            Err(Status::deadline_exceeded(format!("no answer in {} s", DEADLINE.as_secs())))
        });
        if outcome.as_ref().is_err_and(|status| !is_verdict(status)) {
            *self.channel.lock() = None;
        }
        outcome
    }

    fn channel(&self) -> Result<Channel, Status> {
        let mut channel = self.channel.lock();
        if let Some(channel) = &*channel {
            return Ok(channel.clone());
        }
        let endpoint =
            self.target.endpoint().map_err(|error| Status::unavailable(error.message))?;
        Ok(channel.insert(endpoint.connect_timeout(DEADLINE).connect_lazy()).clone())
    }
}

/// Whether the cluster has refused, so that any other member would too.
fn is_verdict(status: &Status) -> bool {
    use Code::{InvalidArgument, OutOfRange, PermissionDenied, ResourceExhausted, Unauthenticated};
    std::error::Error::source(status).is_none()
        && matches!(
            status.code(),
            InvalidArgument | OutOfRange | PermissionDenied | ResourceExhausted | Unauthenticated
        )
}

/// For a broken connection, the innermost cause is the one worth showing.
fn cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    match causes.last() {
        Some(innermost) => innermost.to_string(),
        None => status.message().trim_start_matches("etcdserver: ").into(),
    }
}

impl Failure {
    fn new(message: String) -> Self {
        Self { message, is_compacted: false, needs_login: false }
    }

    fn refusal(status: &Status) -> Self {
        let cause = cause(status);
        let advice = match &cause {
            it if it.contains("user name is empty") => "; set `store.etcd.user`",
            it if it.contains("permission denied") => "; our user must read and write the prefix",
            it if it.contains("space exceeded") => {
                "; compact it, defragment it and clear its alarm"
            }
            _ => "",
        };
        Self {
            is_compacted: cause.contains("has been compacted"),
            needs_login: status.code() == Code::Unauthenticated || cause.contains("auth store"),
            message: format!("etcd refuses: {cause}{advice}"),
        }
    }
}
