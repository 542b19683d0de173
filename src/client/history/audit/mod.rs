//! Reading and checking a whole log, with no server and no secret key.

mod fault;
mod head;
mod keys;
mod lines;
mod notices;
mod verify;

use std::io::Cursor;

pub use fault::Fault;
pub use head::Head;
pub use keys::{KeyUse, Trust};
pub use lines::{Lines, RawLine};
pub use notices::{Attachments, NoticeCount};
pub use verify::{Report, verify};

/// Reads `bytes` as a log, a head and a copy of the total spent, for the fuzzer.
pub fn read_everything(bytes: &[u8]) {
    let (head, _) = (Head::parse(bytes).ok(), super::budget::parse(bytes));
    let lines = || Lines::new(Cursor::new(bytes.to_vec())).expect("memory can be read");
    let _ = verify(lines(), &Trust { head, ..Trust::default() }, |_| Ok(()));
    // No search would find a signature, so the entries are also taken on trust.
    let mut attachments = Attachments::new(None, true, None);
    for line in lines().map_while(Result::ok) {
        let _ = line.entry().map(|entry| attachments.add(&entry));
    }
    let _ = attachments.finish();
}

/// Runs `work` on one slice of `items` for each core, and joins the results in order.
fn on_all_cores<T: Sync, R: Send>(items: &[T], work: impl Fn(&[T]) -> Vec<R> + Sync) -> Vec<R> {
    let share = items.len().div_ceil(crate::compute::parallel_parts()).max(64);
    std::thread::scope(|scope| {
        let mut slices = items.chunks(share);
        let own = slices.next().unwrap_or_default();
        let others = Vec::from_iter(slices.map(|slice| scope.spawn(|| work(slice))));
        let mut results = work(own);
        for other in others {
            results.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    })
}
