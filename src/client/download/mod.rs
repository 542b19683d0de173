//! Fetching, decoding and checking the sum, part by part, around servers that fail or lie.

mod part;
mod sources;

use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use tokio::task::JoinSet;

pub use sources::Sources;

use super::pace::paced;
use super::session::{LINK_GRACE, Session};
use super::{Error, Stage};
use crate::compute;
use crate::protocol::codec::{Decoder, Encoder};
use crate::protocol::sets::Members;
use crate::tensor::{Assembled, Assembler, ZeroWeight};

pub struct Download {
    pub session: Arc<Session>,
    pub contributors: Members,
    pub decoder: Arc<dyn Decoder>,
    /// This client's own input, kept only for the paper's downlink.
    pub own: Option<Arc<dyn Encoder>>,
}

impl Download {
    pub async fn run(self) -> Result<Assembled, Error> {
        let (session, download) = (self.session.clone(), Arc::new(self));
        let setup = &session.setup;
        let parts = setup.geometry.parts();
        session.progress(Stage::Downloading, 0, parts);

        let _reporters: JoinSet<_> =
            session.servers().map(|s| sources::keep_report(session.clone(), s)).collect();
        let reported = |server: usize| {
            session
                .wait_for(move |state| state.sources.reports.contains_key(&server).then_some(true))
        };
        session.quorum_then_grace(|| LINK_GRACE, reported).await;

        let mut assembler = Assembler::new(&setup.layout, setup.scale, download.contributors.len());
        let fetches =
            stream::iter(0..parts).map(|part| compute::spawn(download.clone().checked_part(part)));
        let mut sums = paced(fetches, compute::parallel_parts() + 1).enumerate();
        while let Some((part, sum)) = sums.next().await {
            let sum = sum?;
            let pushed = compute::run(sum.len(), move || assembler.push(&sum).map(|()| assembler));
            assembler = pushed.await.map_err(|ZeroWeight| Error::ZeroWeight)?;
            session.progress(Stage::Downloading, part + 1, parts);
        }
        Ok(assembler.finish())
    }
}
