//! The adversary's answers. It acknowledges every write and grants every motion.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response};
use veilsum_protocol::agreement::paxos::Acceptor;
use veilsum_protocol::hooks;
use veilsum_protocol::messages::join::{self, JoinLayout};
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::{ClientId, GroupId, Index, ServerId};
use veilsum_protocol::params::{kernels, sets};

use super::{Adversary, Process};
use crate::api::{
    self, AggregateRequest, Base64, Feed, Lookup, ProblemKind, Records, Report, ShareSum,
    ShareSumRequest, ShareTerm, Vote,
};
use crate::client::links::transport::{NoAnswer, Transport};
use crate::simulation::batches::{Batches, answer_each, is_batch};
use crate::simulation::lies::{answer, refusal};

/// One honest process's way to all the servers.
pub struct Link {
    pub adversary: Arc<Adversary>,
    pub process: Process,
}

#[async_trait]
impl Transport for Link {
    async fn send(
        &self,
        server: ServerId,
        request: Request<Bytes>,
        _: usize,
    ) -> Result<Response<Bytes>, NoAnswer> {
        tokio::time::sleep(Duration::from_millis(20)).await;
        if !is_batch(&request) {
            return Ok(self.answer(server, &request));
        }
        let (seed, mut rng) = (self.adversary.scenario.seed, self.adversary.rng(self.process));
        if !Batches::of_seed(seed).are_taken(server, &mut rng) {
            return Ok(refusal(ProblemKind::UnknownRoute));
        }
        let answer = |request| std::future::ready(Some(self.answer(server, &request)));
        Ok(answer_each(&request, answer).await.unwrap())
    }
}

impl Link {
    /// It answers the reads behind a poll at once, with whatever it has.
    fn answer(&self, server: ServerId, request: &Request<Bytes>) -> Response<Bytes> {
        let (Self { adversary, process }, path, body) =
            (self, request.uri().path(), request.body());
        let (setup, group) = (&adversary.setup, adversary.setup.scheme.group_of(server));
        let reply = match path.rsplit('/').next().unwrap() {
            "records" => {
                for record in serde_json::from_slice::<Records>(body).unwrap().records {
                    if setup.position(&record.sender) == Some(process.0) {
                        adversary
                            .records
                            .lock()
                            .entry((*process, record.kind))
                            .or_insert(record.into());
                    }
                }
                String::new()
            }
            "notices" => api::to_json(&Feed {
                next: 0,
                notices: Records::from_iter(adversary.feed(*process)).records,
            }),
            "lookup" => {
                let Lookup { kind, senders, own_box } = serde_json::from_slice(body).unwrap();
                let shown = |name: &String| {
                    let record = adversary.shown(*process, kind, setup.position(name)?)?;
                    let prove = |body| {
                        JoinLayout::of(&setup.terms).prove(body, &join::tree(body), process.0)
                    };
                    let body =
                        if own_box { prove(&record.body)?.into() } else { record.body.clone() };
                    Some(Record { body, ..record })
                };
                api::to_json(&senders.iter().filter_map(shown).collect::<Records>())
            }
            "share-sum" => {
                api::to_json(&adversary.sum_shares(*process, serde_json::from_slice(body).unwrap()))
            }
            "prepare" | "accept" => {
                api::to_json(&Vote { granted: true, state: Acceptor::default().into() })
            }
            "report" => api::to_json(&Report {
                server: String::new(),
                received: setup.names(&(&setup.terms.everyone() - &adversary.plot[process].framed)),
            }),
            "aggregates" => {
                let sum =
                    adversary.aggregate(*process, group, serde_json::from_slice(body).unwrap());
                return answer(200, sum);
            }
            _ if path.contains("/shards/") => {
                let held = adversary.shards.lock().insert((*process, group), body.clone());
                if held.is_some() {
                    adversary.resent.lock().insert(*process);
                }
                assert!(held.is_none_or(|held| held == body), "two uploads under one mask");
                String::new()
            }
            _ => String::new(),
        };
        answer(200, reply.into())
    }
}

