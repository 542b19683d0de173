//! Batches as the network sees them: which servers take them, and their requests one by one.

use bytes::Bytes;
use http::{Request, Response};
use rand::RngExt;
use rand::rngs::StdRng;
use veilsum_protocol::params::index::{Index, ServerId};

use super::lies::answer;
use crate::api::batch;
use crate::server::ends_a_batch;

/// Which servers have the route.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Batches {
    Everywhere,
    Nowhere,
    AtEveryOtherServer,
    /// Each server is a balancer, and one of its four replicas is of an earlier release.
    AtMostReplicas,
}

impl Batches {
    /// Neighbouring seeds differ in another way, so they go in pairs.
    pub fn of_seed(seed: u64) -> Self {
        match seed / 2 % 8 {
            1 | 5 => Self::Nowhere,
            3 => Self::AtEveryOtherServer,
            7 => Self::AtMostReplicas,
            _ => Self::Everywhere,
        }
    }

    /// Whether the next batch to reach `server` finds the route.
    pub fn are_taken(self, server: ServerId, rng: &mut StdRng) -> bool {
        match self {
            Self::Everywhere => true,
            Self::Nowhere => false,
            Self::AtEveryOtherServer => server.position() % 2 == 1,
            Self::AtMostReplicas => rng.random_bool(0.75),
        }
    }
}

pub fn is_batch(request: &Request<Bytes>) -> bool {
    request.uri().path() == batch::PATH
}

/// The requests in a batch, each with its token, or else `request` itself.
pub fn requests_in(request: &Request<Bytes>) -> Vec<Request<Bytes>> {
    if !is_batch(request) {
        return vec![request.clone()];
    }
    let mut steps = batch::read_requests(request.body().clone()).unwrap();
    let token = &request.headers()[http::header::AUTHORIZATION];
    for step in &mut steps {
        step.headers_mut().insert(http::header::AUTHORIZATION, token.clone());
    }
    steps
}

/// Each request in `request` that `response` has an answer to, with that answer.
pub fn exchanges_in(
    request: &Request<Bytes>,
    response: &Response<Bytes>,
) -> Vec<(Request<Bytes>, Response<Bytes>)> {
    let answers = match is_batch(request) {
        true => batch::read_answers(response.body().clone()).unwrap_or_default(),
        false => vec![response.clone()],
    };
    requests_in(request).into_iter().zip(answers).collect()
}

/// The answer of a server that gives each request of a batch to `serve`, which may lie about it.
pub async fn answer_each<F>(
    request: &Request<Bytes>,
    serve: impl Fn(Request<Bytes>) -> F,
) -> Option<Response<Bytes>>
where
    F: Future<Output = Option<Response<Bytes>>>,
{
    let mut answers = Vec::new();
    for step in requests_in(request) {
        let answer = serve(step).await?;
        batch::write_answer(&mut answers, &answer);
        if ends_a_batch(&answer) {
            break;
        }
    }
    Some(answer(200, answers.into()))
}
