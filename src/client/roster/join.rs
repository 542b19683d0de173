//! A newcomer's first request, which fetches the federation file from one server.

use tokio::time::timeout;
use veilsum_protocol::params::index::{Index, ServerId};
use veilsum_protocol::roster::binary::Binary;

use crate::api::roster::{FILE_PATH, FILE_PURPOSE, FederationFile};
use crate::api::{Problem, ProblemKind};
use crate::client::error::SetupError;
use crate::client::links::describe;
use crate::client::links::transport::{HttpTransport, NoAnswer, Transport};
use crate::client::timers::CALL;
use crate::federation::{Authority, Federation, Identity, ServerEntry};
use crate::text::printable;

const MAX_ANSWER_BYTES: usize = 16 << 20;

/// Why there is no file.
#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(
        "cannot reach the server: {0}; check its URL, and give --ca if its certificate is private"
    )]
    Unreachable(#[from] NoAnswer),
    #[error("the server refuses: {0}")]
    Refused(String),
    #[error("the server's veilsum is too old to hand out the file; get a copy from a member")]
    TooOld,
    #[error("{0} came instead of a veilsum answer; check the server's URL")]
    NotVeilsum(String),
    #[error(
        "the server sent a file that does not have this fingerprint, so it cannot be trusted. \
         Nothing was written; tell the members, and try another server"
    )]
    OtherFile,
}

/// Fetches the file with `fingerprint` from `server`, whose name is not known yet.
pub async fn fetch(
    server: ServerEntry,
    allow_plain_http: bool,
    fingerprint: &str,
    identity: &Identity,
) -> Result<Federation, JoinError> {
    let transport = HttpTransport::to([&server], allow_plain_http, 2)?;
    let signature = Binary(identity.keys.attest(FILE_PURPOSE, fingerprint.as_bytes())).to_text();
    let query = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs([
            ("fingerprint", fingerprint),
            ("key", &identity.public_key()),
            ("signature", &signature),
        ])
        .finish();
    let request = http::Request::get(format!("{FILE_PATH}?{query}")).body(Default::default());
    let sent = transport.send(ServerId::at(0), request.expect("it is encoded"), MAX_ANSWER_BYTES);
    let answer = timeout(CALL, sent).await.map_err(|_| NoAnswer::in_time(CALL, None))??;
    match (serde_json::from_slice(answer.body()), serde_json::from_slice::<Problem>(answer.body()))
    {
        (Ok(file), _) => {
            adopt(file, server, allow_plain_http, fingerprint).ok_or(JoinError::OtherFile)
        }
        (_, Ok(problem)) if problem.kind() == Some(ProblemKind::UnknownRoute) => {
            Err(JoinError::TooOld)
        }
        (_, Ok(problem)) => Err(JoinError::Refused(printable(&problem.detail, 1000))),
        _ => Err(JoinError::NotVeilsum(describe(&answer))),
    }
}

/// The fingerprint does not cover how servers are reached. So the sender cannot allow plain HTTP,
/// name a file on this machine, or change the way to itself.
fn adopt(
    FederationFile { server: name, file }: FederationFile,
    reached: ServerEntry,
    allow_plain_http: bool,
    fingerprint: &str,
) -> Option<Federation> {
    let mut federation = Federation::parse(file.as_bytes()).ok()?;
    for server in &mut federation.servers {
        server.ca.take_if(|ca| matches!(ca, Authority::File(_)));
        if *server.name == name {
            (server.url, server.ca) = (reached.url.clone(), reached.ca.clone());
        }
    }
    federation.allow_plain_http = allow_plain_http;
    Federation::parse(federation.to_toml().as_bytes())
        .ok()
        .filter(|f| f.fingerprint() == fingerprint)
}
