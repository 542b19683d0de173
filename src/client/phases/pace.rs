//! How many parts travel at once. Too few leave a long, fat link idle. But they share the link and
//! each has a time limit, so on a narrow one too many would all run out of time, again and again.

use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::stream::{self, FuturesOrdered, Stream, StreamExt};
use tokio::time::Instant;

use crate::client::timers::SLOW_TRANSFER;

const FIRST_WINDOW: usize = 2;
/// What a client may have in flight over all its links. It fills 1 Gbit/s at a round trip of 130
/// ms.
const WINDOW_BYTES: usize = 16 << 20;
/// Each part in flight takes a connection.
const MOST_PARTS: usize = 32;

pub struct Window {
    size: usize,
    /// The size that is enough for a link with a short round trip.
    usual: usize,
    most: usize,
    quickest: Duration,
}

impl Window {
    /// A window for parts that each put `part_bytes` on the client's links.
    pub fn new(usual: usize, part_bytes: usize) -> Self {
        let most = (WINDOW_BYTES / part_bytes).min(MOST_PARTS).max(usual);
        Self { size: FIRST_WINDOW.min(usual), usual, most, quickest: Duration::MAX }
    }

    /// Past the usual size it grows only while parts take hardly longer than the quickest did,
    /// which means that they wait for the distance and not for each other.
    fn observe(&mut self, took: Duration) {
        self.quickest = self.quickest.min(took);
        self.size = if took >= SLOW_TRANSFER {
            (self.size / 2).max(1)
        } else if self.size < self.usual || took < self.quickest * 3 / 2 {
            self.most.min(self.size + 1)
        } else {
            self.usual.max(self.size - 1)
        };
    }
}

/// Like `buffered`, with a window that follows how long the transfers take.
pub fn paced<F: Future>(
    transfers: impl Stream<Item = F>,
    mut window: Window,
) -> impl Stream<Item = F::Output> + Unpin {
    let (mut waiting, mut open) = (Box::pin(transfers.fuse()), FuturesOrdered::new());
    stream::poll_fn(move |context| {
        while open.len() < window.size
            && let Poll::Ready(Some(transfer)) = waiting.poll_next_unpin(context)
        {
            let started = Instant::now();
            open.push_back(async move { (transfer.await, started.elapsed()) });
        }
        match ready!(open.poll_next_unpin(context)) {
            Some((output, took)) => {
                window.observe(took);
                Poll::Ready(Some(output))
            }
            None if waiting.is_done() => Poll::Ready(None),
            None => Poll::Pending,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PART: usize = 512 << 10;

    /// The bytes in flight once the window has settled on a link that carries `rate` bytes a
    /// second.
    fn in_flight(rate: f64, round_trip: f64) -> usize {
        let mut window = Window::new(4, PART);
        for _ in 0..200 {
            let queued = (window.size * PART) as f64 / rate;
            window.observe(Duration::from_secs_f64(queued.max(round_trip + PART as f64 / rate)));
        }
        window.size * PART
    }

    #[test]
    fn a_long_fat_link_is_filled_and_a_short_or_narrow_one_is_not_flooded() {
        assert!((12_500_000..=WINDOW_BYTES).contains(&in_flight(125e6, 0.1)));
        assert_eq!(in_flight(1250e6, 0.2), WINDOW_BYTES);
        assert_eq!(in_flight(1250e6, 0.0001), 4 * PART);
        assert!(in_flight(30e3, 0.05) <= 2 * PART);
    }
}
