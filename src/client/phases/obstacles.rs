//! Ending a wait that other members' breaches have made hopeless.

use tokio::time::sleep;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::breaches::{Breach, Breaches};
use veilsum_protocol::agreement::filter::NoticeFilter;
use veilsum_protocol::agreement::settle::Question;

use crate::client::blame;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::client::timers::{LAST_LOOKS, OUTAGE};

/// Returns only if fewer than t members can still post a notice that passes `filter`.
pub async fn to_notices(session: &Session, filter: &NoticeFilter) -> Error {
    watch(session, |board, found| too_many(session, filter, session.breaches(filter, board, found)))
        .await
}

/// Returns only if no set can answer `question` that this client could go on with.
pub async fn to_a_set(session: &Session, question: &Question) -> Error {
    let filter = question.filter();
    watch(session, |board, found| {
        let mut breaches = session.breaches(filter, board, found);
        let Some((signer, mut absent)) = question.unbacked(board, &session.setup().scheme) else {
            return too_many(session, filter, breaches);
        };
        // The signer may have seen a notice that fits its own view, and not this client's.
        breaches.retain(|member, _| absent.contains(member));
        let has_a_notice = board.senders(filter.kind);
        for &member in &(&absent & &has_a_notice) {
            breaches.entry(member).or_insert(Breach::OtherView);
            absent.remove(&member);
        }
        if !absent.is_empty() {
            breaches = [(signer, Breach::FalseDecision(absent))].into();
        }
        Some(breaches)
    })
    .await
}

fn too_many(session: &Session, filter: &NoticeFilter, breaches: Breaches) -> Option<Breaches> {
    let are_too_many = filter.eligible.len() < session.setup().terms.min_clients() + breaches.len();
    (are_too_many && !breaches.is_empty()).then_some(breaches)
}

/// Waits until `obstacle` finds breaches, and still does after fresh readings of the feeds.
async fn watch(
    session: &Session,
    obstacle: impl Fn(&Board, &Breaches) -> Option<Breaches>,
) -> Error {
    let (notices, findings) = (&session.notices, &session.findings);
    loop {
        let found = findings.firm();
        tokio::select! {
            biased;
            _ = notices.wait_for(|board| obstacle(board, &found)) => {}
            () = findings.await_other_than(&found) => continue,
        }
        for _ in 0..LAST_LOOKS {
            sleep(OUTAGE).await;
            notices.catch_up().await;
        }
        if let Some(breaches) = notices.read(|board| obstacle(board, &findings.firm())) {
            return blame::error(&session.channel, &breaches);
        }
    }
}
