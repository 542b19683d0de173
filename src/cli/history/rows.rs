//! A log as rows: one for each call with its end, and one for each other entry.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use uuid::Uuid;

use super::error::Problem;
use crate::api::to_json;
use crate::client::history::audit::Lines;
use crate::client::history::entry::{Entry, Event, Object, Terms};

/// The last millisecond of the year 9999, after which a time cannot be shown.
const LAST_MS: u64 = 253_402_300_799_999;

#[derive(Default, Serialize)]
pub struct Row {
    pub entry: u64,
    pub time: String,
    pub action: String,
    pub round: Option<String>,
    /// It is `open` for a call with no end.
    pub outcome: Option<String>,
    pub end_entry: Option<u64>,
    pub end_time: Option<String>,
    pub contributors: Vec<String>,
    pub suspects: Vec<String>,
    pub roster: String,
    pub round_id: Option<Uuid>,
    pub input_hash: Option<String>,
    pub result_hash: Option<String>,
    pub rho_charged: Option<f64>,
    pub rho_spent: Option<f64>,
    /// A decline's reason, a study's request, or what changed.
    pub note: Option<String>,
}

/// Takes a log's entries in order.
#[derive(Default)]
pub struct Rows {
    pub rows: Vec<Row>,
    /// The position of each call that has not ended, by its entry's number.
    open: BTreeMap<u64, usize>,
}

/// The `last` rows that are about `round`. Nothing is checked, so that a damaged log can be read.
pub fn read(path: &Path, round: Option<&str>, last: Option<usize>) -> Result<Vec<Row>, Problem> {
    let unreadable = |cause| Problem::Unreadable { path: path.to_owned(), cause };
    let (mut rows, mut skipped) = (Rows::default(), 0);
    for line in Lines::open(path).map_err(unreadable)? {
        let line = line.map_err(unreadable)?;
        match line.entry() {
            Ok(entry) => rows.add(&entry),
            Err(_) => skipped += u64::from(!line.is_unended()),
        }
    }
    if skipped > 0 {
        tracing::warn!("{skipped} of the log's lines cannot be read; --verify names the first");
    }
    let mut rows = rows.rows;
    rows.retain(|row| round.is_none() || row.round.as_deref() == round);
    Ok(rows.split_off(rows.len().saturating_sub(last.unwrap_or(usize::MAX))))
}

impl Rows {
    pub fn add(&mut self, entry: &Entry) {
        let (time, roster) = (time(entry.time_ms), entry.roster.clone());
        let row =
            Row { entry: entry.number, time, roster, rho_spent: entry.rho_spent, ..Row::default() };
        let noted = |action: &str, note, row| Row { action: action.into(), note, ..row };
        let row = match &entry.event {
            Event::Call(call) => {
                self.open.insert(entry.number, self.rows.len());
                Row {
                    action: word(&call.action),
                    round: Some(call.round.clone()),
                    outcome: Some("open".into()),
                    round_id: id(&call.terms),
                    input_hash: call.input.as_ref().map(|input| input.hash.clone()),
                    rho_charged: call.rho_charged,
                    note: call.reason.clone().or(call.request.as_ref().map(text)),
                    ..row
                }
            }
            Event::End(end) => {
                let end_time = Some(row.time.clone());
                let first =
                    end.call.and_then(|call| self.open.remove(&call)).unwrap_or_else(|| {
                        let (action, round) = (word(&end.action), Some(end.round.clone()));
                        self.rows.push(Row { action, round, ..row });
                        self.rows.len() - 1
                    });
                let row = &mut self.rows[first];
                (row.end_entry, row.end_time) = (Some(entry.number), end_time);
                (row.outcome, row.suspects) = (Some(end.outcome.clone()), end.suspects.clone());
                (row.round_id, row.result_hash) =
                    (row.round_id.or(id(&end.terms)), end.result.clone());
                let names = end.contributors.iter().flat_map(|all| all.signatures.keys());
                row.contributors = names.cloned().collect();
                row.contributors.sort_by(|a, b| crate::federation::cohort_order(a, b));
                return;
            }
            Event::Roster(change) => {
                let note =
                    format!("from {} to {} {}", change.old, change.new, text(&change.details));
                Row { outcome: Some(word(&change.step)), ..noted("roster", Some(note), row) }
            }
            Event::KeyChange(change) => {
                noted("key_change", Some(format!("from {} to {}", change.old_key, entry.key)), row)
            }
            Event::Restated {} => {
                noted("restated", entry.rho_spent.map(|rho| format!("rho {rho}")), row)
            }
        };
        self.rows.push(row);
    }
}

fn id(terms: &Option<Terms>) -> Option<Uuid> {
    terms.as_ref().map(|terms| terms.id)
}

/// The name that the log has for a variant.
fn word(variant: &impl Serialize) -> String {
    to_json(variant).trim_matches('"').to_owned()
}

/// The object as JSON, with the path of each part in place of its content.
fn text(object: &Object) -> String {
    let path = |hash| serde_json::value::to_raw_value(&format!("parts/{hash}.json")).ok();
    let mut members = object.members.clone();
    members
        .extend(object.parts.iter().filter_map(|(name, hash)| Some((name.clone(), path(hash)?))));
    to_json(&members)
}

fn time(ms: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(ms.min(LAST_MS));
    humantime::format_rfc3339_seconds(time).to_string()
}
