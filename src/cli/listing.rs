//! The flags that `veilsum rounds` and `veilsum watch` share.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;

use super::Failure;
use super::arguments::{Credentials, Folders};
use crate::api::activity::{MAX_ROUNDS, USUAL_ROUNDS};
use crate::client::activity::{Settings, Viewer};
use crate::units::parse_duration;

#[derive(clap::Args)]
pub struct Listing {
    /// A name to show in place of its id, where servers know only ids; may be repeated
    #[arg(long, value_name = "NAME")]
    round: Vec<String>,

    /// The most rounds to list, up to 200
    #[arg(long, value_name = "N", value_parser = round_count(), default_value_t = USUAL_ROUNDS)]
    limit: usize,

    /// Call an unfinished round stalled once nothing has happened in it for this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "10m")]
    stalled_after: Duration,

    /// Give an alert for a member that has missed this many rounds in a row
    #[arg(long, value_name = "N", value_parser = round_count(), default_value_t = 1)]
    missed: usize,

    #[command(flatten)]
    folders: Folders,
}

impl Listing {
    /// The ids that clap has for these flags.
    pub const FLAGS: [&str; 4] = ["round", "limit", "stalled_after", "missed"];

    pub fn viewer(&self, credentials: &Credentials) -> Result<Viewer, Failure> {
        let Self { limit, stalled_after, missed, .. } = *self;
        let settings = Settings { limit, stalled_after, missed };
        let client = self.folders.clone().apply(credentials.client()?);
        let mut viewer = Viewer::new(client.links.clone(), settings);
        // The log also has names that were refused.
        client.recent_round_names().iter().for_each(|name| _ = viewer.learn(name));
        self.round.iter().try_for_each(|name| viewer.learn(name))?;
        Ok(viewer)
    }
}

fn round_count() -> RangedU64ValueParser<usize> {
    (1..=MAX_ROUNDS as u64).into()
}
