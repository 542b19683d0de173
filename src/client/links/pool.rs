//! The connections to one server, a few of which are kept from one call to the next.
//!
//! A firewall may drop an idle connection without telling either end. The HTTP library does not say
//! which connection a request gets, so each kept one has a library client to itself. A request over
//! one that has been idle for long gets a second copy if no answer begins soon.

use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::{Client, ClientBuilder, Method, Request, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::api::batch;
use crate::client::timers::{self, IDLE_CONNECTION, KEPT_CONNECTION, SILENT_CONNECTION};

/// As many as a small round uses at once, and some for polls that outlast it.
const KEPT: usize = 8;
/// What all clients together may keep at one server, where each connection takes memory.
const KEPT_BY_ROSTER: usize = 512;
/// A longer body is not sent over a connection in doubt, since its copy would crowd a narrow link.
const COPIED_BYTES: usize = 32 << 10;

/// Gives the settings that all connections to one server share.
pub type Settings = Box<dyn Fn() -> ClientBuilder + Send + Sync>;

pub struct Pool {
    settings: Settings,
    /// For second copies, and for requests beyond the kept connections.
    shared: Client,
    /// The kept connections that are free, the most recently used last.
    idle: Mutex<Vec<(Instant, Kept)>>,
    room: Arc<Semaphore>,
}

/// A library client that makes one request at a time, and so has one connection.
pub struct Kept {
    client: Client,
    _place: OwnedSemaphorePermit,
}

impl Pool {
    /// The pool of one of a federation's `clients`.
    pub fn new(settings: Settings, clients: usize) -> reqwest::Result<Arc<Self>> {
        let shared = settings().pool_idle_timeout(IDLE_CONNECTION).build()?;
        let room = Arc::new(Semaphore::new(KEPT.min(KEPT_BY_ROSTER / clients.max(1))));
        Ok(Arc::new(Self { settings, shared, idle: Mutex::default(), room }))
    }

    /// Sends `request`, and gives its answer to `read`.
    pub async fn exchange<T, F>(
        self: &Arc<Self>,
        request: Request,
        read: impl FnOnce(Response) -> F + Send + 'static,
    ) -> reqwest::Result<T>
    where
        T: Send + 'static,
        F: Future<Output = reqwest::Result<T>> + Send,
    {
        let Some((kept, is_in_doubt)) = self.take(may_be_copied(&request)) else {
            return read(self.shared.execute(request).await?).await;
        };
        let (pool, may_outlive) = (self.clone(), may_outlive_its_caller(&request));
        let exchange = async move {
            let (answer, kept) = pool.send(kept, is_in_doubt, request).await?;
            let value = read(answer).await?;
            pool.idle.lock().extend(kept.map(|kept| (Instant::now(), kept)));
            Ok(value)
        };
        if may_outlive { detached(exchange).await } else { exchange.await }
    }

    /// A kept connection, and whether a firewall may have dropped it.
    fn take(&self, accepts_doubt: bool) -> Option<(Kept, bool)> {
        let is_in_doubt = |since: &Instant| since.elapsed() > IDLE_CONNECTION;
        let mut idle = self.idle.lock();
        idle.retain(|(since, _)| since.elapsed() < KEPT_CONNECTION);
        if let Some((since, kept)) = idle.pop_if(|(since, _)| accepts_doubt || !is_in_doubt(since))
        {
            return Some((kept, is_in_doubt(&since)));
        }
        drop(idle);
        let _place = self.room.clone().try_acquire_owned().ok()?;
        let client = (self.settings)().pool_idle_timeout(KEPT_CONNECTION).pool_max_idle_per_host(1);
        Some((Kept { client: client.build().ok()?, _place }, false))
    }

    /// The start of the answer, and the kept connection if the answer comes over that.
    async fn send(
        &self,
        kept: Kept,
        is_in_doubt: bool,
        request: Request,
    ) -> reqwest::Result<(Response, Option<Kept>)> {
        let Some(copy) = is_in_doubt.then(|| request.try_clone()).flatten() else {
            return Ok((kept.client.execute(request).await?, Some(kept)));
        };
        let mut first = std::pin::pin!(kept.client.execute(request));
        let answer = match timeout(SILENT_CONNECTION, &mut first).await {
            Ok(Ok(answer)) => return Ok((answer, Some(kept))),
            Ok(Err(_)) => self.shared.execute(copy).await?,
            Err(_) => tokio::select! {
                biased;
                Ok(answer) = first => return Ok((answer, Some(kept))),
                answer = self.shared.execute(copy) => answer?,
            },
        };
        // The others that have been idle for long would each cost the same wait.
        self.idle.lock().retain(|(since, _)| since.elapsed() <= IDLE_CONNECTION);
        Ok((answer, None))
    }
}

/// Whether `request` may go over a connection in doubt. Only those that open a call may: a busy
/// server looks like a dropped connection, and copies of later requests would make it busier.
fn may_be_copied(request: &Request) -> bool {
    let (path, body) = (request.url().path(), request.body().and_then(|body| body.as_bytes()));
    let is_spec = request.method() == Method::PUT && !path.contains("/shards/");
    let is_first_look = path.ends_with("/absences") && request.url().query().is_none();
    (is_spec || is_first_look || path.ends_with(batch::PATH))
        && body.is_none_or(|body| body.len() <= COPIED_BYTES)
}

/// Dropping a request closes its connection, so a read with a short answer is left to finish. A
/// feed's answer may be long.
fn may_outlive_its_caller(request: &Request) -> bool {
    let is_short = |route| request.url().path().ends_with(route);
    request.method() == Method::GET
        && ["/absences", "/declarations", "/report"].into_iter().any(is_short)
}

/// Runs `exchange` in a task, which goes on for as long as a poll may once nobody waits for it.
async fn detached<T: Send + 'static>(exchange: impl Future<Output = T> + Send + 'static) -> T {
    let (mut sender, receiver) = oneshot::channel();
    tokio::spawn(async move {
        let abandoned = async {
            sender.closed().await;
            sleep(timers::LONG_POLL_WAIT + timers::LINK_GRACE).await;
        };
        let outcome = tokio::select! {
            outcome = exchange => outcome,
            () = abandoned => return,
        };
        let _ = sender.send(outcome);
    });
    match receiver.await {
        Ok(outcome) => outcome,
        // The runtime is shutting down. Until it drops this future, the call's own limit applies.
        Err(_) => std::future::pending().await,
    }
}
