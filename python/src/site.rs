//! What a site sets for all of a client's calls.

use std::path::PathBuf;

use pyo3::prelude::*;
use veilsum::{Client, Error};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Site {
    history_dir: Option<PathBuf>,
    require_history: bool,
    dp_budget: Option<f64>,
    dp_delta: Option<f64>,
}

impl Site {
    pub fn apply(self, client: Client) -> Result<Client, Error> {
        let client = self.history_dir.into_iter().fold(client, Client::with_history_dir);
        let client = if self.require_history { client.requiring_history() } else { client };
        match self.dp_budget {
            Some(epsilon) => client.with_dp_budget(epsilon, self.dp_delta),
            None => Ok(client),
        }
    }
}
