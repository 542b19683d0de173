//! The recent rounds and each member's attendance, as the servers list them.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use crate::api::to_json;
use crate::cli::Failure;
use crate::client::activity::{Attendance, Overview, Round, Status, Viewer};
use crate::text::list;
use crate::units::show_milliseconds;

/// The most names in one cell.
const NAMES_IN_A_CELL: usize = 3;

pub async fn run(viewer: &Viewer, json: bool) -> Result<(), Failure> {
    let overview = viewer.look().await;
    let (servers, needed) = (&overview.servers, viewer.witnesses());
    let answered = servers.iter().filter(|server| server.rounds.is_some()).count();
    if answered < needed {
        let silent = servers.iter().filter(|server| server.rounds.is_none());
        let reasons = silent.filter_map(|s| Some(format!("{} {}", s.name, s.problem.as_ref()?)));
        let reasons = list(&Vec::from_iter(reasons));
        return Err(Failure::TooFewListings { answered, servers: servers.len(), needed, reasons });
    }
    let mut out = io::stdout().lock();
    match json {
        true => writeln!(out, "{}", to_json(&overview))?,
        false => print(&mut out, &overview)?,
    }
    out.flush()?;
    match overview.alerts.len() {
        0 => Ok(()),
        alerts => Err(Failure::Alerts(alerts)),
    }
}

fn print(out: &mut impl Write, overview: &Overview) -> io::Result<()> {
    let Overview { rounds, members, servers, alerts, .. } = overview;
    if rounds.is_empty() {
        writeln!(out, "The servers have no rounds that {} may see.", overview.viewer)?;
    } else {
        let head =
            ["round", "started (UTC)", "state", "contributors", "awaited", "came last", "without"];
        table(out, head, rounds.iter().map(round_row))?;
        writeln!(out)?;
        let head = [
            "member",
            "rounds",
            "on time",
            "late",
            "dropped",
            "declined",
            "absent",
            "came last",
            "usual delay",
        ];
        table(out, head, members.iter().map(member_row))?;
    }
    let healthy = servers.iter().filter(|server| server.problem.is_none()).count();
    writeln!(out, "\nHealthy servers: {healthy} of {}.", servers.len())?;
    if rounds.iter().any(|round| round.name.is_none()) {
        writeln!(
            out,
            "A round in brackets is shown by its name's id; give its name with --round."
        )?;
    }
    for server in servers {
        server.notes.iter().try_for_each(|note| writeln!(out, "note: {} {note}", server.name))?;
    }
    alerts.iter().try_for_each(|alert| writeln!(out, "alert: {alert}"))
}

fn round_row(round: &Round) -> [String; 7] {
    let started = SystemTime::UNIX_EPOCH + Duration::from_millis(round.started_ms);
    let started = humantime::format_rfc3339_seconds(started).to_string();
    let last = round.last.as_ref().and_then(|name| Some((name, round.member(name)?.delay_ms?)));
    let without = round.members.iter().filter_map(|member| {
        let why = match member.status {
            Status::Late => "late",
            Status::Dropped => "dropped",
            Status::Declined => "declined",
            Status::Refused => "refused",
            Status::OtherSpec => "other spec",
            Status::Absent => "absent",
            Status::Contributed | Status::Uploaded | Status::Joined | Status::Awaited => {
                return None;
            }
        };
        Some(format!("{} ({why})", member.activity.name))
    });
    let of_cohort = |names: &Vec<String>| format!("{} of {}", names.len(), round.members.len());
    [
        round.label.clone(),
        started.replace('T', " ").replace('Z', ""),
        round.state.word().to_owned(),
        round.contributors.as_ref().map(of_cohort).unwrap_or_default(),
        few(&round.awaited),
        last.map(|(name, ms)| format!("{name} (+{})", show_milliseconds(ms))).unwrap_or_default(),
        few(&Vec::from_iter(without)),
    ]
}

fn member_row(member: &Attendance) -> [String; 9] {
    let Attendance { rounds, on_time, late, dropped, declined, absent, last, .. } = *member;
    let [rounds, on_time, late, dropped, declined, absent, last] =
        [rounds, on_time, late, dropped, declined, absent, last].map(|count| count.to_string());
    let name = format!("{}{}", member.name, if member.is_in_file { "" } else { " (not in file)" });
    let delay = member.median_delay_ms.map(show_milliseconds).unwrap_or_default();
    [name, rounds, on_time, late, dropped, declined, absent, last, delay]
}

fn few(names: &[String]) -> String {
    match names.split_at_checked(NAMES_IN_A_CELL) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// Prints aligned columns, with a hyphen for each empty cell.
fn table<const N: usize>(
    out: &mut impl Write,
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let filled = |cell: String| if cell.is_empty() { "-".to_owned() } else { cell };
    let rows = [head.map(str::to_owned)].into_iter().chain(rows.map(|row| row.map(filled)));
    let rows = Vec::from_iter(rows);
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        writeln!(out, "{}", String::from_iter(cells).trim_end())?;
    }
    Ok(())
}