impl Adversary {
    fn feed(&self, process: Process) -> Vec<Record> {
        let showing = &self.plot[&process];
        let joined = showing.joins.keys().copied().collect();
        let lists = [
            (Kind::Joined, &joined),
            (Kind::Complaint, &joined),
            (Kind::Uploaded, &(&showing.uploaded | &showing.framed)),
            (Kind::Confirmed, &joined),
            (Kind::Shares, &joined),
        ];
        let notices = lists.into_iter().flat_map(|(kind, senders)| {
            senders.iter().filter_map(move |&sender| self.shown(process, kind, sender))
        });
        let decisions =
            [(Kind::DecidedJoined, &joined), (Kind::DecidedUploaded, &showing.uploaded)];
        let decision = |(kind, set)| {
            if !showing.framed.is_empty() {
                self.record(process, kind)?;
            }
            let bitmap = sets::to_bitmap(set, self.setup.terms.cohort());
            let signed =
                self.records.lock().values().find(|r| r.kind == kind && r.body == bitmap).cloned();
            signed.or_else(|| Some(self.sign(*self.colluders.first()?, kind, bitmap)))
        };
        notices.chain(decisions.into_iter().filter_map(decision)).collect()
    }

    /// The record of `sender` that `process` gets. A colluder signs whatever that one wants to see.
    fn shown(&self, process: Process, kind: Kind, sender: ClientId) -> Option<Record> {
        let (showing, joins) = (&self.plot[&process], self.joins_of(process));
        let life =
            *showing.joins.get(&sender).filter(|_| !showing.withheld.contains(&(kind, sender)))?;
        if !self.colluders.contains(&sender) || matches!(kind, Kind::Join | Kind::Joined) {
            return self.record((sender, life), kind);
        }
        if kind == Kind::Complaint {
            let accused = sets::to_bitmap(&showing.framed, self.setup.terms.cohort());
            return (!showing.framed.is_empty()).then(|| self.sign(sender, kind, accused));
        }
        let joined = self.open(sender, &joins)?;
        let (view, uploaded) = (
            hooks::round_keys(&joined).view()?,
            sets::to_bitmap(&showing.uploaded, self.setup.terms.cohort()),
        );
        let body = match kind {
            Kind::Uploaded => view.to_vec(),
            Kind::Confirmed => [&view[..], &uploaded].concat(),
            _ => hooks::blinded_shares(&joined, sender, &showing.uploaded),
        };
        Some(self.sign(sender, kind, body))
    }

    fn sum_shares(&self, process: Process, request: ShareSumRequest) -> ShareSum {
        let mut sum = Vec::<u64>::new();
        for ShareTerm { sender, weight } in request.terms {
            let shares = self.shown(process, Kind::Shares, self.setup.position(&sender).unwrap());
            let body = shares.unwrap().body;
            sum.resize(body.len() / 8, 0);
            kernels::accumulate(&mut sum, &body, weight.0);
        }
        ShareSum { sum: Base64(kernels::into_bytes(sum)) }
    }

    fn aggregate(&self, process: Process, group: GroupId, request: AggregateRequest) -> Bytes {
        let (setup, joins) = (&self.setup, self.joins_of(process));
        let mut sum = vec![0_u64; setup.geometry.shard_length()];
        for term in request.terms {
            for client in term.clients.iter().filter_map(|name| setup.position(name)) {
                let Some(owner) = joins.get(&client).map(|&life| (client, life)) else { continue };
                let shard = self.shards.lock().get(&(owner, group)).cloned().or_else(|| {
                    let joined = self.open(*self.colluders.get(&client)?, &joins)?;
                    let encoder = hooks::encoder(setup, self.collude(owner).0, &joined)?;
                    encoder.shards(0).unwrap().into_iter().nth(group.position())
                });
                kernels::accumulate(&mut sum, &shard.unwrap_or_default(), term.weight.0);
            }
        }
        kernels::into_bytes(sum)
    }
}
