//! One server: the real router, on a disk that outlives its process.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use uuid::Uuid;

use crate::Federation;
use crate::server::store::Store;
use crate::server::store::memory::MemoryStore;
use crate::server::{App, Limits, router};

pub struct Server {
    federation: Arc<Federation>,
    name: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    disk: Arc<MemoryStore>,
    process: Option<(axum::Router, CancellationToken)>,
    down_until: Option<Instant>,
}

impl Server {
    pub fn new(federation: Arc<Federation>, name: &str) -> Self {
        Self { federation, name: name.to_owned(), state: Mutex::default() }
    }

    pub fn disk(&self) -> Arc<MemoryStore> {
        self.state.lock().disk.clone()
    }

    pub fn crash(&self, downtime: Duration) {
        let mut state = self.state.lock();
        state.process.take().inspect(|(_, life)| life.cancel());
        state.down_until = Some(Instant::now() + downtime);
    }

    pub fn lose_disk(&self) {
        self.crash(Duration::ZERO);
        self.state.lock().disk = Arc::default();
    }

    /// False if it does not have the round.
    pub async fn expire(&self, round: Uuid) -> bool {
        self.disk().expire(round).await.unwrap()
    }

    /// Starts the process if need be. `None` if it is down, or crashes meanwhile.
    pub async fn handle(&self, request: Request<Bytes>) -> Option<Response<Bytes>> {
        let (router, life) = {
            let State { disk, process, down_until } = &mut *self.state.lock();
            if down_until.is_some_and(|until| Instant::now() < until) {
                return None;
            }
            let start = || {
                let federation = (*self.federation).clone();
                let app = App::new(federation, &self.name, disk.clone(), Limits::default());
                (router(app), CancellationToken::new())
            };
            process.get_or_insert_with(start).clone()
        };
        let response =
            life.run_until_cancelled(router.oneshot(request.map(axum::body::Body::from))).await?;
        let (head, body) = response.unwrap().into_parts();
        Some(Response::from_parts(head, axum::body::to_bytes(body, usize::MAX).await.unwrap()))
    }
}
