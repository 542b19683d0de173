//! What a client keeps beside its federation file, in the folder `FILE.changes`.
//!
//! | File | Holds |
//! | --- | --- |
//! | `FINGERPRINT.toml` | The federation file of an earlier roster |
//! | `HASH.change` | An approved change and its time, also for servers that missed it |
//! | `FINGERPRINT.KEY.answers` | The proposals to change that roster that one key has answered |
//! | `KEY.next`, `KEY.previous` | The path of the key file that follows or precedes that key's |
//! | `KEY.signed` | That key's signature by the key before it, for the history |

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
#[cfg(feature = "server")]
use std::path::Path;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::roster::docket::Docket;
use veilsum_protocol::roster::proposal::{Checked, Proposal};

use super::RosterError;
use crate::api::to_json;
use crate::client::history::entry::KeyChange;
use crate::client::journal::disk;
use crate::client::links::Links;
use crate::federation::edit::Source;
use crate::federation::token::unix_time;
use crate::federation::{Federation, Identity, read_capped};

/// How many earlier rosters are looked at. Servers keep no more.
const EARLIER_ROSTERS: usize = 16;
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub struct Folder {
    file: PathBuf,
    path: PathBuf,
}

/// A client's earlier rosters and keys.
#[derive(Default)]
pub struct Past {
    /// The latest first. An edit by hand ends the list.
    pub rosters: Vec<Earlier>,
    /// The key that each of its earlier files gives it.
    pub keys: Vec<PublicKeys>,
}

/// An earlier roster, and the change that ended it.
#[derive(Clone)]
pub struct Earlier {
    pub federation: Federation,
    pub change: Proposal,
    /// When this client moved on, in seconds since 1970.
    pub ended_at: u64,
}

/// A `.change` file.
#[derive(Serialize, Deserialize)]
struct Applied {
    proposal: Proposal,
    at: u64,
}

/// Which way to follow the rotations of a key.
#[derive(Clone, Copy)]
pub enum Towards {
    Next,
    Previous,
}

impl Folder {
    /// `None` if the federation has no file, or is of format 1.
    pub fn of(federation: &Federation) -> Option<Self> {
        let file = federation.path.clone().filter(|_| federation.protocol.has_declarations())?;
        let mut path = file.clone().into_os_string();
        path.push(".changes");
        Some(Self { file, path: path.into() })
    }

    /// The proposals that the client of `links` has answered under its roster.
    pub fn answers(&self, links: &Links) -> Result<Docket, RosterError> {
        let mut docket = Docket::default();
        let stored: Option<Vec<Proposal>> = self.read(&answers_name(links))?;
        docket.hear(&links.federation.shared(), stored.into_iter().flatten());
        Ok(docket)
    }

    /// Adds the stored answers to `docket`, and stores them again with what it has heard of them.
    pub fn refresh(&self, links: &Links, docket: &mut Docket) -> Result<(), RosterError> {
        self.answer(links, docket, None, |_| Ok(()))
    }

    /// The same, and lets `sign` answer the proposal that leads to `fingerprint`. A lock keeps two
    /// processes from approving different changes. An answer that only a server shows is never
    /// stored, since a thief with the key could have signed it.
    pub fn answer<E: From<RosterError>>(
        &self,
        links: &Links,
        docket: &mut Docket,
        fingerprint: Option<&str>,
        sign: impl FnOnce(&mut Docket) -> Result<(), E>,
    ) -> Result<(), E> {
        let _lock = self.lock().map_err(|cause| self.fault(cause))?;
        let stored = self.answers(links)?;
        stored.iter().for_each(|checked| docket.add(checked.clone()));
        sign(docket)?;
        let is_own = |each: &&Checked| {
            stored.get(each.hash()).is_some() || Some(each.fingerprint()) == fingerprint
        };
        let answered = Vec::from_iter(docket.answered_by(&links.name).filter(is_own));
        if !answered.iter().copied().eq(stored.iter()) {
            let text = to_json(&Vec::from_iter(answered.into_iter().map(Checked::proposal)));
            self.write(&answers_name(links), text.as_bytes()).map_err(|cause| self.fault(cause))?;
        }
        Ok(())
    }

    /// Keeps a copy of the federation file, and then edits it. A file that is not at the roster that
    /// `change` starts from is left alone: another process has done this, or its owner has edited it.
    pub fn apply(&self, change: &Checked) -> io::Result<()> {
        let _lock = self.lock()?;
        let (source, from) = (Source::read(&self.file)?, &change.proposal().change.from);
        if source.federation.fingerprint() != *from {
            return Ok(());
        }
        let text = source.edited(change.next())?;
        let applied = Applied { proposal: change.proposal().clone(), at: unix_time() };
        let hash = blake3::Hash::from(change.hash());
        self.write(&format!("{hash}.change"), to_json(&applied).as_bytes())?;
        self.replace(&source, &text)
    }

