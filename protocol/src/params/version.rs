//! Everything that differs between the two protocols. The rest of the code never compares
//! versions: it asks for a label, or whether a feature or a [`Defence`] is in force.

use serde::{Deserialize, Serialize};

/// The protocol of a federation. Its number is the `format` of the federation file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub enum Protocol {
    /// The paper's scheme. Random pieces hide the sum from T servers, and a quorum must be honest.
    #[default]
    One,
    /// That scheme with every [`Defence`], so that no server has to be trusted.
    Two,
}

/// What protocol 2 adds to protocol 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defence {
    /// Every contributor adds one mask that only the cohort knows, and readers subtract it. It
    /// hides the sum from all servers together, so the random pieces become optional.
    Pad,
    /// The MAC key, the pad, the blinding keys and the pairwise masks derive from the view: a MAC
    /// that depends on the joined set and its joins. Clients that were shown different ones make
    /// masks that do not cancel. Without it, keys derive from the round's context alone.
    View,
    /// `uploaded` signs the view. A notice that signs another is ignored, and an uploaded set
    /// counts only with a notice from each member. Without it, that notice is empty.
    SignedView,
    /// Before it posts shares, a client signs `confirmed` for one view and uploaded set, and waits
    /// for t confirmations of the same pair. Without it, a quorum of servers is believed.
    Confirmation,
    /// Shares are blinded with a key of the cohort, so servers never read them.
    BlindedShares,
    /// It takes more than s servers to say that a name is used or expired, or else a record under
    /// the client's own key. Without it one server can, until H − s others hold the client's join.
    Corroboration,
    /// Readers refuse a result whose norm is more than updates within `max_norm` can add up to.
    NormCheck,
}

/// A protocol number that this build does not know.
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
        match defence {
            #[cfg(any(test, feature = "test-hooks"))]
            _ if SWITCHED_OFF.get() == Some(defence) => false,
            _ => self == Self::Two,
        }
    }

    /// Whether integers, the weight and floats with no declared limit are multi-limb or ranged.
    pub fn has_limbs(self) -> bool {
        self == Self::Two
    }

    /// Whether a round may add noise. That needs every client's own noise to stay secret.
    pub fn has_privacy(self) -> bool {
        self == Self::Two
    }

    /// Whether the floats of a weighted mean may be dequantised.
    pub fn can_dequantise(self) -> bool {
        self == Self::Two
    }

    /// Whether a round may have `same`, `since` and `max_norm`.
    pub fn can_check_members(self) -> bool {
        self == Self::Two
    }

    /// Whether a spec may give its tensors by templates.
    pub fn has_templates(self) -> bool {
        self == Self::Two
    }

    /// Whether a client sends several requests as one, to servers that take those.
    pub fn has_batches(self) -> bool {
        self == Self::Two
    }

    /// Whether a client tells a feed how many notices it is waiting for.
    pub fn has_batched_feeds(self) -> bool {
        self == Self::Two
    }

    /// Whether a reader can fetch and check its own box of a join without the rest.
    pub fn has_inclusion_proofs(self) -> bool {
        self == Self::Two
    }

    /// Whether each spec has a round of its own, and clients post their declarations and
    /// absence notices under the name.
    pub fn has_declarations(self) -> bool {
        self == Self::Two
    }

    /// Whether clients post complaints, and servers refuse the joins and decisions that nobody
    /// could use.
    pub fn has_complaints(self) -> bool {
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

#[cfg(any(test, feature = "test-hooks"))]
thread_local! {
    /// The defence that `hooks::without` has taken out on this thread.
    pub(crate) static SWITCHED_OFF: std::cell::Cell<Option<Defence>> =
        const { std::cell::Cell::new(None) };
}
