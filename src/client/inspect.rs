//! Read-only looks at the servers, for `veilsum status` and `veilsum check`.

use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;

use super::links::{Call, Failure};
use super::transport::{HttpTransport, Transport};
use super::{Client, Error, round_id};
use crate::api::{Feed, Health, Report, RoundSpec, ServerInfo};
use crate::federation::Federation;
use crate::federation::token::unix_time;
use crate::protocol::record::Record;

const PATIENCE: Duration = Duration::from_secs(5);

/// A round as the servers describe it just now.
pub struct Status {
    pub id: uuid::Uuid,
    pub spec: RoundSpec,
    /// Each server's report, or why there is none.
    pub reports: Vec<Result<Vec<String>, String>>,
    /// Unverified: they are only displayed.
    pub notices: Vec<Record>,
}

impl Client {
    pub(crate) async fn status(&self, round: &str) -> Result<Status, Error> {
        let id = round_id(self.federation(), round)?;
        let view = async |server: usize| {
            let spec: RoundSpec = self.glance(server, Call::get(id, "")).await?;
            let report: Report = self.glance(server, Call::get(id, "/report")).await?;
            let feed: Feed = self.glance(server, Call::get(id, "/notices")).await?;
            Ok::<_, Failure>((spec, report, feed))
        };
        let views = join_all((0..self.links.count()).map(view)).await;
        let specs = || views.iter().flatten().map(|(spec, ..)| spec);
        let Some(spec) =
            specs().max_by_key(|spec| specs().filter(|other| other == spec).count()).cloned()
        else {
            let failures: Vec<_> = views.into_iter().filter_map(Result::err).enumerate().collect();
            return Err(self.links.refusal_error(&failures));
        };
        let mut status = Status { id, spec, reports: Vec::new(), notices: Vec::new() };
        for view in views {
            status.reports.push(match view {
                Ok((spec, report, feed)) if spec == status.spec => {
                    status.notices.extend(feed.notices.into_iter().map(Record::from));
                    Ok(report.received)
                }
                Ok(_) => Err("it holds another spec".to_owned()),
                Err(failure) => Err(failure.to_string()),
            });
        }
        Ok(status)
    }

    /// Who the server at this position says it is, asked with this client's token.
    pub(crate) async fn introduce(&self, server: usize) -> Result<ServerInfo, String> {
        self.glance(server, Call::at("/v1/server")).await.map_err(|failure| failure.to_string())
    }

    async fn glance<T: DeserializeOwned>(
        &self,
        server: usize,
        mut call: Call,
    ) -> Result<T, Failure> {
        call.timeout = PATIENCE;
        self.links.read(server, &call).await
    }
}

/// A ready server, as anyone can see it.
pub struct Vitals {
    pub name: String,
    /// Seconds that its clock is ahead of ours.
    pub clock_lead: i64,
    pub federation_file: String,
}

/// Each server's vitals, or why it is not ready. This needs no key, so operators can run it too.
pub async fn vitals(federation: &Federation) -> Result<Vec<Result<Vitals, String>>, Error> {
    let transport = HttpTransport::new(federation)?;
    let probe = async |server: usize| {
        let request = http::Request::get("/readyz").body(Default::default()).expect("a valid path");
        let answer = tokio::time::timeout(PATIENCE, transport.send(server, request, 1 << 16)).await;
        let answer = answer.map_err(|_| format!("no answer in {PATIENCE:?}"))??;
        match serde_json::from_slice::<Health>(answer.body()) {
            Ok(Health { server, time, federation_file }) => Ok(Vitals {
                name: server,
                clock_lead: (time as i64).saturating_sub(unix_time() as i64),
                federation_file,
            }),
            Err(_) => Err(format!(
                "/readyz answers HTTP {}, not as a ready veilsum server",
                answer.status()
            )),
        }
    };
    Ok(join_all((0..federation.active_servers().len()).map(probe)).await)
}
