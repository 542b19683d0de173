//! `--verify` and `--head`.

use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::error::Problem;
use super::source::Log;
use crate::Client;
use crate::api::to_json;
use crate::cli::Failure;
use crate::client::history::audit::{Attachments, Head, NoticeCount, Report, Trust};
use crate::federation::read_capped;
use crate::text::{count, list, printable};

const MAX_HEAD_BYTES: u64 = 16 << 10;

#[derive(Serialize)]
struct Verdict {
    verified: bool,
    #[serde(flatten)]
    report: Report,
    #[serde(flatten)]
    count: NoticeCount,
}

pub fn verify(
    log: &Log,
    keys: Vec<String>,
    head: Option<&Path>,
    checks_notices: bool,
    json: bool,
) -> Result<(), Failure> {
    let trust = Trust { head: head.map(read_head).transpose()?, ..log.trust(keys) };
    let mut attachments = Attachments::new(log.path.parent(), checks_notices, trust.federation);
    let verdict = log.verify(&trust, |entry| attachments.add(entry)).and_then(|report| {
        let count = attachments.finish().map_err(|fault| log.unsound(fault))?;
        Ok(Verdict { verified: true, report, count })
    });
    let mut out = io::stdout();
    match &verdict {
        Ok(verdict) if json => writeln!(out, "{}", to_json(verdict))?,
        Ok(verdict) => writeln!(out, "{}", describe(verdict, trust.head.as_ref()).join("\n"))?,
        Err(Problem::Unsound { fault, .. }) if json => {
            let error = fault.to_string();
            writeln!(
                out,
                "{}",
                json!({"verified": false, "entry": fault.entry(), "error": error})
            )?;
        }
        Err(_) => {}
    }
    Ok(verdict.map(drop)?)
}

/// A member vouches only for a log that passes its check.
pub fn head(log: &Log, keys: Vec<String>, client: &Client) -> Result<(), Failure> {
    let trust = Trust { member: Some(client.name().to_owned()), ..log.trust(keys) };
    let head = Head::sign(&log.verify(&trust, |_| Ok(()))?, &client.links.identity);
    Ok(writeln!(io::stdout(), "{}", to_json(&head))?)
}

fn read_head(path: &Path) -> Result<Head, Problem> {
    let bytes = read_capped(path, MAX_HEAD_BYTES).map_err(|cause| cause.to_string());
    (bytes.and_then(|bytes| Ok(Head::parse(&bytes)?)))
        .map_err(|cause| Problem::Head { path: path.to_owned(), cause })
}

fn describe(Verdict { report, count: found, .. }: &Verdict, head: Option<&Head>) -> Vec<String> {
    let (member, federation) = (printable(&report.member, 64), printable(&report.federation, 64));
    let mut lines = vec![format!(
        "The log of {member} in {federation} is sound up to its last entry, number {}.",
        report.entries
    )];
    for key in &report.keys {
        let (first, text) = (key.first_entry, &key.key);
        lines.push(match key.is_break {
            false => format!("From entry {first} it is signed by {text}."),
            true => format!(
                "There is a break at entry {first}: from there it is signed by {text}, and the key \
                 before did not sign for that change."
            ),
        });
        if let Some(change) = key.replaced_in {
            lines.push(match key.later_entries {
                0 => format!("That key signed for the next in entry {change}."),
                later => format!(
                    "That key signed for the next in entry {change}, and still signed {later} of \
                     the later entries."
                ),
            });
        }
    }
    if !report.is_key_known {
        lines.push(
            "Anyone could have made such a log. Give --federation or --public-key to check whose \
             key that is."
                .to_owned(),
        );
    }
    lines.push(match head {
        Some(head) => format!("It agrees with the head, which ends at entry {}.", head.entries),
        None => "A cut tail, or a rewrite by the member, shows only --against a kept head.".into(),
    });
    if !report.open_calls.is_empty() {
        let entries = Vec::from_iter(report.open_calls.iter().map(u64::to_string));
        lines.push(format!(
            "The calls in these entries were stopped or are still running: {}.",
            list(&entries)
        ));
    }
    if report.is_torn {
        lines.push(
            "The last line was cut short, as by a kill, and the next call removes it.".into(),
        );
    }
    if found.missing_parts > 0 {
        let parts = count(found.missing_parts as usize, "part");
        lines.push(format!("The folder `parts` lacks {parts}, which could not be checked."));
    }
    if found.notices > 0 {
        lines.push(format!("The contributors' {} notices are genuine.", found.notices));
    }
    if found.notices_of_unlisted_keys > 0 {
        lines.push(format!(
            "For the keys of {} of them there is only the log's word, since no federation file \
             that lists those was given.",
            found.notices_of_unlisted_keys
        ));
    }
    lines
}
