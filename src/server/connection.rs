//! One connection's requests, and how long it may be slow or idle.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use super::{App, routes};

/// An idle connection is probed after this, so that one whose peer has vanished frees its slot.
const KEEPALIVE: Duration = Duration::from_secs(30);

pub async fn serve(
    app: &App,
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    // Ends a connection whose peer has stopped reading.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(app.limits.stall_timeout.min(Duration::from_secs(3600))))?;
    match tls {
        None => serve_http(app, stream, router).await,
        Some(tls) => {
            serve_http(app, timeout(app.limits.stall_timeout, tls.accept(stream)).await??, router)
                .await
        }
    }
}

async fn serve_http(
    app: &App,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
) -> io::Result<()> {
    let (limit, phase) = (app.limits.stall_timeout, Arc::new(Mutex::new(Phase::Head)));
    let stream =
        HeadTimeout { stream, phase: phase.clone(), limit, head_due: Box::pin(sleep(limit)) };
    let service = hyper::service::service_fn(|mut request| {
        routes::strip_prefix(app, &mut request);
        *phase.lock() = Phase::Request;
        let (answer, phase) = (router.clone().oneshot(request), phase.clone());
        async move { answer.await.inspect(|_| *phase.lock() = Phase::Idle) }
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

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    /// A request's head has begun, or the connection is new.
    Head,
    Request,
}

/// A stream that limits how long a request's head may take. hyper has only one limit, for both the
/// head and the much longer idle time before it.
struct HeadTimeout<S> {
    stream: S,
    phase: Arc<Mutex<Phase>>,
    limit: Duration,
    head_due: Pin<Box<Sleep>>,
}

impl<S: AsyncRead + Unpin> AsyncRead for HeadTimeout<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let read = Pin::new(&mut this.stream).poll_read(context, buffer);
        let mut phase = this.phase.lock();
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

impl<S: AsyncWrite + Unpin> AsyncWrite for HeadTimeout<S> {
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
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