    /// Keeps the file as it is in `source`, and gives it `text` instead.
    pub fn replace(&self, source: &Source, text: &str) -> io::Result<()> {
        self.write(&format!("{}.toml", source.federation.fingerprint()), &source.bytes)?;
        let file = self.file.canonicalize()?;
        // A file that is mounted by itself into a container cannot be renamed over.
        disk::replace(&file, text.as_bytes()).or_else(|cause| match cause.kind() {
            ErrorKind::ResourceBusy => fs::write(&file, text),
            _ => Err(cause),
        })
    }

    /// What this folder has of the time before the roster of `links`.
    pub fn past(&self, links: &Links) -> Past {
        let paths =
            fs::read_dir(&self.path).into_iter().flatten().flatten().map(|file| file.path());
        let files = paths.filter(|path| path.extension().is_some_and(|ending| ending == "toml"));
        let files = files.filter_map(|path| Federation::load(path).ok());
        let files = BTreeMap::from_iter(files.map(|each| (each.fingerprint(), each.membership())));
        let before = |later: &Federation| {
            let Applied { proposal, at } =
                self.read(&format!("{}.change", later.last_change?)).ok()??;
            let federation = later.with(files.get(&proposal.change.from)?.clone());
            let checked = Checked::new(&federation.shared(), proposal.clone()).ok()?;
            let earlier = Earlier { federation, change: proposal, ended_at: at };
            (*checked.next() == later.membership()).then_some(earlier)
        };
        let rosters =
            std::iter::successors(before(&links.federation), |each| before(&each.federation));
        Past {
            rosters: rosters.take(EARLIER_ROSTERS).collect(),
            keys: files
                .values()
                .filter_map(|each| each.clients.get(&links.name).cloned())
                .collect(),
        }
    }

    /// Notes where the two keys of a rotation are, so that a client finds each from the other. The
    /// old key is that of `links`, and signs the new one now, since its file may be deleted early.
    #[cfg(feature = "server")]
    pub fn link(
        &self,
        (links, old): (&Links, &Path),
        (next, new): (&Identity, &Path),
    ) -> Result<(), RosterError> {
        let link = |from: &Identity, towards, to: &Path| {
            let text = serde_json::to_vec(&std::path::absolute(to)?)?;
            self.write(&link_name(from.keys.public(), towards), &text)
        };
        let signed = to_json(&KeyChange::sign(links, next));
        (self.write(&format!("{}.signed", short(next.keys.public())), signed.as_bytes()))
            .and_then(|()| link(next, Towards::Previous, old))
            .and_then(|()| link(&links.identity, Towards::Next, new))
            .map_err(|cause| self.fault(cause))
    }

    /// The signature of `own` by the key before it, if a rotation has led to it.
    pub fn key_change(&self, own: &Identity) -> Option<KeyChange> {
        self.read(&format!("{}.signed", short(own.keys.public()))).ok()?
    }

    /// The first key that is `wanted`, of `own` and those that rotations have linked to it.
    pub fn find_key(
        &self,
        own: &Identity,
        towards: Towards,
        wanted: impl Fn(&PublicKeys) -> bool,
    ) -> Option<Identity> {
        let step = |from: &Identity| {
            let path: PathBuf = self.read(&link_name(from.keys.public(), towards)).ok()??;
            Identity::load(path).ok()
        };
        let keys = std::iter::successors(Some(own.duplicate()), step);
        keys.take(EARLIER_ROSTERS).find(|identity| wanted(identity.keys.public()))
    }

    fn lock(&self) -> io::Result<File> {
        disk::make_folder(&self.path)?;
        let file =
            disk::private_file().create(true).truncate(false).open(self.path.join("lock"))?;
        // Some file systems have no locks. There, only one process may answer at a time.
        let _ = file.lock();
        Ok(file)
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, RosterError> {
        let damaged = |_| io::Error::other(format!("{name} is damaged; restore it, or delete it"));
        match read_capped(&self.path.join(name), MAX_BYTES) {
            Err(cause)
                if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(None)
            }
            bytes => (bytes.and_then(|bytes| serde_json::from_slice(&bytes).map_err(damaged)))
                .map_err(|cause| self.fault(cause)),
        }
    }

    fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        disk::replace(&self.path.join(name), bytes)
    }

    fn fault(&self, cause: io::Error) -> RosterError {
        RosterError::Folder { path: self.path.clone(), cause }
    }
}

fn answers_name(links: &Links) -> String {
    format!("{}.{}.answers", links.federation.fingerprint(), short(links.identity.keys.public()))
}

fn link_name(keys: &PublicKeys, towards: Towards) -> String {
    let ending = match towards {
        Towards::Next => "next",
        Towards::Previous => "previous",
    };
    format!("{}.{ending}", short(keys))
}

fn short(keys: &PublicKeys) -> String {
    blake3::hash(&keys.to_bytes()).to_hex()[..16].to_owned()
}
