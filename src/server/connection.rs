//! One connection's requests, and how long it may be slow or idle.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Request};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use super::allowance::is_small;
use super::auth::Caller;
use super::slots::Slot;
use super::{App, routes};

/// An idle connection is probed after this, so that one whose peer has vanished frees its slot.
const KEEPALIVE: Duration = Duration::from_secs(30);
/// With more connections than this, a client loses each that has carried a large body. One round
/// needs fewer.
const KEPT_AFTER_LARGE_BODY: usize = 64;
/// A head that is not whole after this many bytes makes its connection's buffer grow.
const LONG_HEAD_BYTES: usize = 8 << 10;

pub async fn serve(
    app: &App,
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    slot: &Arc<Slot>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    // Ends a connection whose peer has stopped reading.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(app.limits.stall_timeout.min(Duration::from_secs(3600))))?;
    // The buffers and the boxed state come with the first byte, so a silent connection is cheap.
    let mut first = [0];
    tokio::select! {
        biased;
        peeked = timeout(app.limits.stall_timeout, stream.peek(&mut first)) => peeked??,
        () = app.closing.cancelled() => return Ok(()),
    };
    match tls {
        None => Box::pin(serve_http(app, stream, router, slot)).await,
        Some(tls) => {
            let handshake = Box::pin(tls.accept(stream));
            let stream = Box::new(timeout(app.limits.stall_timeout, handshake).await??);
            Box::pin(serve_http(app, stream, router, slot)).await
        }
    }
}

async fn serve_http(
    app: &App,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    slot: &Arc<Slot>,
) -> io::Result<()> {
    let (limit, phase) = (app.limits.stall_timeout, Arc::new(Mutex::new(Phase::Head)));
    let head_due = Box::pin(sleep(limit));
    let stream = Watched { stream, phase: phase.clone(), limit, head_due, head_bytes: 0, slot };
    let service = hyper::service::service_fn(|mut request| {
        routes::strip_prefix(app, &mut request);
        *phase.lock() = Phase::Request;
        let (answer, phase) = (answer(router.clone(), request, slot.clone()), phase.clone());
        async move {
            let answer = answer.await;
            *phase.lock() = Phase::Answer;
            Ok::<_, Infallible>(answer)
        }
    });
    let mut connection = pin!(
        hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(app.limits.idle_timeout.max(limit))
            // Each connection keeps its buffer, and a large cohort holds a thousand of them.
            .max_buf_size(64 << 10)
            .serve_connection(TokioIo::new(stream), service)
    );
    tokio::select! {
        ended = &mut connection => return ended.map_err(io::Error::other),
        () = app.closing.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(io::Error::other)
}

async fn answer(router: Router, mut request: Request<Incoming>, slot: Arc<Slot>) -> Response {
    // A large body grows the connection's buffer for good, so a client keeps fewer of those.
    let most_kept = if is_small(request.body()) { usize::MAX } else { KEPT_AFTER_LARGE_BODY };
    request.extensions_mut().insert(slot.clone());
    let mut answer = tokio::select! {
        biased;
        () = slot.evicted.cancelled() => slot.slots().refusal().into_response(),
        Ok(answer) = router.oneshot(request) => answer,
    };
    // A small answer is written before an eviction can take effect. Its client may send the next
    // request in that instant, and must not find this one in the way.
    if is_small(answer.body()) {
        slot.rank_as_idle();
    }
    // A balancer would put an anonymous connection back into its pool, only for it to be evicted.
    let is_closing = match answer.extensions().get::<Caller>() {
        Some(_) => slot.held_by_its_client().is_none_or(|held| held > most_kept),
        None => slot.evicted.is_cancelled() || slot.slots().is_crowded(),
    };
    if is_closing {
        answer.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    answer
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    /// A request's head has begun, or the connection is new.
    Head,
    Request,
    /// The answer is made, and not all of it has been sent.
    Answer,
}

/// A stream that limits how long a request's head may take, and tells its slot when an answer has
/// been sent. hyper has only one limit, for both the head and the much longer idle time before it.
struct Watched<'a, S> {
    stream: S,
    phase: Arc<Mutex<Phase>>,
    limit: Duration,
    head_due: Pin<Box<Sleep>>,
    head_bytes: usize,
    slot: &'a Slot,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<'_, S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let (mut phase, filled) = (this.phase.lock(), buffer.filled().len());
        if *phase != Phase::Head {
            this.head_bytes = 0;
        } else if this.head_bytes >= LONG_HEAD_BYTES && !this.slot.admit_long_head() {
            return Poll::Ready(Err(io::Error::other("too many connections send long heads")));
        }
        let read = Pin::new(&mut this.stream).poll_read(context, buffer);
        this.head_bytes += buffer.filled().len() - filled;
        match (*phase, read.is_ready()) {
            (Phase::Idle, true) => {
                *phase = Phase::Head;
                this.head_due.as_mut().reset(Instant::now() + this.limit);
            }
            (Phase::Head, false) => {
                ready!(this.head_due.as_mut().poll(context));
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            _ => {}
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper flushes the stream only when its own buffer is empty.
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        let mut phase = self.phase.lock();
        if *phase == Phase::Answer {
            *phase = Phase::Idle;
            self.slot.sent();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
