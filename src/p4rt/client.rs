//! A connection to one switch, and the calls that need no arbitration.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use tonic::{
    Code, Status,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use super::{
    Error, ErrorKind, MAX_MESSAGE,
    v1::{
        CapabilitiesRequest, Entity, GetForwardingPipelineConfigRequest, ReadRequest,
        get_forwarding_pipeline_config_request::ResponseType, p4_runtime_client::P4RuntimeClient,
    },
};

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
pub(super) const CALL_DEADLINE: Duration = Duration::from_secs(10);
/// For TCP's probes. HTTP/2 pings will not do: gRPC's C++ server hangs up on frequent ones.
const KEEPALIVE: Duration = Duration::from_secs(2);

/// Where a switch is.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Target {
    /// `host:port`.
    pub address: String,
    pub device_id: u64,
    pub tls: Option<Tls>,
}

/// PEM files, read at each connection so that renewed ones are picked up.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tls {
    /// The authority that signed the switch's certificate.
    pub ca: PathBuf,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// The name that the switch's certificate must list, if not the host in its address.
    pub server_name: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Client {
    pub(super) channel: Channel,
    pub(super) device_id: u64,
}

impl Client {
    /// Connects, and proves that the server answers.
    pub async fn connect(target: &Target) -> Result<Self, Error> {
        let endpoint = endpoint(target)?;
        let channel = tokio::time::timeout(CONNECT_DEADLINE, endpoint.connect())
            .await
            .map_err(|_| Error::timeout("our connection", CONNECT_DEADLINE))?
            .map_err(|error| explain_hangup(Error::transport(&error), target))?;
        let client = Self { channel, device_id: target.device_id };

        // In TLS 1.3 the server judges our certificate after we consider the handshake done.
        let greeting = async {
            match client.stub().capabilities(CapabilitiesRequest {}).await {
                Err(status) if status.code() != Code::Unimplemented => Err(status),
                _ => Ok(()),
            }
        };
        call("our first call", CONNECT_DEADLINE, greeting)
            .await
            .map_err(|error| explain_hangup(error, target))?;
        Ok(client)
    }

    /// The cookie of the pipeline that the switch runs, if it runs one.
    pub async fn cookie(&self) -> Result<Option<u64>, Error> {
        let request = GetForwardingPipelineConfigRequest {
            device_id: self.device_id,
            response_type: ResponseType::CookieOnly.into(),
        };
        let response = call("a request for its pipeline", CALL_DEADLINE, async {
            match self.stub().get_forwarding_pipeline_config(request).await {
                Ok(response) => Ok(Ok(response.into_inner().config)),
                // The specification has an empty answer for "no pipeline"; BMv2 and Stratum, this.
                Err(status) if status.code() == Code::FailedPrecondition => Ok(Ok(None)),
                Err(status) => self.wrong_device(&status).map(Err).ok_or(status),
            }
        });
        Ok(response.await??.and_then(|config| config.cookie).map(|cookie| cookie.cookie))
    }

    pub async fn read(&self, entities: Vec<Entity>) -> Result<Vec<Entity>, Error> {
        let request = ReadRequest { device_id: self.device_id, entities };
        call("a read", CALL_DEADLINE, async {
            let mut responses = self.stub().read(request).await?.into_inner();
            let mut entities = Vec::new();
            while let Some(response) = responses.message().await? {
                entities.extend(response.entities);
            }
            Ok(entities)
        })
        .await
    }

    pub(super) fn stub(&self) -> P4RuntimeClient<Channel> {
        P4RuntimeClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE)
    }

    /// The specification says NOT_FOUND. Stratum has its own words for device 0.
    pub(super) fn wrong_device(&self, status: &Status) -> Option<Error> {
        let zero = status.code() == Code::InvalidArgument
            && self.device_id == 0
            && status.message().contains("device");
        (zero || status.code() == Code::NotFound).then(|| self.not_this_device(status.message()))
    }

    pub(super) fn not_this_device(&self, cause: &str) -> Error {
        Error::new(ErrorKind::WrongDevice, format!("is not device {}: {cause}", self.device_id))
            .help("use the switch's `--device-id` (on Stratum, its node ID, which is never 0)")
    }
}

