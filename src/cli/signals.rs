//! Signals that a server acts on.

use std::io;

use futures_util::stream::{self, BoxStream, StreamExt};

/// Handlers are installed when this is made, so no signal is lost before it is awaited.
pub struct Signals(BoxStream<'static, ()>);

impl Signals {
    pub async fn next(&mut self) {
        if self.0.next().await.is_none() {
            std::future::pending().await
        }
    }
}

#[cfg(unix)]
pub fn of(kind: tokio::signal::unix::SignalKind) -> io::Result<BoxStream<'static, ()>> {
    let mut signal = tokio::signal::unix::signal(kind)?;
    Ok(stream::poll_fn(move |context| signal.poll_recv(context)).boxed())
}

pub fn stops() -> io::Result<Signals> {
    #[cfg(unix)]
    let stops = {
        use tokio::signal::unix::SignalKind;
        stream::select(of(SignalKind::terminate())?, of(SignalKind::interrupt())?)
    };
    #[cfg(not(unix))]
    let stops = stream::once(tokio::signal::ctrl_c()).map(drop);
    Ok(Signals(stops.boxed()))
}

pub fn hangups() -> io::Result<Signals> {
    #[cfg(unix)]
    return of(tokio::signal::unix::SignalKind::hangup()).map(Signals);
    #[cfg(not(unix))]
    Ok(Signals(stream::empty().boxed()))
}
