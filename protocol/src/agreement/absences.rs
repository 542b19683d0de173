//! Counting the absence notices under a round's name, to tell whom not to wait for.

use std::collections::BTreeMap;

use crate::messages::absence::{Absence, AbsenceKind};
use crate::messages::declaration::Declaration;
use crate::messages::setup::Setup;
use crate::params::index::{ClientId, ServerId};
use crate::params::scheme::Scheme;
use crate::params::sets::Servers;

/// The notices that count, by their senders.
pub type Absent = BTreeMap<ClientId, Absence>;

/// What the servers have listed under one name.
#[derive(Default)]
pub struct AbsenceVotes {
    /// Each sender's highest notice, and the servers that list it. A lower one is out of date.
    listed: BTreeMap<ClientId, (Absence, Servers)>,
    /// The highest number that each sender has signed in a declaration.
    declared: BTreeMap<ClientId, u32>,
    /// The servers that have shown their declarations.
    heard: Servers,
}

impl AbsenceVotes {
    /// Takes a notice that `server` lists, if another member of the cohort has signed it.
    pub fn hear(&mut self, setup: &Setup, server: ServerId, notice: Absence) {
        let Some(sender) = setup.position(&notice.sender).filter(|&s| s != setup.own) else {
            return;
        };
        match self.listed.get_mut(&sender) {
            Some((held, servers)) if *held == notice => *servers = servers.with(server),
            Some((held, _)) if held.number >= notice.number => {}
            _ if !notice.verify(setup.name, &setup.keys[sender]) => {}
            _ => _ = self.listed.insert(sender, (notice, Servers::only(server))),
        }
    }

    /// Takes the declarations that `server` lists, from `Declaration::verify_each`. One server is
    /// enough to show that a sender has come back.
    pub fn hear_declarations(&mut self, server: ServerId, news: Vec<(ClientId, Declaration)>) {
        self.heard = self.heard.with(server);
        for (sender, Declaration { number, .. }) in news {
            let highest = self.declared.entry(sender).or_default();
            *highest = number.max(*highest);
        }
    }

    /// Whether any notice has come, so that declarations could matter.
    pub fn has_notices(&self) -> bool {
        !self.listed.is_empty()
    }

    /// Whether notices have come that cannot be judged yet, for want of declarations.
    pub fn awaits_declarations(&self, scheme: &Scheme) -> bool {
        self.has_notices() && self.heard.count() < scheme.quorum()
    }

    /// The notices that more than s servers list, and that no declaration cancels. There are none
    /// until H − s servers have shown their declarations.
    ///
    /// Only a sender that has lost its journal gives a declaration and a notice one number. It may
    /// be in the round then, so that cancels the notice too.
    pub fn current(&self, scheme: &Scheme) -> Absent {
        let counts = |sender, notice: &Absence, servers: Servers| {
            !self.awaits_declarations(scheme)
                && servers.count() > scheme.stragglers()
                && self.declared.get(sender).is_none_or(|&declared| declared < notice.number)
        };
        let current = self.listed.iter().filter(|(c, (n, servers))| counts(*c, n, *servers));
        current.map(|(&sender, (notice, _))| (sender, notice.clone())).collect()
    }
}

/// The declines that count for a client whose own declaration has this `number`. A lower one is
/// about an attempt that the client has since given up.
pub fn declines(absent: &Absent, number: u32) -> Absent {
    let counts = |n: &Absence| n.kind == AbsenceKind::Declined && n.number >= number;
    absent.iter().filter(|(_, n)| counts(n)).map(|(&sender, n)| (sender, n.clone())).collect()
}