/// Runs a call under a deadline. `name` completes "did not answer" and "refused".
pub(super) async fn call<T>(
    name: &str,
    deadline: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Error> {
    match tokio::time::timeout(deadline, call).await {
        Ok(result) => result.map_err(|status| Error::status(name, &status)),
        Err(_) => Err(Error::timeout(name, deadline)),
    }
}

/// A server that dislikes our side of TLS may hang up without an alert, as BMv2 does.
fn explain_hangup(error: Error, target: &Target) -> Error {
    const NEVER_CONNECTED: [&str; 5] =
        ["Connection refused", "No route", "Network is unreachable", "lookup", "timed out"];
    let hung_up = error.kind == ErrorKind::Unreachable
        && !NEVER_CONNECTED.iter().any(|sign| error.message.contains(sign));
    if !hung_up {
        return error;
    }
    let (message, help) = match &target.tls {
        None => {
            let message = "accepted the connection and hung up";
            return Error::new(ErrorKind::Unreachable, message)
                .help("if the switch requires TLS, configure it; otherwise check the port");
        }
        Some(Tls { certificate: None, .. }) => (
            "hung up on TLS without a client certificate",
            "give a certificate and key signed by the CA that the switch trusts",
        ),
        Some(_) => (
            "hung up on TLS with our client certificate",
            "check that the switch serves TLS and trusts the CA that signed that certificate",
        ),
    };
    Error::new(ErrorKind::Tls, message).help(help)
}

impl Target {
    /// How to reach any gRPC server at this address, with these TLS files.
    pub(crate) fn endpoint(&self) -> Result<Endpoint, Error> {
        endpoint(self)
    }
}

fn endpoint(target: &Target) -> Result<Endpoint, Error> {
    let scheme = if target.tls.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{}", target.address))
        .ok()
        .filter(|endpoint| endpoint.uri().port().is_some())
        .ok_or_else(|| {
            Error::new(ErrorKind::Unreachable, "has an address that is not `host:port`")
        })?
        .tcp_nodelay(true)
        .tcp_keepalive(Some(KEEPALIVE))
        .tcp_keepalive_interval(Some(KEEPALIVE))
        .tcp_keepalive_retries(Some(3));
    let Some(tls) = &target.tls else { return Ok(endpoint) };

    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
    let mut config = ClientTlsConfig::new()
        .domain_name(tls.server_name.as_deref().unwrap_or(host))
        .ca_certificate(Certificate::from_pem(pem(&tls.ca, "CERTIFICATE")?));
    match (&tls.certificate, &tls.key) {
        (Some(certificate), Some(key)) => {
            let (certificate, key) = (pem(certificate, "CERTIFICATE")?, pem(key, "PRIVATE KEY")?);
            config = config.identity(Identity::from_pem(certificate, key));
        }
        (None, None) => {}
        _ => return Err(unusable("a client certificate and its key go together")),
    }
    endpoint.tls_config(config).map_err(|error| {
        unusable(std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string))
    })
}

fn pem(path: &Path, label: &str) -> Result<String, Error> {
    read_pem(path, label).map_err(unusable)
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Tls, format!("has unusable TLS settings: {cause}"))
}

/// Reads a PEM file that must hold a `label` block. rustls would take an empty one in silence.
pub fn read_pem(path: &Path, label: &str) -> Result<String, String> {
    let bytes =
        fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let text = String::from_utf8_lossy(&bytes);
    if !text.contains(&format!("{label}-----")) {
        return Err(format!("{} holds no PEM {}", path.display(), label.to_lowercase()));
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
