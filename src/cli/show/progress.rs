//! A progress bar on stderr, drawn only on a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::Progress;

/// A listener whose bar is erased when it is dropped.
pub fn bar() -> impl Fn(Progress) + Send + Sync {
    let style = ProgressStyle::with_template("{spinner} {msg:30} {bar:30} {pos}/{len} {elapsed}");
    let bar = ProgressBar::new(1)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    move |Progress { stage, done, total }| {
        bar.set_message(stage.to_string());
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    }
}
