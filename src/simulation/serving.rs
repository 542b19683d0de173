//! What a server makes of a request that has reached it, with its glitches and its lies.

use std::future::pending;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};

use super::batches::{answer_each, exchanges_in, is_batch, requests_in};
use super::history::{Cause, Receipt};
use super::lies::{Exchange, Liar, Lie};
use super::network::{Network, records_in};
use super::passing::Glitch;

/// The lies in one answer, each with its victim if it does not bear on every client.
pub type Told = Mutex<Vec<(Lie, Option<ClientId>)>>;

/// How often a liar also lies about a batch as a whole, after which its client sends no more.
const WHOLE_BATCHES: f64 = 0.15;

impl Network {
    /// A batch goes to the real route, unless something may happen to one of its requests.
    pub async fn serve(
        &self,
        client: ClientId,
        server: ServerId,
        request: Request<Bytes>,
        told: &Told,
    ) -> Option<Response<Bytes>> {
        if !is_batch(&request) {
            return self.serve_one(client, server, request, told).await;
        }
        let (liar, steps) = (self.liar(server), requests_in(&request));
        if liar.is_none()
            && !steps.iter().any(|step| self.glitches.lock().may_strike(server, step))
            && steps.iter().all(|step| self.lag(server, step).is_zero())
        {
            return self.hand_over(server, request).await;
        }
        let serve_step = |step| async move {
            sleep(self.lag(server, &step)).await;
            self.serve_one(client, server, step, told).await
        };
        let one_by_one = async |batch| answer_each(&batch, serve_step).await;
        match liar.filter(|_| self.rng.lock().random_bool(WHOLE_BATCHES)) {
            Some(liar) => self.lie(liar, client, request, one_by_one, told).await,
            None => one_by_one(request).await,
        }
    }

    pub fn lag(&self, server: ServerId, request: &Request<Bytes>) -> Duration {
        (self.scenario.lag)(server.position(), request.uri().path())
    }

    /// Gives a request to the real server, and notes the records that it stores.
    pub async fn hand_over(
        &self,
        server: ServerId,
        request: Request<Bytes>,
    ) -> Option<Response<Bytes>> {
        let response = self.servers[server].handle(request.clone()).await?;
        for (request, answer) in exchanges_in(&request, &response) {
            let path = request.uri().path();
            if answer.status().is_success() && path.ends_with("/records") {
                let receipt =
                    |record| Receipt { at: self.elapsed(), server, path: path.to_owned(), record };
                let receipts = records_in(request.body()).into_iter().map(receipt);
                self.history.lock().receipts.extend(receipts);
            }
        }
        Some(response)
    }

    async fn serve_one(
        &self,
        client: ClientId,
        server: ServerId,
        request: Request<Bytes>,
        told: &Told,
    ) -> Option<Response<Bytes>> {
        let glitch = self.glitches.lock().strike(server, &request);
        let honest = |request| self.hand_over(server, request);
        let Some(liar) = self.liar(server) else {
            told.lock().extend(Glitch::lies(glitch).into_iter().map(|lie| (lie, Some(client))));
            return Glitch::spoil(glitch, honest(request)).await;
        };
        self.lie(liar, client, request, honest, told).await
    }

    async fn lie(
        &self,
        liar: &Liar,
        client: ClientId,
        request: Request<Bytes>,
        honest: impl AsyncFnOnce(Request<Bytes>) -> Option<Response<Bytes>>,
        told: &Told,
    ) -> Option<Response<Bytes>> {
        let rng = StdRng::from_rng(&mut *self.rng.lock());
        let (cohort, memory) = (&self.setup.spec.clients, &self.memory);
        let exchange = Exchange { client, cohort, request: request.clone(), memory, rng };
        let (response, lies) = liar.answer(honest, exchange).await;
        if let [stall @ Lie::StallsAfter(_)] = lies[..] {
            self.note(liar.server, Some(client), Cause::Lie(stall));
            return pending().await;
        }
        let victim = |lie: Lie| (!lie.can_fake_a_write(&request)).then_some(client);
        told.lock().extend(lies.into_iter().map(|lie| (lie, victim(lie))));
        response
    }

    fn liar(&self, server: ServerId) -> Option<&Liar> {
        self.scenario.liars.iter().find(|liar| liar.server == server && !self.is_healed())
    }
}
