//! One client's work between the joins and the network.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Case;
use crate::LocalFederation;
use crate::cli::{Failure, sample};
use crate::client::setup::Setup;
use crate::protocol::codec;
use crate::protocol::index::{ClientId, Index};
use crate::protocol::join::{Joined, Joining, Peer};
use crate::tensor::{Checked, Operation, Quantised};

pub(super) fn time(case: &Case, local: &LocalFederation) -> Result<Duration, Failure> {
    let (client, input) = (local.client(0)?, sample::input(0, case.length));
    let setup = Setup::propose(
        client.federation(),
        client.name(),
        "bench",
        Operation::Mean,
        &input,
        &case.options,
    )?;
    let (terms, mut rng) = (&setup.terms, crate::system_rng());
    let mut joins: Vec<_> =
        setup.keys.ids().map(|own| Joining::start(terms, own, &setup.keys, &mut rng)).collect();
    let open = |(sender, (_, join)): (ClientId, &(Joining, Vec<u8>))| {
        (
            sender,
            Peer::open(terms, sender, join, setup.own, &client.links.identity.keys)
                .expect("the join was just sealed"),
        )
    };
    let joined = Joined::new(terms, setup.keys.ids().zip(&joins).map(open).collect(), &[]);
    let (joining, _) = joins.swap_remove(setup.own.position());

    let started = Instant::now();
    let input = Checked::new(input, setup.encoding.clone(), 1.0)?;
    let source = Arc::new(Quantised::alone(input, &mut rng));
    let encoder = codec::encoder(
        case.scheme,
        setup.geometry,
        joined.keys(),
        joining.conceal(&joined).expect("its own join is among them").0,
        source,
    );
    (0..setup.geometry.parts()).for_each(|part| drop(black_box(encoder.shards(part))));
    Ok(started.elapsed())
}
