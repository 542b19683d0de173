//! Group commit: writes that arrive while the disk is busy share the next transaction's fsync.

use sqlx::{Database, Pool};
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use super::{Result, StoreError, Written};

const MAX_BATCH: usize = 64;

type Job<W> = ((Uuid, W), oneshot::Sender<Result<Written>>);

pub struct Writer<W>(mpsc::Sender<Job<W>>);

impl<W: Send + 'static> Writer<W> {
    /// Starts a task that hands batches, ordered by id, to `commit`. It ends with the `Writer`.
    pub fn start<F>(commit: impl Fn(Vec<(Uuid, W)>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Vec<Written>>> + Send,
    {
        let (sender, mut queue) = mpsc::channel::<Job<W>>(MAX_BATCH);
        tokio::spawn(async move {
            let mut jobs = Vec::new();
            while queue.recv_many(&mut jobs, MAX_BATCH).await > 0 {
                // Replicas that lock rows in one order cannot deadlock.
                jobs.sort_by_key(|((id, _), _)| *id);
                let (writes, replies): (Vec<_>, Vec<_>) = jobs.drain(..).unzip();
                let outcomes = commit(writes).await;
                for (index, reply) in replies.into_iter().enumerate() {
                    let _ =
                        reply.send(outcomes.as_ref().map(|all| all[index]).map_err(Clone::clone));
                }
            }
        });
        Self(sender)
    }

    /// Like [`Self::start`], but closing `pool` ends a commit that the database never answers.
    pub fn on<DB: Database, F>(
        pool: Pool<DB>,
        commit: impl Fn(Pool<DB>, Vec<(Uuid, W)>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<Written>>> + Send,
    {
        Self::start(move |writes| {
            let (mut closed, commit) = (pool.close_event(), commit(pool.clone(), writes));
            async move { closed.do_until(commit).await? }
        })
    }

    pub async fn write(&self, id: Uuid, write: W) -> Result<Written> {
        let (reply, outcome) = oneshot::channel();
        self.0.send(((id, write), reply)).await.map_err(|_| StoreError::Closed)?;
        outcome.await.map_err(|_| StoreError::Closed)?
    }
}
