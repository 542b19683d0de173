//! Absence notices. They are stored under a name whether or not it has a round, and create none.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use uuid::Uuid;
use veilsum_protocol::messages::absence::{Absence, MAX_REASON_BYTES};

use super::invalid;
use crate::api::{AbsenceList, Problem, ProblemKind};
use crate::federation::token::unix_time;
use crate::server::App;
use crate::server::limits::{MAX_ABSENCES, MAX_WAIT_SECONDS};

/// Stores the caller's own notice. False if it has one there with as high a number.
pub async fn post(app: &App, name: Uuid, caller: &str, notice: Absence) -> Result<bool, Problem> {
    let is_signed = |keys| notice.verify(name, keys);
    if notice.sender != caller {
        Err(ProblemKind::Forbidden.because("a client may post only its own absence notice"))
    } else if !notice.kind.allows(&notice.reason) {
        Err(invalid(format!(
            "a decline's reason is one line of at most {MAX_REASON_BYTES} bytes, and a refusal has none"
        )))
    } else if !app.roster().federation.clients.get(caller).is_some_and(is_signed) {
        Err(invalid(format!("the signature on the notice is not {caller}'s for this name")))
    } else {
        Ok(app.store.post_absence(name, &notice, unix_time(), MAX_ABSENCES).await?)
    }
}

/// The whole list, once it differs from the one that gave `after`, or else after `wait` seconds.
pub async fn poll(app: &App, name: Uuid, after: u32, wait: u32) -> Result<AbsenceList, Problem> {
    let deadline = Instant::now() + Duration::from_secs(wait.min(MAX_WAIT_SECONDS).into());
    let counter = app.store.notifier().counter(name);
    loop {
        // The counter is read before the list, so a notice that arrives in between wakes this poll.
        let counted = counter.count();
        let list = listed(app.store.absences(name).await?);
        if list.next != after {
            return Ok(list);
        }
        tokio::select! {
            biased;
            () = app.closing.cancelled() => return Ok(list),
            () = sleep_until(deadline) => return Ok(list),
            () = counter.wait_for(counted + 1) => {}
        }
    }
}

/// Notices are replaced and dropped, so `next` is a hash of the list and not a position in it.
fn listed(mut notices: Vec<Absence>) -> AbsenceList {
    notices.sort_by(|a, b| a.sender.cmp(&b.sender));
    let mut hasher = blake3::Hasher::new();
    notices.iter().for_each(|notice| _ = hasher.update(&notice.signature));
    let mut start = [0; 4];
    hasher.finalize_xof().fill(&mut start);
    let next = if notices.is_empty() { 0 } else { u32::from_be_bytes(start).max(1) };
    AbsenceList { next, notices: notices.into_iter().map(Into::into).collect() }
}
