//! Names of federations, servers and clients.

use std::ops::Deref;
use std::str::FromStr;

use serde::Deserialize;
use veilsum_protocol::messages::federation::is_valid_name;

use crate::text::printable;

/// A name that is safe in a URL path, a header, a log line and a signed message.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a valid name; use 1 to 64 ASCII letters, digits, '-', '_' or '.', \
     starting with a letter or digit"
)]
pub struct BadName(String);

impl TryFrom<String> for Name {
    type Error = BadName;

    fn try_from(name: String) -> Result<Self, BadName> {
        if is_valid_name(&name) { Ok(Self(name)) } else { Err(BadName(printable(&name, 70))) }
    }
}

impl FromStr for Name {
    type Err = BadName;

    fn from_str(name: &str) -> Result<Self, BadName> {
        name.to_owned().try_into()
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
