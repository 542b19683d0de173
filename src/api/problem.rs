//! RFC 9457 problem documents.

use serde::{Deserialize, Serialize};

const TYPE_PREFIX: &str = "urn:veilsum:problem:";

/// Why a request was refused (RFC 9457).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Problem {
    /// A stable URN for programs to match.
    #[serde(rename = "type")]
    pub type_uri: String,
    /// The type in words.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// The cause, and what to do next.
    pub detail: String,
}

macro_rules! problem_kinds {
    ($($kind:ident = $status:literal $name:literal $title:literal,)*) => {
        /// The problem types.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ProblemKind { $($kind),* }

        impl ProblemKind {
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            /// The status, the last part of the type URN, and the title.
            pub fn describe(self) -> (u16, &'static str, &'static str) {
                match self { $(Self::$kind => ($status, $name, $title)),* }
            }
        }
    };
}

problem_kinds! {
    Invalid = 400 "invalid" "The request is malformed or past a limit",
    Unauthorized = 401 "unauthorized" "The token is missing or not valid here",
    Forbidden = 403 "forbidden" "The caller may not do this",
    UnknownRound = 404 "unknown-round" "This server does not have the round",
    UnknownRoute = 404 "unknown-route" "There is no such route",
    WrongMethod = 405 "wrong-method" "The route does not take this method",
    SlowBody = 408 "slow-body" "The body arrived too slowly",
    SpecDiffers = 409 "spec-differs" "The round has another spec",
    AlreadyWritten = 409 "already-written" "Other bytes are already stored there",
    MissingShard = 409 "missing-shard" "This server does not hold a shard",
    RoundInUse = 409 "round-in-use" "Other clients have come to the round",
    Expired = 410 "expired" "The round has expired",
    TooLarge = 413 "too-large" "The body is too large",
    MediaType = 415 "media-type" "The body has another media type",
    TooManyRounds = 429 "too-many-rounds" "The caller has too many open rounds",
    Unavailable = 503 "unavailable" "The server cannot answer just now",
    StorageFull = 507 "storage-full" "The server has no room just now",
    RoundTooLarge = 507 "round-too-large" "The round is larger than the server's storage cap or disk",
}

impl Problem {
    pub fn kind(&self) -> Option<ProblemKind> {
        let name = self.type_uri.strip_prefix(TYPE_PREFIX)?;
        ProblemKind::ALL.iter().copied().find(|kind| kind.describe().1 == name)
    }
}

#[cfg(feature = "server")]
impl ProblemKind {
    /// A problem of this type. `detail` may quote the request, so it is cut and cleaned.
    pub fn because(self, detail: impl ToString) -> Problem {
        let (status, name, title) = self.describe();
        let detail = crate::text::printable(&detail.to_string(), 1000);
        Problem { type_uri: format!("{TYPE_PREFIX}{name}"), title: title.into(), status, detail }
    }
}
