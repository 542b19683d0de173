//! One server's share of a round's shards and aggregates, with no client work beside it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use veilsum_protocol::coding::plan::{Plan, Table};
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::index::{ClientId, Index, PerClient, PerServer, ServerId};
use veilsum_protocol::params::sets::Members;

use super::Case;
use crate::cli::{Failure, sample};
use crate::client::links::{Answer, Call};
use crate::{Client, Downlink, LocalFederation};

fn measured() -> ServerId {
    ServerId::at(0)
}

pub(super) async fn time(case: &Case, local: &LocalFederation) -> Result<Duration, Failure> {
    let clients =
        (0..case.clients).map(|index| local.client(index)).collect::<Result<PerClient<_>, _>>()?;
    let (first, input) = (&clients[ClientId::at(0)], sample::input(0, case.length));
    let setup = first.propose("bench", Operation::Mean, &input, &case.options)?;
    let reaches = |client: ClientId, server: ServerId| {
        !case.dead_links
            || !sample::dead_links(&case.scheme, client.position()).contains(&server.position())
    };
    let column =
        |server: ServerId| clients.ids().filter(|&client| reaches(client, server)).collect();
    let columns: PerServer<Members> = case.scheme.server_ids().map(column).collect();
    let plan = |&reader: &ClientId| {
        let table = Table::new(
            &setup.terms.everyone(),
            columns.iter().filter(|(s, _)| reaches(reader, *s)),
        );
        let plan = Plan::new(&case.scheme, setup.geometry.field, &table, Downlink::Merged, None);
        (reader, plan.expect("no client has more than s dead links"))
    };
    let plans: Vec<_> = columns[measured()].iter().map(plan).collect();
    // The server's work does not depend on the symbols' values.
    let shard = Bytes::from(vec![1; setup.geometry.part_bytes(0)]);
    for &client in &columns[measured()] {
        send(&clients[client], &Call::create(&setup)).await?;
    }

    let started = Instant::now();
    for part in 0..setup.geometry.parts() {
        for client in columns[measured()].iter().map(|&client| &clients[client]) {
            send(
                client,
                &Call::part(
                    setup.id,
                    client.name(),
                    part,
                    shard.slice(..setup.geometry.part_bytes(part)),
                ),
            )
            .await?;
        }
    }
    for part in 0..setup.geometry.parts() {
        for (reader, plan) in &plans {
            for query in plan.queries.iter().filter(|query| query.server == measured()) {
                send(&clients[*reader], &Call::aggregate(&setup, part, query)).await?;
            }
        }
    }
    Ok(started.elapsed())
}

pub(super) async fn time_request(local: &LocalFederation) -> Result<Duration, Failure> {
    const COUNT: u32 = 1000;
    let (client, call) = (local.client(0)?, Call::introduction());
    send(&client, &call).await?;
    let started = Instant::now();
    for _ in 0..COUNT {
        send(&client, &call).await?;
    }
    Ok(started.elapsed() / COUNT)
}

async fn send<A: Answer>(client: &Client, call: &Call<A>) -> Result<A::Value, Failure> {
    let answer = client.links.send(measured(), call).await;
    answer.map_err(|failure| Failure::BenchServer {
        server: client.links.server_name(measured()),
        reason: failure.to_string(),
    })
}
