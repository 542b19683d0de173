//! The faults that took effect in a run, and what the servers really stored.
//!
//! A scenario only says what may go wrong. A liar that was never asked excuses nothing.

use std::time::Duration;

use veilsum_protocol::messages::record::Record;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::Servers;

use super::lies::Lie;

#[derive(Clone, Default)]
pub struct History {
    pub faults: Vec<Fault>,
    pub receipts: Vec<Receipt>,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub at: Duration,
    pub server: ServerId,
    /// `None` if it bears on every client.
    pub victim: Option<ClientId>,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Lie(Lie),
    LostDisk,
    Expiry,
    /// A request or its reply was lost, or the server was down.
    NoAnswer,
}

/// A record that a server has stored.
#[derive(Clone)]
pub struct Receipt {
    pub at: Duration,
    pub server: ServerId,
    pub path: String,
    pub record: Record,
}

impl History {
    pub fn servers(&self, is_meant: impl Fn(&Fault) -> bool) -> Servers {
        self.faults.iter().filter(|fault| is_meant(fault)).map(|fault| fault.server).collect()
    }

    pub fn telling(&self, is_meant: impl Fn(Lie) -> bool) -> Servers {
        self.servers(|fault| matches!(fault.cause, Cause::Lie(lie) if is_meant(lie)))
    }

    /// The servers that lied to anyone, or went back on what they had acknowledged.
    pub fn untrue(&self) -> Servers {
        self.servers(|fault| matches!(fault.cause, Cause::Lie(_) | Cause::LostDisk))
    }

    pub fn expired(&self) -> Servers {
        self.servers(|fault| fault.cause == Cause::Expiry)
    }

    /// The servers that had failed `client` by the time `until`, other than by a lost message.
    pub fn faulty_for(&self, client: ClientId, until: Duration) -> Servers {
        self.servers(|fault| {
            fault.cause != Cause::NoAnswer && fault.bears_on(client) && fault.at <= until
        })
    }
}

impl Fault {
    pub fn bears_on(&self, client: ClientId) -> bool {
        self.victim.is_none_or(|victim| victim == client)
    }
}
