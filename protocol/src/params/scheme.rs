//! The parameters (H, s, T_h, v), and the loads they imply.

use std::fmt;

use crate::params::index::{GroupId, Index, ServerId};

const MAX_SERVERS: usize = 64;

/// How many servers there are, and how many of them may fail or collude.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scheme {
    servers: usize,
    stragglers: usize,
    /// `None` for all of them, which leaves it to the pad to hide the sum.
    colluding_servers: Option<usize>,
    group_size: usize,
}

/// Parameters that no scheme can meet.
#[derive(Debug, thiserror::Error)]
#[error("this scheme is impossible: {rule}. The nearest that works is {nearest}")]
pub struct SchemeError {
    rule: BrokenRule,
    nearest: Scheme,
}

#[derive(Debug, thiserror::Error)]
enum BrokenRule {
    #[error("there can be at most {MAX_SERVERS} servers")]
    TooManyServers,
    #[error("colluding_servers must be at least 1, or \"all\" in format 2")]
    NoPrivacy,
    #[error("group_size must be between 1 and the number of servers")]
    GroupSize,
    #[error("twice the stragglers must be fewer than the {0} servers that take part (2s < H)")]
    Stragglers(usize),
    #[error(
        "colluding_servers must be below the {0} groups that any two clients share \
         (k = floor(H/v) - floor(2s/v) - T_h must be at least 1)"
    )]
    NoDataPiece(usize),
}

impl Scheme {
    /// Checks the parameters. `stragglers` is the number of links each client may lose, and
    /// servers in a group of `group_size` get the same shard.
    pub fn new(
        servers: usize,
        stragglers: usize,
        colluding_servers: usize,
        group_size: usize,
    ) -> Result<Self, SchemeError> {
        Self { servers, stragglers, colluding_servers: Some(colluding_servers), group_size }
            .checked()
    }

    /// A scheme for `colluding_servers = "all"`, which needs format 2. It codes no random pieces,
    /// and any `servers` above twice the `stragglers` will do.
    pub fn trusting_no_server(
        servers: usize,
        stragglers: usize,
        group_size: usize,
    ) -> Result<Self, SchemeError> {
        Self { servers, stragglers, colluding_servers: None, group_size }.checked()
    }

    /// Whether it is for `colluding_servers = "all"`.
    pub fn trusts_no_server(&self) -> bool {
        self.colluding_servers.is_none()
    }

    /// The servers listed, spares included.
    pub fn servers(&self) -> usize {
        self.servers
    }

    /// s: the links of each client that may be dead or slow.
    pub fn stragglers(&self) -> usize {
        self.stragglers
    }

    /// T_h: the servers that may pool all they hold and still learn nothing.
    pub fn colluding_servers(&self) -> usize {
        self.colluding_servers.unwrap_or(self.servers)
    }

    /// v: the servers that get the same shard.
    pub fn group_size(&self) -> usize {
        self.group_size
    }

    /// What a client sends, in vectors.
    pub fn uplink_load(&self) -> f64 {
        self.active_servers() as f64 / self.pieces() as f64
    }

    /// The least and the most a client receives under our planner, in vectors.
    pub fn downlink_loads(&self) -> (f64, f64) {
        (self.needed_groups() as f64 / self.pieces() as f64, self.quorum() as f64)
    }

    /// No scheme on these servers has a lower worst downlink (the paper's Theorem 1).
    pub fn downlink_floor(&self) -> f64 {
        let shared = (self.active_servers() - 2 * self.stragglers) as f64;
        shared / (shared - self.random_pieces() as f64)
    }

    /// The paper's bound on the downlink of its own method, in vectors.
    pub fn paper_downlink_bound(&self, clients: usize) -> f64 {
        let (groups, needed) = (self.groups(), self.needed_groups());
        let reached = groups - self.stragglers.saturating_sub(groups * (self.group_size - 1));
        let bins = (0..needed as u128).fold(1, |bins, i| bins * (reached as u128 - i) / (i + 1));
        let others = clients.saturating_sub(1) as u128;
        let answers = (others - others.div_ceil(bins)) as f64 + self.group_size as f64;
        answers * needed as f64 / self.pieces() as f64
    }
}

