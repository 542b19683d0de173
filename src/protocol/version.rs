//! Everything that differs between the two protocols. The rest of the code never compares
//! versions: it asks for a label, or whether a feature or a [`Defence`] is in force.

use serde::{Deserialize, Serialize};

/// What a federation speaks. Its number is the `format` of its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub enum Protocol {
    /// The paper's scheme: noise hides the sum from T servers, and a quorum must keep its word.
    #[default]
    One,
    /// The same with every [`Defence`], so that no server has to be trusted.
    Two,
}

/// What protocol 2 adds. Protocol 1 has only the last two, which are not on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defence {
    /// Every contributor adds one stream that only the cohort knows, and readers subtract it. It
    /// hides the sum from all servers together, so the coding noise becomes optional.
    Pad,
    /// The check key, the pad, the sealing keys and the pairwise masks derive from the view: a MAC
    /// that depends on the joined set and its joins. Clients that were shown different ones make
    /// masks that do not cancel. Without it, keys derive from the round's context alone.
    View,
    /// `uploaded` signs the view. A notice that signs another is ignored, and an uploaded set
    /// counts only with a notice from each member. Without it, that notice is empty.
    SignedView,
    /// Before it posts shares, a client signs `confirmed` for one view and uploaded set, and waits
    /// for t confirmations of the same pair. Without it, a quorum of servers is believed.
    Confirmation,
    /// Shares are encrypted for the cohort, so servers never read them.
    SealedShares,
    /// Thin masks reach so far that c colluders and all dropouts together cannot cut their ring.
    /// Without it, they reach one client less on either side.
    RingWidth,
    /// It takes more than s servers to say that a name is used or expired, or else a record under
    /// the client's own key. Without it one server can, until H − s others hold the client's join.
    Corroboration,
    /// A client keeps a journal for each round name, and never starts a second time under one that
    /// it has uploaded under. Otherwise a second run could give up the mask key of an old join,
    /// whose self seed the first run gave up.
    Journal,
    /// The journal holds what its seed has been used for. Otherwise a restart could put another
    /// input under the same masks, or give up shares for a second set.
    Ledger,
}

/// A format or protocol from the future.
#[derive(Debug, thiserror::Error)]
#[error("this veilsum knows formats 1 and 2, not {0}; use one of those, or upgrade veilsum")]
pub struct UnknownProtocol(pub i64);

impl Protocol {
    /// What new federations speak.
    pub const NEWEST: Self = Self::Two;

    /// Its number, in a spec and in a federation file.
    pub fn number(self) -> u32 {
        match self {
            Self::One => 1,
            Self::Two => 2,
        }
    }

    /// The text that keeps `purpose` apart from all others, and from itself in the other protocol.
    pub fn label(self, purpose: &str) -> String {
        format!("veilsum/{} {purpose}", self.number())
    }

    /// Whether `defence` is in force.
    pub fn has(self, defence: Defence) -> bool {
        #[cfg(test)]
        if SWITCHED_OFF.get() == Some(defence) {
            return false;
        }
        match (self, defence) {
            (Self::Two, _) | (_, Defence::Journal | Defence::Ledger) => true,
            (Self::One, _) => false,
        }
    }

    /// Whether integers, the weight and floats with no declared limit are sent whole or measured.
    pub fn has_wide_values(self) -> bool {
        self == Self::Two
    }

    /// Whether a round may add noise. That needs every other client's share of it to stay secret.
    pub fn has_privacy(self) -> bool {
        self == Self::Two
    }

    /// Whether the floats of a weighted mean may be dequantised.
    pub fn can_dequantise(self) -> bool {
        self == Self::Two
    }

    /// Whether a client tells a feed how many notices it is waiting for.
    pub fn has_batched_feeds(self) -> bool {
        self == Self::Two
    }

    /// Whether a reader can fetch and check its own box of a join without the rest.
    pub fn has_excerpts(self) -> bool {
        self == Self::Two
    }

    /// Whether each spec has a round of its own, and clients declare theirs under the name.
    pub fn has_declarations(self) -> bool {
        self == Self::Two
    }

    /// A spec leaves protocol 1 unnamed, since servers from before protocol 2 refuse the key.
    pub fn is_implied(&self) -> bool {
        *self == Self::One
    }
}

impl TryFrom<u32> for Protocol {
    type Error = UnknownProtocol;

    fn try_from(number: u32) -> Result<Self, UnknownProtocol> {
        let known = [Self::One, Self::Two].into_iter().find(|known| known.number() == number);
        known.ok_or(UnknownProtocol(number.into()))
    }
}

impl From<Protocol> for u32 {
    fn from(protocol: Protocol) -> Self {
        protocol.number()
    }
}

#[cfg(test)]
thread_local! {
    static SWITCHED_OFF: std::cell::Cell<Option<Defence>> = const { std::cell::Cell::new(None) };
}

/// Runs `attack` on this thread without `defence`, to show that it is what stops the attack.
#[cfg(all(test, feature = "server"))]
pub fn without<T>(defence: Defence, attack: impl FnOnce() -> T) -> T {
    SWITCHED_OFF.set(Some(defence));
    let outcome = attack();
    SWITCHED_OFF.set(None);
    outcome
}
