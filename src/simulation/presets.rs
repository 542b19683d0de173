//! Scenarios made for one question each.

use std::time::Duration;

use rand::RngExt;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::geometry::Sizes;
use veilsum_protocol::params::index::PerClient;
use veilsum_protocol::params::version::Protocol;

use super::batches::Batches;
use super::lies::{Liar, Lie};
use super::scenario::{Fate, Scenario};
use crate::federation::usual_protocol;
use crate::{Downlink, Field, Scheme};

fn healthy_fates(clients: usize, grace: Duration) -> PerClient<Fate> {
    PerClient::from_fn(clients, |_| Fate {
        start: Some(Duration::ZERO),
        crash: None,
        restart: None,
        bystander: None,
        has_other_spec: false,
        grace,
        downlink: Downlink::Merged,
    })
}

impl Scenario {
    /// A perfect network, where only the disks take time: 2 ms a write.
    pub fn healthy(seed: u64, scheme: Scheme, clients: usize) -> Self {
        Self {
            seed,
            protocol: usual_protocol(scheme),
            scheme,
            keeps_journals: true,
            min_clients: clients,
            colluders: None,
            is_private: false,
            fates: healthy_fates(clients, Duration::from_secs(10)),
            operation: Operation::Sum,
            field: Field::M61,
            length: 20,
            sizes: Sizes { block_length: 6, part_bytes: 48 },
            is_blank: false,
            timeout: Duration::from_secs(400),
            storm: Duration::ZERO,
            fault_rate: 0.0,
            dead_links: 0,
            latency: 0,
            delay: Duration::ZERO,
            lag: |_, _| Duration::ZERO,
            part_time: Duration::ZERO,
            liars: Vec::new(),
            takes_absences: true,
            batches: Batches::Everywhere,
            lost_disk: None,
            expiry: None,
            earlier: None,
            rogue: None,
            misdeed: None,
            max_load: None,
        }
    }

    /// The same on six servers with s = 1 and T_h = 2, whose least load is 2.
    pub fn on_six(seed: u64, clients: usize) -> Self {
        Self::healthy(seed, Scheme::new(6, 1, 2, 1).unwrap(), clients)
    }

    /// The same in protocol 2, with `"all"`.
    pub fn trusting_none(seed: u64, servers: usize, stragglers: usize, clients: usize) -> Self {
        Self::healthy(seed, Scheme::trusting_no_server(servers, stragglers, 1).unwrap(), clients)
    }

    /// No faults, but no grace either, so that clients propose different sets at the same time.
    pub fn hasty(seed: u64) -> Self {
        let fates = healthy_fates(5, Duration::ZERO);
        Self { fates, min_clients: 2, latency: 30, ..Self::on_six(seed, 5) }
    }

    /// Ten clients with no fault, on whichever scheme the seed draws.
    pub fn instant(seed: u64, protocol: Protocol, min_clients: usize, timeout: Duration) -> Self {
        let scheme = Self::draw(seed, protocol).scheme;
        Self { protocol, min_clients, timeout, ..Self::healthy(seed, scheme, 10) }
    }

    /// The scheme, the cohort and the round that the seed draws for protocol 2, with no fault.
    pub fn calm(seed: u64) -> Self {
        let drawn = Self::draw_for(seed, Protocol::Two, |rng| {
            let clients = rng.random_range(4..=5);
            (clients, clients - usize::from(rng.random_bool(0.65)))
        });
        let Self { protocol, min_clients, operation, field, length, sizes, latency, .. } = drawn;
        let healthy =
            Self { batches: drawn.batches, ..Self::healthy(seed, drawn.scheme, drawn.cohort()) };
        Self { protocol, min_clients, operation, field, length, sizes, latency, ..healthy }
    }

    pub fn lagging(lag: fn(usize, &str) -> Duration, timeout: Duration) -> Self {
        Self { lag, timeout, ..Self::on_six(0, 10) }
    }

    /// One wrong server, and links that fail often for the whole round.
    pub fn lying_in_a_storm(seed: u64) -> Self {
        let (storm, liars) = (Duration::from_secs(3600), vec![Liar::always(0, Lie::SpoilsSums)]);
        Self { storm, timeout: 2 * storm, fault_rate: 0.12, liars, ..Self::on_six(seed, 3) }
    }

    /// A long vector, on links with some dead ones and the rest this narrow.
    pub fn narrow(part_time: Duration) -> Self {
        let healthy = Self::lagging(|_, _| Duration::ZERO, 400 * part_time);
        let max_load = Some(healthy.scheme.quorum());
        Self { part_time, max_load, dead_links: 1, latency: 30, length: 160, ..healthy }
    }
}
