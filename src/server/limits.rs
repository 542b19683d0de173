//! What an operator can tune, and the limits that are fixed.

use std::time::Duration;

use crate::units::{parse_bytes, parse_duration};

pub const MAX_BODY_BYTES: usize = veilsum_protocol::params::geometry::MAX_PART_BYTES;
pub const MAX_JSON_DEPTH: usize = 16;
/// The most values in a JSON request, which is counted before it is parsed. The limits below allow
/// less than half as many. A spec has no such limit, since it is never parsed into a tree.
pub const MAX_JSON_VALUES: usize = 20_000;
pub const MAX_TERMS: usize = 1000;
/// The most shards that one aggregate may name, over all its terms.
pub const MAX_SUMMANDS: usize = 4000;
pub const MAX_RECORDS: usize = 1000;
pub const MAX_SHARD_LENGTH: u64 = 1 << 36;
pub const MAX_PARTS: u64 = 1 << 20;
/// The most absence notices that are kept for one client. A new one takes the place of the oldest.
pub const MAX_ABSENCES: u32 = 1000;
pub const MAX_WAIT_SECONDS: u32 = 30;
/// A batch ends once its answers have passed this. Only the last counts against its caller's
/// allowance, so the others may take no more than a connection's buffer does.
pub const MAX_BATCH_ANSWER_BYTES: usize = 64 << 10;
/// A batch ends before a poll that would hold more of its answers than this while it waits.
pub const MAX_BYTES_BEFORE_POLL: usize = 1 << 10;

/// The caches that `--cache-size` does not cover. In the largest cohort, a round takes about 50 KiB,
/// its feed 2 MiB, and a token for each client 1 MiB.
pub const ROUND_CACHE_BYTES: u64 = 4 << 20;
pub const FEED_CACHE_BYTES: u64 = 16 << 20;
pub const TOKEN_CACHE_BYTES: u64 = 4 << 20;

/// Limits that an operator can set.
#[derive(Clone, Debug, clap::Parser)]
#[command(about = None, long_about = None)]
pub struct Limits {
    /// How long a round is kept after it is created or its second client comes, such as 90s, 30m, 24h or 7d
    #[arg(long, env = "VEILSUM_RETENTION", value_name = "TIME", value_parser = parse_duration, default_value = "24h")]
    pub retention: Duration,

    /// The most that rounds may reserve, such as 200GiB; finished rounds make way, and open ones only while nobody but their creator has come
    #[arg(long, env = "VEILSUM_STORAGE_CAP", value_name = "SIZE", value_parser = parse_bytes)]
    pub storage_cap: Option<u64>,

    /// The most unfinished rounds that one client may have created
    #[arg(long, env = "VEILSUM_MAX_OPEN_ROUNDS", value_name = "N", default_value_t = 1000)]
    pub max_open_rounds: u32,

    /// The most connections served at once
    #[arg(long, env = "VEILSUM_MAX_CONNECTIONS", value_name = "N", default_value_t = 8192)]
    pub max_connections: u32,

    /// How long a connection may make no progress; a whole body may take four times this
    #[arg(long, env = "VEILSUM_STALL_TIMEOUT", value_name = "TIME", value_parser = parse_duration, default_value = "30s")]
    pub stall_timeout: Duration,

    /// How long a connection stays open between requests; keep it above a balancer's
    #[arg(long, env = "VEILSUM_IDLE_TIMEOUT", value_name = "TIME", value_parser = parse_duration, default_value = "620s")]
    pub idle_timeout: Duration,

    /// Memory for sums, joins and shares that other clients will ask for too
    #[arg(long, env = "VEILSUM_CACHE_SIZE", value_name = "SIZE", value_parser = parse_bytes, default_value = "96MiB")]
    pub cache_size: u64,
}

/// The defaults above, whatever the environment says.
impl Default for Limits {
    fn default() -> Self {
        use clap::{CommandFactory, FromArgMatches};
        let command = Self::command().mut_args(|argument| argument.env(None));
        Self::from_arg_matches(&command.get_matches_from(["veilsum"])).expect("the defaults parse")
    }
}
