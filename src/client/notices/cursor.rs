//! A place in one server's feed, and when to ask it again.

use std::collections::BTreeSet;
use std::time::Duration;

use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::terms::Terms;

use crate::api::Feed;
use crate::client::timers;

#[derive(Default)]
pub struct Cursor {
    after: u32,
    seen: BTreeSet<(Kind, ClientId)>,
    /// Whether the server may have lost this feed, and begun another, since it last answered.
    is_in_doubt: bool,
    /// Calls in a row that ended early and brought nothing.
    fruitless: u32,
}

impl Cursor {
    pub fn after(&self) -> u32 {
        self.after
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// How many more entries it takes for a round with nobody missing to go on.
    pub fn wanted(&self, terms: &Terms) -> usize {
        let count = |kind| self.count(kind);
        let lacking = |kind| terms.cohort() - count(kind);
        let short_of_t =
            |kind| Some(terms.min_clients().saturating_sub(count(kind))).filter(|&n| n > 0);
        match self.seen.last().map_or(Kind::Joined, |&(furthest, _)| furthest) {
            _ if !terms.context().protocol().has_batched_feeds() => 1,
            Kind::Joined if lacking(Kind::Joined) == 0 && !terms.allows_dropouts() => {
                terms.cohort()
            }
            kind @ (Kind::Joined | Kind::Uploaded) => lacking(kind),
            Kind::Confirmed | Kind::Shares => {
                short_of_t(Kind::Confirmed).or(short_of_t(Kind::Shares)).unwrap_or(1)
            }
            _ => 1,
        }
    }

    /// The kind of notice that a round with nobody missing waits for next, and how many of them.
    /// `None` if the feed has shown all that such a round needs.
    pub fn awaited(&self, setup: &Setup) -> Option<(Kind, usize)> {
        let (cohort, has_ballots) = (setup.terms.cohort(), setup.terms.allows_dropouts());
        let threshold = if has_ballots { setup.terms.min_clients() } else { 0 };
        let phases = [
            (Kind::Joined, cohort),
            // A main round takes its joined set from its range round.
            (Kind::DecidedJoined, usize::from(has_ballots && setup.spec.range.is_none())),
            (Kind::Uploaded, cohort),
            (Kind::DecidedUploaded, usize::from(has_ballots)),
            (Kind::Confirmed, threshold),
            (Kind::Shares, threshold),
        ];
        let furthest = self.seen.last().map_or(Kind::Joined, |&(kind, _)| kind);
        let to_come = phases.into_iter().filter(|&(kind, _)| kind >= furthest);
        let mut lacking = to_come.map(|(kind, all)| (kind, all.saturating_sub(self.count(kind))));
        lacking.find(|&(_, count)| count > 0)
    }

    fn count(&self, kind: Kind) -> usize {
        self.seen.iter().filter(|(seen, _)| *seen == kind).count()
    }

    /// The entries of `feed` that this server has not shown before, with their senders. It has
    /// one for each kind and sender, so whatever it sends, it costs a bounded number of checks.
    pub fn advance(
        &mut self,
        feed: Feed,
        position: impl Fn(&str) -> Option<ClientId>,
    ) -> Vec<(ClientId, Record)> {
        (self.after, self.is_in_doubt) = (feed.next, false);
        let unseen = |record: Record| {
            let sender = position(&record.sender)?;
            self.seen.insert((record.kind, sender)).then_some((sender, record))
        };
        let news: Vec<_> = feed.notices.into_iter().map(Record::from).filter_map(unseen).collect();
        if !news.is_empty() {
            self.fruitless = 0;
        }
        news
    }

    /// The pause after a call that brought nothing. A server that is closing answers at once, and
    /// so does one behind a proxy that drops the query string.
    pub fn pause(&mut self, took: Duration) -> Duration {
        let has_waited = took >= timers::backoff(u32::MAX);
        let pause = timers::backoff(self.fruitless).saturating_sub(took);
        self.fruitless = if has_waited { 0 } else { self.fruitless + 1 };
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use veilsum_protocol::params::index::Index;

    fn feed(next: u32, senders: &[&str]) -> Feed {
        let notice = |sender: &&str| {
            let (body, signature) = Default::default();
            Record { kind: Kind::Joined, sender: sender.to_string(), body, signature }.into()
        };
        Feed { next, notices: senders.iter().map(notice).collect() }
    }

    fn position(name: &str) -> Option<ClientId> {
        name.parse().ok().map(ClientId::at)
    }

    fn advance(cursor: &mut Cursor, next: u32, senders: &[&str]) -> Vec<usize> {
        let news = cursor.advance(feed(next, senders), position);
        news.into_iter().map(|(sender, _)| sender.position()).collect()
    }

    #[test]
    fn a_feed_that_repeats_itself_is_asked_ever_less_often() {
        let mut cursor = Cursor::default();
        assert_eq!(advance(&mut cursor, 2, &["0", "stranger", "1", "0"]), [0, 1]);
        let pauses = [3, 4, 5].map(|next| {
            assert!(advance(&mut cursor, next, &["0", "1"]).is_empty());
            cursor.pause(Duration::ZERO).as_millis()
        });
        assert_eq!((pauses, cursor.after()), ([30, 60, 120], 5));
        assert_eq!(advance(&mut cursor, 6, &["0", "1", "2"]), [2]);
        assert_eq!(cursor.pause(Duration::from_millis(10)).as_millis(), 20);
    }

    #[test]
    fn a_long_poll_that_ran_out_is_renewed_at_once() {
        let mut cursor = Cursor::default();
        assert!((0..9).all(|_| cursor.pause(timers::LONG_POLL_WAIT).is_zero()));
        assert_eq!(cursor.pause(Duration::ZERO).as_millis(), 30);
    }
}
