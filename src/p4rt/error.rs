//! Why a call failed, in words that follow the switch's name.

use std::time::Duration;

use tonic::{Code, Status};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    /// There is no connection, or it broke.
    Unreachable,
    Tls,
    Timeout,
    NotPrimary,
    WrongDevice,
    /// The switch answered, and said no.
    Refused,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    /// A predicate whose subject is the switch: "refuses connections".
    pub message: String,
    pub help: Option<String>,
}

/// What rustls says, what that means here, and what to do.
const TLS_CAUSES: [(&[&str], &str, &str); 6] = [
    (
        &["certificate not valid for name", "NotValidForName"],
        "has a certificate for another name",
        "set the server name to one that the switch's certificate lists",
    ),
    (
        &["invalid peer certificate: UnknownIssuer", "invalid peer certificate: BadSignature"],
        "has a certificate that our CA did not sign",
        "give the CA that signed the switch's certificate",
    ),
    (
        &["invalid peer certificate"],
        "has a certificate that is not valid",
        "issue it a new one, and check both clocks",
    ),
    (
        &["CertificateRequired"],
        "requires a client certificate",
        "give a certificate and key signed by the CA that the switch trusts",
    ),
    (
        &["received fatal alert"],
        "refuses our client certificate",
        "give a certificate and key signed by the CA that the switch trusts",
    ),
    (
        &["corrupt message", "handshake eof"],
        "does not speak TLS",
        "start it with a certificate, or turn TLS off for it",
    ),
];

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), help: None }
    }

    pub(super) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub(super) fn timeout(call: &str, deadline: Duration) -> Self {
        let message = format!("did not answer {call} within {} s", deadline.as_secs());
        Self::new(ErrorKind::Timeout, message)
    }

    /// A failure below gRPC. The innermost cause is the one worth showing.
    pub(super) fn transport(error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |error| error.source());
        let cause = causes.last().unwrap_or(error).to_string();
        let known = TLS_CAUSES.iter().find(|(signs, ..)| signs.iter().any(|s| cause.contains(s)));
        match known {
            Some((_, meaning, help)) => {
                Self::new(ErrorKind::Tls, format!("{meaning} ({cause})")).help(*help)
            }
            None => Self::new(ErrorKind::Unreachable, format!("is unreachable: {cause}"))
                .help("check that the switch is running and serves P4Runtime at that address"),
        }
    }

    pub(super) fn status(call: &str, status: &Status) -> Self {
        // Only a status that tonic made up for a broken connection has a source.
        if let Some(source) = std::error::Error::source(status) {
            return Self::transport(source);
        }
        let kind = match status.code() {
            Code::PermissionDenied => ErrorKind::NotPrimary,
            Code::Unavailable | Code::Cancelled => ErrorKind::Unreachable,
            Code::DeadlineExceeded => ErrorKind::Timeout,
            _ => ErrorKind::Refused,
        };
        Self::new(kind, format!("refused {call}: {}", describe(status.code(), status.message())))
    }
}

/// BMv2 leaves the message of some errors empty.
pub(super) fn describe(code: Code, message: &str) -> String {
    match message {
        "" => format!("{code:?}"),
        _ => format!("{message} ({code:?})"),
    }
}
