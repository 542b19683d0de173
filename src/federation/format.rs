//! Which settings go with which format.

use veilsum_protocol::params::scheme::Scheme;
use veilsum_protocol::params::terms::MAX_COHORT;
use veilsum_protocol::params::version::{Defence, Protocol, UnknownProtocol};

/// Settings that do not fit together.
#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error(transparent)]
    Unknown(#[from] UnknownProtocol),
    #[error(
        "colluding_servers = \"all\" needs format 2, whose pad hides the sum; set the format to 2, \
         or give a number of colluding servers"
    )]
    AllInFormat1,
    #[error("colluding_clients needs format 2; set the format to 2, or leave it out")]
    ColludingClientsInFormat1,
    #[error(
        "colluding_clients is {declared}, and a sum must hide at least two other clients; \
         among {clients} clients it can be at most {}",
        clients.saturating_sub(2)
    )]
    TooManyColludingClients { declared: usize, clients: usize },
}

/// The protocol of a federation with these settings and this many clients. With no `format` it is
/// the usual one.
pub fn protocol_for(
    format: Option<u32>,
    scheme: Scheme,
    colluding_clients: Option<usize>,
    clients: usize,
) -> Result<Protocol, FormatError> {
    let protocol = format.map_or(Ok(usual_protocol(scheme)), Protocol::try_from)?;
    let clients = clients.min(MAX_COHORT);
    match colluding_clients {
        _ if scheme.trusts_no_server() && !protocol.has(Defence::Pad) => {
            Err(FormatError::AllInFormat1)
        }
        Some(_) if !protocol.has(Defence::Confirmation) => {
            Err(FormatError::ColludingClientsInFormat1)
        }
        Some(declared) if declared.saturating_add(2) > clients => {
            Err(FormatError::TooManyColludingClients { declared, clients })
        }
        _ => Ok(protocol),
    }
}

/// What a new federation speaks unless its format is given. A number of colluding servers asks
/// for the paper's scheme as it is.
pub fn usual_protocol(scheme: Scheme) -> Protocol {
    if scheme.trusts_no_server() { Protocol::NEWEST } else { Protocol::default() }
}
