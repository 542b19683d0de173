//! Every time that the client waits, with its reason. A healthy round runs into none of them.

use std::time::Duration;

/// The wait for clients that are a little later than the t-th. It passes only when one is missing.
pub const DEFAULT_GRACE: Duration = Duration::from_secs(10);
/// The limit on a whole round, including the wait for the slowest client's training.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

/// A connection that takes longer is a dead link.
pub const CONNECT: Duration = Duration::from_secs(10);
/// A connection that has been idle for this long is in doubt, since a firewall may have dropped it
/// without a word. Only the few that are kept between calls are used again after it.
pub const IDLE_CONNECTION: Duration = Duration::from_secs(2);
/// Those are closed after this, which is below the minute that many balancers allow. Beside a
/// longer pause between calls, a handshake is nothing.
pub const KEPT_CONNECTION: Duration = Duration::from_secs(50);
/// A request over a connection in doubt gets a second copy after this. It is below [`LINK_GRACE`],
/// so that a dropped connection does not make its server a straggler.
pub const SILENT_CONNECTION: Duration = Duration::from_secs(1);
/// A server that has refused a batch gets no other for this long. It may be upgraded meanwhile.
pub const WITHOUT_BATCHES: Duration = Duration::from_secs(600);
/// The pause between TCP probes on a quiet connection, which keep a long poll in a firewall's
/// table.
pub const KEEPALIVE: Duration = Duration::from_secs(2);
/// A token is renewed after a quarter of this, which leaves the rest for slow calls.
pub const TOKEN_LIFETIME: Duration = Duration::from_secs(600);
/// A longer `Retry-After` is cut to this, so that a short outage with a long estimate costs no round.
pub const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(30);

/// The limit on a small call, which may include an fsync on a busy disk.
pub const CALL: Duration = Duration::from_secs(15);
/// The limit on a call that may carry a megabyte over a slow link.
pub const BULKY_CALL: Duration = Duration::from_secs(90);
/// How long a server may hold a poll. It is below balancers' default timeouts, such as Envoy's 15 s.
pub const LONG_POLL_WAIT: Duration = Duration::from_secs(10);
/// The limit on a long poll, which leaves time for the answer to travel.
pub const LONG_POLL_CALL: Duration = Duration::from_secs(30);
/// The limit on a call for `status` or `check`, where a person is waiting.
#[cfg(feature = "server")]
pub const INSPECTION_CALL: Duration = Duration::from_secs(5);
/// The pause between a reader's looks at a round that few have joined yet.
pub const DISCOVERY_PAUSE: Duration = Duration::from_millis(500);
/// Another member's spec may take megabytes, so each server gets this long before the next is asked.
pub const SPEC_STAGGER: Duration = Duration::from_millis(250);
/// A process that was just killed, or a call that was just dropped, gets this long to free its
/// journal.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(1);
/// The pause between tries of a journal's lock.
pub const LOCK_PAUSE: Duration = Duration::from_millis(50);

/// The most that telling the others of a rejected input may delay that error.
pub const REFUSAL: Duration = Duration::from_millis(900);

/// A call says whom it waits for after this long. A round whose clients all come is quicker.
pub const FIRST_REMINDER: Duration = Duration::from_secs(3);

/// The wait for the other servers once H − s have answered. Each that answers is a spare link.
pub const LINK_GRACE: Duration = Duration::from_secs(2);
/// A server gets this long to take back a refusal that its operator may be mending, such as one for
/// a stale roster.
pub const REFUSAL_PATIENCE: Duration = Duration::from_secs(3);
/// A refusal counts for this long. A request that is still needed is repeated sooner.
pub const REFUSAL_LIFETIME: Duration = Duration::from_secs(5);
/// Servers that take longer than this to answer a probe, and than they ever have, were down.
pub const OUTAGE: Duration = Duration::from_secs(1);
/// A member gets this long to send again what servers have lost, besides the time of an upload.
pub const RESEND: Duration = Duration::from_secs(4);
/// Once breaches leave too few members, the round gets this many pauses of [`OUTAGE`] to go on
/// all the same. A notice may be on its way.
pub const LAST_LOOKS: u32 = 2;
/// A part that takes this long halves the window. It is so far below [`BULKY_CALL`] that the window
/// can double once more and still fit.
pub const SLOW_TRANSFER: Duration = Duration::from_secs(20);

