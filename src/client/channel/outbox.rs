//! The posts that every server must get, in order, and how far each server has come.

use std::collections::BTreeMap;

use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

/// Stands for one post and all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(usize);

impl Ticket {
    /// The spec, which is the first post of every round.
    pub const SPEC: Self = Self(1);
}

/// Counts the times that a server turned out not to have the round. Each voids what it had
/// acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u32);

impl Epoch {
    pub fn losses(self) -> u32 {
        self.0
    }
}

/// Records, each with the servers that are known to hold it already.
pub type Post = Vec<(Record, Servers)>;

/// A post that one server lacks.
#[derive(Debug, PartialEq)]
pub struct Delivery {
    pub content: Content,
    pub epoch: Epoch,
    ticket: Ticket,
}

#[derive(Debug, PartialEq)]
pub enum Content {
    Spec,
    Records(Vec<Record>),
}

impl Content {
    /// Whether the server is known to hold all of it.
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Records(records) if records.is_empty())
    }

    pub fn has(&self, kind: Kind) -> bool {
        matches!(self, Self::Records(records) if records.iter().any(|record| record.kind == kind))
    }
}

pub struct Outbox {
    after_spec: Vec<Post>,
    servers: PerServer<Position>,
    /// For each post, the servers that hold another version of one of its notices.
    conflicts: BTreeMap<Ticket, Servers>,
}

#[derive(Clone, Copy, Default)]
struct Position {
    acknowledged: usize,
    epoch: Epoch,
}

impl Outbox {
    pub fn new(servers: usize) -> Self {
        let servers = PerServer::from_fn(servers, |_| Position::default());
        Self { after_spec: Vec::new(), servers, conflicts: BTreeMap::new() }
    }

    pub fn push(&mut self, post: Post) -> Ticket {
        self.after_spec.push(post);
        self.latest()
    }

    pub fn latest(&self) -> Ticket {
        Ticket(1 + self.after_spec.len())
    }

    /// The first post that has a record of this `kind`.
    pub fn first_with(&self, kind: Kind) -> Option<Ticket> {
        let has_one = |post: &Post| post.iter().any(|(record, _)| record.kind == kind);
        self.after_spec.iter().position(has_one).map(|before| Ticket(before + 2))
    }

    /// Up to `most` of the posts that `server` lacks, in order.
    pub fn due(&self, server: ServerId, most: usize) -> Vec<Delivery> {
        let posts = self.servers[server].acknowledged..;
        posts.take(most).map_while(|before| self.delivery(server, before)).collect()
    }

    /// The post that has this many `before` it.
    fn delivery(&self, server: ServerId, before: usize) -> Option<Delivery> {
        let epoch = self.epoch(server);
        // What a server held before it lost the round counts for nothing.
        let is_held = |holders: &Servers| epoch.losses() == 0 && holders.contains(server);
        let content = match before.checked_sub(1) {
            None => Content::Spec,
            Some(index) => {
                let lacking = self.after_spec.get(index)?.iter().filter(|(_, h)| !is_held(h));
                Content::Records(lacking.map(|(record, _)| record.clone()).collect())
            }
        };
        Some(Delivery { content, epoch, ticket: Ticket(before + 1) })
    }

    pub fn acknowledge(&mut self, server: ServerId, delivery: &Delivery) {
        if self.epoch(server) == delivery.epoch {
            self.servers[server].acknowledged = delivery.ticket.0;
        }
    }

    /// Notes that the server has stored all of a post but the notices that it holds rivals of.
    pub fn acknowledge_but_for_rivals(&mut self, server: ServerId, delivery: &Delivery) {
        self.acknowledge(server, delivery);
        self.conflicts.insert(delivery.ticket, self.conflicts(delivery.ticket).with(server));
    }

    pub fn conflicts(&self, ticket: Ticket) -> Servers {
        self.conflicts.get(&ticket).copied().unwrap_or_default()
    }

    /// A call made in `epoch` found the round missing. Calls that find the same loss count once.
    pub fn lost(&mut self, server: ServerId, epoch: Epoch) {
        if self.epoch(server) == epoch {
            self.servers[server] = Position { acknowledged: 0, epoch: Epoch(epoch.0 + 1) };
        }
    }

    pub fn epoch(&self, server: ServerId) -> Epoch {
        self.servers[server].epoch
    }

    pub fn has_acknowledged(&self, server: ServerId, kind: Kind) -> bool {
        let posts = &self.after_spec[..self.servers[server].acknowledged.saturating_sub(1)];
        posts.iter().flatten().any(|(record, _)| record.kind == kind)
    }

    pub fn holders(&self, ticket: Ticket) -> Servers {
        self.servers.ids().filter(|&s| self.servers[s].acknowledged >= ticket.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use veilsum_protocol::params::index::Index;

    fn notice(sender: &str) -> Record {
        let (body, signature) = Default::default();
        Record { kind: Kind::Uploaded, sender: sender.into(), body, signature }
    }

    fn drain(outbox: &mut Outbox, server: ServerId) -> Vec<Content> {
        let next = || {
            let delivery = outbox.due(server, 1).pop()?;
            outbox.acknowledge(server, &delivery);
            Some(delivery.content)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_server_gets_what_it_lacks_and_everything_after_a_loss() {
        let (mut outbox, [a, b]) = (Outbox::new(2), [0, 1].map(ServerId::at));
        let post = vec![(notice("x"), Servers::only(a)), (notice("y"), Servers::NONE)];
        let ticket = outbox.push(post);
        let everything = [Content::Spec, Content::Records(vec![notice("x"), notice("y")])];
        assert_eq!(drain(&mut outbox, a), [Content::Spec, Content::Records(vec![notice("y")])]);
        assert_eq!(outbox.holders(ticket), Servers::only(a));
        assert_eq!(drain(&mut outbox, b), everything);

        outbox.lost(a, outbox.epoch(a));
        assert_eq!(outbox.holders(Ticket::SPEC), Servers::only(b));
        assert_eq!(drain(&mut outbox, a), everything);
    }

    #[test]
    fn answers_from_before_a_loss_change_nothing() {
        let (mut outbox, server) = (Outbox::new(1), ServerId::at(0));
        let early = outbox.due(server, 1).remove(0);
        outbox.lost(server, early.epoch);
        outbox.acknowledge(server, &early);
        assert_eq!(drain(&mut outbox, server), [Content::Spec]);
        outbox.lost(server, early.epoch);
        assert_eq!(outbox.due(server, 1), []);
    }
}
