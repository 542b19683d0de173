//! A roster and a proposal, as a member should read them before it agrees.

use std::io::{self, Write};

use serde_json::{Value, json};
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::params::collusion::least_min_clients;
use veilsum_protocol::roster::membership::Membership;
use veilsum_protocol::roster::proposal::Checked;

use crate::Federation;
use crate::client::roster::exchange::View;
use crate::federation::cohort_order;

pub fn roster(out: &mut impl Write, federation: &Federation) -> io::Result<()> {
    let membership = federation.membership();
    writeln!(out, "federation    {}", federation.id())?;
    writeln!(out, "fingerprint   {}", federation.fingerprint())?;
    // Nothing is cut short here, since a name that is left out would be approved unseen.
    writeln!(out, "members       {}", federation.clients().join(", "))?;
    if !federation.observers.is_empty() {
        writeln!(out, "observers     {}", joined(federation.observers.keys()))?;
    }
    for server in &federation.servers {
        let ca = if server.ca.is_some() { ", with a private CA" } else { "" };
        writeln!(out, "server        {} at {}{ca}", server.name, server.url)?;
    }
    writeln!(out, "min_clients   {} of {}", federation.min_clients, federation.clients.len())?;
    writeln!(out, "withstands    {}", colluders(membership.colluders_withstood()))
}

pub fn proposal(out: &mut impl Write, view: &View, checked: &Checked) -> io::Result<()> {
    let (before, after) = (view.links.federation.membership(), checked.next());
    let proposal = checked.proposal();
    writeln!(out, "Proposal by {}", proposal.change.proposer)?;
    for Entry { action, role, name, keys } in entries(view, checked) {
        let what = match action {
            "add" => format!("add the {role} {name}"),
            "remove" => format!("remove the {role} {name}"),
            "rotate" => format!("give {name} a new key, which its old key has signed"),
            _ => format!("replace the LOST KEY of the {role} {name}"),
        };
        writeln!(out, "  change        {what}")?;
        keys.map_or(Ok(()), |keys| writeln!(out, "                {}", keys.to_text()))?;
    }
    let settings = |each: &Membership| {
        let declared = each.colluding_clients.map_or("none".to_owned(), |count| count.to_string());
        [
            ("members", each.clients.len().to_string()),
            ("min_clients", each.min_clients.to_string()),
            ("colluding_clients", declared),
            ("dequantise", each.dequantise.to_string()),
        ]
    };
    for ((key, old), (_, new)) in settings(&before).into_iter().zip(settings(after)) {
        if old != new {
            writeln!(out, "  setting       {key} goes from {old} to {new}")?;
        }
    }
    let (old, new) = (before.colluders_withstood(), after.colluders_withstood());
    writeln!(out, "  withstands    {} before, and {} after", colluders(old), colluders(new))?;
    writeln!(out, "  fingerprint   {}", checked.fingerprint())?;
    if checked.is_rejected() {
        return writeln!(out, "  rejected by   {}", joined(proposal.rejections.keys()));
    }
    writeln!(out, "  approved by   {}", joined(proposal.approvals.keys()))?;
    writeln!(out, "  waits for     {}", joined(checked.awaited()))?;
    warnings(view, checked)
        .iter()
        .try_for_each(|warning| writeln!(out, "  WARNING       {warning}"))
}

pub fn json(view: &View) -> Value {
    let federation = &view.links.federation;
    let settings = |each: &Membership| {
        json!({
            "clients": each.clients, "observers": each.observers, "min_clients": each.min_clients,
            "colluding_clients": each.colluding_clients, "dequantise": each.dequantise,
            "colluders_withstood": each.colluders_withstood(),
        })
    };
    let proposal = |checked: &Checked| {
        let entry = |Entry { action, role, name, keys }| json!({"action": action, "role": role, "name": name, "public_key": keys});
        let proposal = checked.proposal();
        json!({
            "fingerprint": checked.fingerprint(), "proposer": proposal.change.proposer,
            "changes": Vec::from_iter(entries(view, checked).map(entry)), "roster": settings(checked.next()),
            "approved_by": Vec::from_iter(proposal.approvals.keys()),
            "rejected_by": Vec::from_iter(proposal.rejections.keys()),
            "awaited": Vec::from_iter(checked.awaited()), "warnings": warnings(view, checked),
        })
    };
    json!({
        "fingerprint": federation.fingerprint(), "roster": settings(&federation.membership()),
        "revoked": view.revoked(), "proposals": Vec::from_iter(view.docket.iter().map(proposal)),
    })
}

/// What a change does to one name.
struct Entry<'a> {
    action: &'static str,
    role: &'static str,
    name: &'a String,
    keys: Option<&'a PublicKeys>,
}

fn entries<'a>(view: &'a View, checked: &'a Checked) -> impl Iterator<Item = Entry<'a>> {
    let (federation, change, revoked) =
        (&view.links.federation, &checked.proposal().change, view.revoked());
    let clients = change.clients.iter().map(|entry| ("member", &federation.clients, entry));
    let observers = change.observers.iter().map(|entry| ("observer", &federation.observers, entry));
    clients.chain(observers).map(move |(role, before, (name, keys))| {
        // Whoever stole a revoked key could have signed with it.
        let is_signed = checked.has_approval_of(name) && !revoked.contains(&name);
        let action = match keys {
            None => "remove",
            Some(_) if !before.contains_key(name) => "add",
            Some(_) if is_signed => "rotate",
            Some(_) => "lost-key",
        };
        Entry { action, role, name, keys: keys.as_ref() }
    })
}

fn warnings(view: &View, checked: &Checked) -> Vec<String> {
    let (before, after) = (view.links.federation.membership(), checked.next());
    let mut warnings = Vec::new();
    let (old, new) = (before.colluders_withstood(), after.colluders_withstood());
    if new < old {
        let least = old.and_then(|old| least_min_clients(after.clients.len(), old));
        let remedy = least.filter(|_| after.colluding_clients.is_none());
        let remedy = remedy
            .map(|least| format!(" To keep that number, propose it with --min-clients {least}."));
        warnings.push(format!(
            "Rounds would withstand fewer colluding members than now.{}",
            remedy.unwrap_or_default()
        ));
    }
    if before.dequantise && !after.dequantise {
        warnings
            .push("One member could then solve a weighted mean for the others' values.".to_owned());
    }
    if before.observers.is_empty() && !after.observers.is_empty() {
        warnings.push("With an observer, the servers learn the names of rounds.".to_owned());
    }
    for Entry { name, .. } in entries(view, checked).filter(|entry| entry.action == "lost-key") {
        warnings.push(format!(
            "No trusted key has signed the new key of {name}. Compare it with {name} itself, as for a new member."
        ));
    }
    for name in
        view.revoked().into_iter().filter(|name| checked.awaited().any(|each| each == *name))
    {
        warnings.push(format!("{name} has revoked its key and cannot approve. A member that has not approved must reject this; if there is none, edit the files by hand."));
    }
    warnings
}

fn colluders(count: Option<usize>) -> String {
    match count {
        Some(count) => crate::text::count(count, "colluding member"),
        None => "no colluding member (one key and the servers could open an input)".to_owned(),
    }
}

fn joined<'a>(names: impl Iterator<Item = &'a String>) -> String {
    let mut names = Vec::from_iter(names.map(String::as_str));
    names.sort_by(|a, b| cohort_order(a, b));
    if names.is_empty() { "nobody".to_owned() } else { names.join(", ") }
}