/// The pause between two clients' first ballots, so that most hear the outcome before their turn.
pub const BALLOT_STAGGER: Duration = Duration::from_millis(150);
/// The first wait for votes that could tip a ballot. Their servers may be dead, so it is short;
/// they may be slow, so it doubles each time that it runs out.
pub const TIPPING_VOTES: Duration = Duration::from_millis(600);

/// A report that came with a poll stands in for a fresh one for this long.
pub const REPORT_READ_AHEAD: Duration = Duration::from_secs(2);
/// Reports that allow no plan for this long may have been wrong, and are read again.
pub const STALE_REPORTS: Duration = Duration::from_secs(4);
/// A part's patience with a stalled server grows up to this, which is below [`BULKY_CALL`].
pub const LONGEST_STALL: Duration = Duration::from_secs(60);
/// The patience of a plan that looks for a wrong server. Giving it up may leave no other.
pub const TRIAL_STALL: Duration = Duration::from_secs(4);
/// After a failed check, the pause between looks for a spare link.
pub const SPARE_LINK_PAUSE: Duration = Duration::from_millis(500);
/// The wait for a spare link that has never answered in this round. It is short, so that a link
/// which is down for good ends in an error and not in the timeout.
pub const SPARE_LINK_WAIT: Duration = Duration::from_secs(4);
/// The wait for one that has, and whose server may be restarting.
pub const RESTART_WAIT: Duration = Duration::from_secs(30);

/// The pause before a call that has `waited` so long says again whom it waits for. It grows, so
/// that a long wait does not fill a log.
pub fn reminder_pause(waited: Duration) -> Duration {
    waited.clamp(Duration::from_secs(12), Duration::from_secs(300))
}

/// The longest pause after `failures` failures in a row: from 30 ms, for a blip, to under
/// [`LINK_GRACE`], so that a server that is back is found in time.
pub fn backoff(failures: u32) -> Duration {
    Duration::from_millis(30 << failures.min(6))
}

/// The longest pause after `failures` lost ballots, of which the slowest took `longest`. It grows
/// until rivals leave each other room for a whole ballot, however slow the servers are. A ballot
/// longer than its two calls met an outage, which says nothing of the next.
pub fn ballot_pause(failures: u32, longest: Duration, cohort: usize) -> Duration {
    let ballot = longest.min(2 * CALL);
    backoff(failures) * (2 + cohort as u32 / 16) + ballot * (failures - 1).min(cohort as u32)
}

/// The pause between looks at declarations, absence notices, joins or reports. Everyone reads all
/// of them, so it grows with the cohort.
pub fn look_pause(cohort: usize) -> Duration {
    DISCOVERY_PAUSE.max(Duration::from_millis(25 * cohort as u64))
}

/// The time that feeds get to show that servers hold many notices, before a client sends them all
/// again.
pub fn feed_lag(cohort: usize) -> Duration {
    Duration::from_millis(5 * cohort as u64)
}

/// The wait for a feed that is behind the others, where answers take `usual`. Asking for what it is
/// about to bring would take as long.
pub fn feed_patience(usual: Duration) -> Duration {
    usual.min(Duration::from_millis(250))
}

/// The time that a healthy round takes to settle a set, where answers take `usual`. It has a cap
/// because `usual` may be that of a large part.
pub fn settling(usual: Duration) -> Duration {
    (3 * usual).min(Duration::from_secs(1))
}

/// The time for a plan that can only clear a server's name, when one that passed `took` this long.
pub fn clearing_trial(took: Duration) -> Duration {
    LINK_GRACE + 2 * took
}

/// The extra time that stragglers get for a whole upload that has taken `elapsed` so far.
pub fn upload_grace(elapsed: Duration) -> Duration {
    LINK_GRACE + elapsed / 10
}

/// The time after which a request may have been lost, on a link whose answers have taken up to
/// `slowest`.
pub fn stall(slowest: Duration) -> Duration {
    LINK_GRACE + 2 * slowest
}