// The `veilsum` crate exports `Scheme`, and these methods are no part of its interface.
#[doc(hidden)]
impl Scheme {
    /// `colluding_servers` as a federation file has it, without quotes.
    pub fn colluding_text(&self) -> String {
        self.colluding_servers.map_or("all".to_owned(), |count| count.to_string())
    }

    /// The number of groups, G.
    pub fn groups(&self) -> usize {
        self.servers / self.group_size
    }

    /// The number of servers that take part, H = Gv.
    pub fn active_servers(&self) -> usize {
        self.groups() * self.group_size
    }

    pub fn server_ids(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        ServerId::first(self.active_servers())
    }

    /// The number of servers that every client can reach, H − s.
    pub fn quorum(&self) -> usize {
        self.active_servers() - self.stragglers
    }

    /// The servers whose word it takes to believe that a client has posted: more than may lie, but
    /// no more than any two clients are sure to share.
    pub fn witnesses(&self) -> usize {
        (self.stragglers + 1).min(self.quorum() - self.stragglers)
    }

    /// The number of groups that any two clients share, and that decoding needs, R.
    pub fn needed_groups(&self) -> usize {
        self.groups() - 2 * self.stragglers / self.group_size
    }

    /// The number of data pieces that are coded together, k.
    pub fn pieces(&self) -> usize {
        self.needed_groups() - self.random_pieces()
    }

    /// The number of random pieces that are coded with them, T.
    fn random_pieces(&self) -> usize {
        self.colluding_servers.unwrap_or(0)
    }

    pub fn group_of(&self, server: ServerId) -> GroupId {
        GroupId::at(server.position() / self.group_size)
    }

    pub fn servers_of(&self, group: GroupId) -> impl Iterator<Item = ServerId> {
        self.server_ids().skip(group.position() * self.group_size).take(self.group_size)
    }

    /// The most a client receives under our planner while links stay as they were.
    pub fn worst_downlink(&self, clients: usize) -> f64 {
        self.downlink_loads().1.min(self.paper_downlink_bound(clients))
    }

    fn checked(self) -> Result<Self, SchemeError> {
        match self.broken_rule() {
            None => Ok(self),
            Some(rule) => Err(SchemeError { rule, nearest: self.nearest() }),
        }
    }

    fn broken_rule(&self) -> Option<BrokenRule> {
        if self.servers > MAX_SERVERS {
            Some(BrokenRule::TooManyServers)
        } else if self.colluding_servers == Some(0) {
            Some(BrokenRule::NoPrivacy)
        } else if !(1..=self.servers).contains(&self.group_size) {
            Some(BrokenRule::GroupSize)
        } else if self.stragglers.saturating_mul(2) >= self.active_servers() {
            Some(BrokenRule::Stragglers(self.active_servers()))
        } else if self.random_pieces() >= self.needed_groups() {
            Some(BrokenRule::NoDataPiece(self.needed_groups()))
        } else {
            None
        }
    }

    /// The valid scheme whose parameters differ least. Ties keep the privacy, then the stragglers.
    fn nearest(&self) -> Self {
        let colluding = |count| self.colluding_servers.map(|_| count);
        let mut best =
            Self { servers: 2, stragglers: 0, colluding_servers: colluding(1), group_size: 1 };
        let distance = |other: &Self| {
            let privacy = self.random_pieces().abs_diff(other.random_pieces()) as u128;
            let tolerance = self.stragglers.abs_diff(other.stragglers) as u128;
            let servers = self.servers.abs_diff(other.servers) as u128;
            let grouping = self.group_size.abs_diff(other.group_size) as u128;
            (privacy + tolerance + servers + grouping, privacy, tolerance, servers)
        };
        for servers in 1..=MAX_SERVERS {
            for group_size in 1..=servers {
                for stragglers in 0..servers.div_ceil(2) {
                    for colluding_servers in (1..=servers / group_size).map(colluding) {
                        let other = Self { servers, stragglers, colluding_servers, group_size };
                        if other.broken_rule().is_none() && distance(&other) < distance(&best) {
                            best = other;
                        }
                    }
                }
            }
        }
        best
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { servers, stragglers, group_size, .. } = self;
        let colluding_servers = self.colluding_text();
        write!(
            f,
            "servers {servers}, stragglers {stragglers}, \
             colluding_servers {colluding_servers}, group_size {group_size}"
        )
    }
}
