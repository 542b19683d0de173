//! The breaches that this client has found by its own requests, and how long each has lasted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use veilsum_protocol::agreement::breaches::{Breach, Breaches};
use veilsum_protocol::params::index::ClientId;

use super::channel::{Channel, Health};
use super::timers;
use super::watched::Watched;

pub struct Findings {
    channel: Arc<Channel>,
    found: Watched<BTreeMap<ClientId, Finding>>,
    /// The pause between two looks.
    pause: Duration,
    /// How long this client's own upload took, as a measure of another's.
    upload_time: Mutex<Duration>,
    /// Whether this client was away for a time, in which a server may have lost the round.
    is_resumed: AtomicBool,
}

struct Finding {
    breach: Breach,
    last_seen: Instant,
    lasted: Duration,
    is_firm: bool,
}

impl Findings {
    pub fn new(channel: Arc<Channel>) -> Self {
        let (found, upload_time, is_resumed) = Default::default();
        let pause = timers::look_pause(channel.setup.terms.cohort());
        Self { channel, found, pause, upload_time, is_resumed }
    }

    pub fn note_resumption(&self) {
        self.is_resumed.store(true, Ordering::Relaxed);
    }

    pub fn note_upload(&self, took: Duration) {
        *self.upload_time.lock() = took;
    }

    /// Takes what the latest look has found, in place of all that was found before.
    pub fn replace(&self, latest: Breaches) {
        let (now, patience) = (Instant::now(), self.patience());
        self.found.update(|found| {
            let renew = |(member, breach): (ClientId, Breach)| {
                // A look that comes late has met an outage, in which nobody could send anything.
                let longer = |old: &Finding| old.lasted + (now - old.last_seen).min(2 * self.pause);
                let lasted = found.get(&member).map_or(Duration::ZERO, longer);
                let is_firm = !breach.may_pass() || lasted >= patience;
                (member, Finding { breach, last_seen: now, lasted, is_firm })
            };
            *found = latest.into_iter().map(renew).collect();
        });
    }

    pub fn clear(&self) {
        self.replace(Breaches::new());
    }

    pub fn all(&self) -> Breaches {
        self.found.read(|found| breaches(found, |_| true))
    }

    /// Those that cannot pass, or have had the time to.
    pub fn firm(&self) -> Breaches {
        self.found.read(|found| breaches(found, |finding| finding.is_firm))
    }

    /// Waits until the firm ones are other than those `known`.
    pub async fn await_other_than(&self, known: &Breaches) {
        self.found.wait_until(|found| breaches(found, |finding| finding.is_firm) != *known).await;
    }

    pub fn time_to_resend(&self) -> Duration {
        timers::RESEND + 2 * *self.upload_time.lock()
    }

    /// The time that an honest member needs to find out what servers lack, and to send it again.
    fn patience(&self) -> Duration {
        let may_be_unaware = self.is_resumed.load(Ordering::Relaxed)
            || self.channel.has_lost_a_shard.load(Ordering::Relaxed)
            || !self.channel.forgetful().is_empty()
            || self.channel.health(Health::may_have_seen_a_restart);
        let lost_poll = timers::LONG_POLL_WAIT + timers::LINK_GRACE;
        self.time_to_resend() + lost_poll * u32::from(may_be_unaware)
    }
}

fn breaches(found: &BTreeMap<ClientId, Finding>, is_meant: impl Fn(&Finding) -> bool) -> Breaches {
    let meant = found.iter().filter(|(_, finding)| is_meant(finding));
    meant.map(|(&member, finding)| (member, finding.breach.clone())).collect()
}
