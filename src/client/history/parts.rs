//! Large values that many entries share, such as a model's layout. Each is stored once, in a file
//! that is named by its hash.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use serde_json::value::RawValue;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::messages::spec::RoundSpec;

use super::entry::{Object, Terms};
use crate::api::to_json;
use crate::client::journal::disk;

/// A longer member of an object becomes a part.
const INLINE_BYTES: usize = 512;

/// The parts of one log.
pub struct Parts(PathBuf);

impl Parts {
    /// Those of the log in `folder`.
    pub fn of(folder: &Path) -> Self {
        Self(folder.join("parts"))
    }

    pub fn path(&self, hash: &blake3::Hash) -> PathBuf {
        self.0.join(format!("{hash}.json"))
    }

    /// The terms of a round, whose parts are stored by the time this returns.
    pub fn terms(&self, setup: &Setup) -> io::Result<Terms> {
        let rest: RoundSpec = RoundSpec { details: Default::default(), ..setup.spec.clone() };
        let key = |name| Some((name, setup.keys[setup.position(name)?].to_text()));
        let keys = BTreeMap::from_iter(setup.spec.clients.iter().map(String::as_str).flat_map(key));
        Ok(Terms {
            id: setup.id,
            spec: self.object(&rest.canonical())?,
            details: self.object(setup.spec.details.as_str())?,
            keys: self.store(&to_json(&keys))?,
        })
    }

    /// The object in the JSON `text`, with its large members stored.
    pub fn object(&self, text: &str) -> io::Result<Object> {
        let mut object = Object::default();
        for (name, value) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
            if value.get().len() > INLINE_BYTES || value.get().contains(['\n', '\r']) {
                object.parts.insert(name, self.store(value.get())?);
            } else {
                object.members.insert(name, value.to_owned());
            }
        }
        Ok(object)
    }

    fn store(&self, text: &str) -> io::Result<String> {
        let hash = blake3::hash(text.as_bytes());
        let path = self.path(&hash);
        if !path.metadata().is_ok_and(|found| found.len() == text.len() as u64) {
            disk::replace(&path, text.as_bytes())?;
        }
        Ok(hash.to_string())
    }
}
