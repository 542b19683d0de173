//! One server's share of a round's shards and aggregates, with no client work beside it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Method;

use super::Case;
use crate::cli::{Failure, sample};
use crate::client::Setup;
use crate::client::links::Call;
use crate::protocol::plan::{Plan, Table};
use crate::protocol::sets::Members;
use crate::tensor::Operation;
use crate::{Client, Downlink, LocalFederation};

const SERVER: usize = 0;

pub(super) async fn time(case: &Case, local: &LocalFederation) -> Result<Duration, Failure> {
    let clients =
        (0..case.clients).map(|index| local.client(index)).collect::<Result<Vec<_>, _>>()?;
    let (first, input) = (&clients[0], sample::input(0, case.length));
    let setup = Setup::propose(
        first.federation(),
        first.name(),
        "bench",
        Operation::Mean,
        &input,
        &case.options,
    )?;
    let reaches = |client: usize, server: usize| {
        !case.dead_links || !sample::dead_links(&case.scheme, client).contains(&server)
    };
    let column =
        |server: usize| (0..case.clients).filter(|&client| reaches(client, server)).collect();
    let columns: Vec<Members> = (0..case.scheme.active_servers()).map(column).collect();
    let plan = |&reader: &usize| {
        let table = Table::new(
            &setup.everyone(),
            columns.iter().enumerate().filter(|(s, _)| reaches(reader, *s)),
        );
        let plan = Plan::new(&case.scheme, setup.geometry.field, &table, Downlink::Merged, None);
        (reader, plan.expect("no client has more than s dead links"))
    };
    let plans: Vec<_> = columns[SERVER].iter().map(plan).collect();
    // The server's work does not depend on the symbols' values.
    let shard = Bytes::from(vec![1; setup.geometry.part_bytes(0)]);
    for &client in &columns[SERVER] {
        send(&clients[client], &Call::json(Method::PUT, setup.id, "", &setup.spec)).await?;
    }

    let started = Instant::now();
    for part in 0..setup.geometry.parts() {
        for client in columns[SERVER].iter().map(|&client| &clients[client]) {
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
            for query in plan.queries.iter().filter(|query| query.server == SERVER) {
                send(&clients[*reader], &Call::aggregate(&setup, part, query)).await?;
            }
        }
    }
    Ok(started.elapsed())
}

pub(super) async fn time_request(local: &LocalFederation) -> Result<Duration, Failure> {
    const COUNT: u32 = 1000;
    let (client, call) = (local.client(0)?, Call::at("/v1/server"));
    send(&client, &call).await?;
    let started = Instant::now();
    for _ in 0..COUNT {
        send(&client, &call).await?;
    }
    Ok(started.elapsed() / COUNT)
}

async fn send(client: &Client, call: &Call) -> Result<Bytes, Failure> {
    let answer = client.links.send(SERVER, call).await;
    answer.map_err(|failure| Failure::BenchServer {
        server: client.links.server_name(SERVER),
        reason: failure.to_string(),
    })
}
