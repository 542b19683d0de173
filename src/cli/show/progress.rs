//! A progress bar on stderr, drawn only on a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::Progress;

/// A bar that is erased when it is dropped.
pub fn bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg:30} {bar:30} {pos}/{len} {elapsed}");
    let bar = ProgressBar::new(1)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    bar
}

/// Moves `bar` without keeping it alive, since a failed round's tasks outlive its error.
pub fn listener(bar: &ProgressBar) -> impl Fn(Progress) + Send + Sync + use<> {
    let bar = bar.downgrade();
    move |Progress { stage, done, total }| {
        let Some(bar) = bar.upgrade() else { return };
        bar.update(|state| {
            state.set_len(total as u64);
            state.set_pos(done as u64);
        });
        bar.set_message(stage.to_string());
    }
}
