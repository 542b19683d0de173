//! How many parts travel at once. They share the client's link and each has a time limit, so on a
//! narrow link too many would all run out of time together, again and again.

use std::task::{Poll, ready};

use futures_util::stream::{self, FuturesOrdered, Stream, StreamExt};
use tokio::time::Instant;

use crate::client::timers::SLOW_TRANSFER;

const FIRST_WINDOW: usize = 2;

/// Like `buffered(most)`, with a window that grows on quick transfers and halves on slow ones.
pub fn paced<F: Future>(
    transfers: impl Stream<Item = F>,
    most: usize,
) -> impl Stream<Item = F::Output> + Unpin {
    let (mut waiting, mut open) = (Box::pin(transfers.fuse()), FuturesOrdered::new());
    let mut window = FIRST_WINDOW;
    stream::poll_fn(move |context| {
        while open.len() < window.clamp(1, most)
            && let Poll::Ready(Some(transfer)) = waiting.poll_next_unpin(context)
        {
            let started = Instant::now();
            open.push_back(async move { (transfer.await, started.elapsed()) });
        }
        match ready!(open.poll_next_unpin(context)) {
            Some((output, took)) => {
                window = if took < SLOW_TRANSFER { most.min(window + 1) } else { window / 2 };
                Poll::Ready(Some(output))
            }
            None if waiting.is_done() => Poll::Ready(None),
            None => Poll::Pending,
        }
    })
}
