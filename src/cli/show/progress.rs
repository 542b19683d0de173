//! A progress bar on stderr, drawn only on a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle, WeakProgressBar};
use parking_lot::Mutex;

use crate::Progress;

/// The bar that is on the terminal, if there is one.
static DRAWN: Mutex<Option<WeakProgressBar>> = Mutex::new(None);

/// A bar that is erased when it is dropped.
pub fn bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg:30} {bar:30} {pos}/{len} {elapsed}");
    let bar = ProgressBar::new(1)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
        *DRAWN.lock() = Some(bar.downgrade());
    }
    bar
}

/// Erases the bar while `write` runs, so that its lines do not run into the bar.
pub fn above<T>(write: impl FnOnce() -> T) -> T {
    let bar = DRAWN.lock().as_ref().and_then(WeakProgressBar::upgrade);
    match bar {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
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
