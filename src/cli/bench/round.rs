//! A whole round, whose result is compared with the plain mean.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio_util::sync::CancellationToken;

use super::Case;
use crate::cli::{Failure, sample};
use crate::compute::spawn;
use crate::{LocalFederation, Stage};

pub(super) async fn time(case: &Case, local: &LocalFederation) -> Result<Duration, Failure> {
    let inputs: Vec<_> =
        (0..case.clients).map(|client| sample::input(client, case.length)).collect();
    let survivors = case.clients - case.dropped;
    let plain = sample::plain_result(&inputs[..survivors], survivors, case.options.spec.dp_clip);
    // Long enough for the last clients to join. It runs out once, after the last survivor's
    // upload, when nothing else is going on; so it can be taken off the time.
    let grace = Duration::from_millis(2000 + 50 * case.clients as u64);
    let dead_links =
        |index| if case.dead_links { sample::dead_links(&case.scheme, index) } else { Vec::new() };
    let clients = (0..case.clients).map(|index| local.trial_client(index, &dead_links(index)));
    let clients = clients.collect::<Result<Vec<_>, _>>()?;

    let started = Instant::now();
    let rounds = clients.into_iter().zip(inputs).enumerate().map(|(index, (client, input))| {
        let vanish = CancellationToken::new();
        let trigger = vanish.clone();
        let options = case.options.clone().grace(grace).on_progress(move |progress| {
            if index >= survivors && progress.stage == Stage::Uploading {
                trigger.cancel();
            }
        });
        spawn(async move {
            vanish.run_until_cancelled(client.mean("bench", input, &options)).await.transpose()
        })
    });
    let outcomes = try_join_all(rounds).await?;
    let elapsed = started.elapsed();

    for outcome in outcomes.iter().flatten() {
        sample::compare(outcome, &plain)?;
    }
    Ok(if case.dropped > 0 { elapsed.saturating_sub(grace) } else { elapsed })
}
