//! Which servers to name after a sum has failed its MAC. A liar is always among those named, even
//! if it lies only now and then.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::coding::plan::Plan;
use crate::params::field::{Field, Word, with_word};
use crate::params::index::{ClientId, ServerId};
use crate::params::kernels;
use crate::params::scheme::Scheme;
use crate::params::sets::Servers;

/// What was asked of whom.
type Request = (ServerId, Vec<(Vec<ClientId>, u64)>);

/// Every answer that was given for one part.
#[derive(Default)]
pub struct Evidence {
    /// The hashes of the answers to each request. Shards are write-once, so there should be one.
    answers: BTreeMap<Request, BTreeSet<[u8; 32]>>,
    /// Requests whose answer is known to be right.
    cleared: BTreeSet<Request>,
    failed: Vec<Vec<Request>>,
    /// The hash of what each failed plan decodes to, or `None` if an answer was malformed.
    decoded: BTreeSet<Option<[u8; 32]>>,
}

impl Evidence {
    /// Notes the `answers` to `plan`, and whether their sum passed the check.
    pub fn add(
        &mut self,
        (scheme, field): (&Scheme, Field),
        plan: &Plan,
        answers: &[Bytes],
        has_passed: bool,
    ) {
        let requests: Vec<_> = plan.queries.iter().map(|q| (q.server, q.terms.clone())).collect();
        for (request, answer) in requests.iter().zip(answers) {
            self.answers.entry(request.clone()).or_default().insert(blake3::hash(answer).into());
        }
        // Errors in R plain sums cancel only if more than k of them are wrong. In a larger plan,
        // a server that is asked twice may cancel its own.
        let is_proof =
            requests.len() == scheme.needed_groups() && scheme.stragglers() <= scheme.pieces();
        match has_passed {
            true if is_proof => self.cleared.extend(requests),
            true => {}
            false => {
                self.failed.push(requests);
                self.decoded.insert(with_word!(field, W => decode::<W>(scheme, plan, answers)));
            }
        }
    }

    /// Whether all failed plans have decoded to one sum. If no s servers account for those plans,
    /// that is the sum of what was uploaded, and the fault is a member's.
    pub fn is_consistent(&self) -> bool {
        self.decoded.len() == 1 && !self.decoded.contains(&None)
    }

    /// For each failed plan, the fewest of its servers that are sure to include a wrong one.
    pub fn suspects(&self) -> Servers {
        let contradicted = self.answers.iter().filter(|(_, hashes)| hashes.len() > 1);
        let caught: Servers = contradicted.map(|((server, _), _)| *server).collect();
        let blame = |requests: &Vec<Request>| {
            let used: Servers = requests.iter().map(|(server, _)| *server).collect();
            let doubtful = requests.iter().filter(|request| !self.cleared.contains(*request));
            let narrowed = [used.and(caught), doubtful.map(|(server, _)| *server).collect()];
            narrowed.into_iter().find(|servers| !servers.is_empty()).unwrap_or(used)
        };
        self.failed.iter().map(blame).fold(caught, Servers::or)
    }
}

fn decode<W: Word>(scheme: &Scheme, plan: &Plan, answers: &[Bytes]) -> Option<[u8; 32]> {
    let (bytes, mut hasher) = (answers.first()?.len(), blake3::Hasher::new());
    let is_sound = |answer: &Bytes| answer.len() == bytes && kernels::all_in_field::<W>(answer);
    if !bytes.is_multiple_of(size_of::<W>()) || !answers.iter().all(is_sound) {
        return None;
    }
    for piece in 0..scheme.pieces() {
        let mut sum = vec![W::default(); bytes / size_of::<W>()];
        for (query, answer) in plan.queries.iter().zip(answers) {
            kernels::accumulate(&mut sum, answer, query.piece_weights[piece]);
        }
        hasher.update(&kernels::into_bytes(sum));
    }
    Some(hasher.finalize().into())
}
