//! Prometheus metrics. Labels come from fixed sets, never from a request's own text.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    registry: Registry,
    pub requests: Family<Labels<2>, Counter>,
    pub request_seconds: Family<Labels<1>, Histogram>,
    pub connections: Gauge,
    pub shard_bytes: Counter,
    pub aggregate_bytes: Counter,
    pub sums_requested: Counter,
    pub sums_computed: Counter,
    pub rounds_created: Counter,
    pub rounds_expired: Counter,
    pub rounds_evicted: Counter,
    pub rounds: Gauge,
    pub reserved_bytes: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }

        let mut registry = Registry::with_prefix("veilsum");
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 9));
        let request_seconds = Family::new_with_constructor(histogram);
        registry.register("request_seconds", "Time to answer, by route", request_seconds.clone());
        let r = &mut registry;
        Self {
            request_seconds,
            requests: add(r, "requests", "Requests answered, by route and status"),
            connections: add(r, "connections", "Open connections"),
            shard_bytes: add(r, "shard_bytes", "Shard bytes stored"),
            aggregate_bytes: add(r, "aggregate_bytes", "Aggregate bytes served"),
            sums_requested: add(r, "sums_requested", "Terms asked for in aggregates"),
            sums_computed: add(r, "sums_computed", "Terms that were not in the cache"),
            rounds_created: add(r, "rounds_created", "Rounds created"),
            rounds_expired: add(r, "rounds_expired", "Rounds removed for their age"),
            rounds_evicted: add(r, "rounds_evicted", "Rounds removed to make room"),
            rounds: add(r, "rounds", "Rounds in the database"),
            reserved_bytes: add(r, "reserved_bytes", "Bytes reserved by those rounds"),
            registry,
        }
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("writing to a string cannot fail");
        text
    }
}
