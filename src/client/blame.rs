//! From breaches to the words and the names that a user gets.

use serde::Serialize;
use veilsum_protocol::agreement::breaches::{Breach, Breaches};
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::sets::{Members, Servers};

use super::channel::{Channel, Health};
use super::error::Error;
use crate::text::list;

/// How many breaches are described. More would only lengthen the message.
const DESCRIBED: usize = 3;

/// The parties that an error names. At least one of them is at fault, if there are any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Suspects {
    /// Members of the cohort, the likeliest first.
    pub clients: Vec<String>,
    /// Servers, or the links to them.
    pub servers: Vec<String>,
    /// Whether any other member of the round could be the one, with no way to tell which.
    pub any_member: bool,
}

/// The error for a round that `breaches` leave with too few members.
pub fn error(channel: &Channel, breaches: &Breaches) -> Error {
    let (mut cause, suspects) = explain(channel, breaches);
    cause += match breaches.values().all(|breach| matches!(breach, Breach::MissingShard(_))) {
        true => {
            ". If the servers have lost it and its sender has no result yet, have the sender make \
             the same call again, and then make this call again. Otherwise use a new round name"
        }
        false => ". Check that every client named runs a sound veilsum, then use a new round name",
    };
    Error::BrokenRule { cause: cause.into(), suspects: suspects.into() }
}

/// What members, and servers that are `withholding` a decision, have done to prolong a wait.
pub fn explain_a_wait(
    channel: &Channel,
    breaches: &Breaches,
    withholding: Servers,
) -> Option<(String, Suspects)> {
    let (mut cause, mut suspects) = explain(channel, breaches);
    let mut names = channel.links.server_names(withholding);
    if !names.is_empty() {
        cause += if cause.is_empty() { "" } else { "; " };
        cause += &format!("a decision on who takes part is not listed by {}", list(&names));
    }
    names.retain(|name| !suspects.servers.contains(name));
    suspects.servers.extend(names);
    (!cause.is_empty()).then_some((cause, suspects))
}

/// What each member has done, and who may be at fault.
pub fn explain(channel: &Channel, breaches: &Breaches) -> (String, Suspects) {
    let setup = &channel.setup;
    let (mut sentences, mut suspects) = (Vec::new(), Suspects::default());
    let (mut clients, mut servers, mut dissenters) = (Vec::new(), Servers::NONE, Members::new());
    for (&member, breach) in breaches {
        if *breach == Breach::OtherView {
            dissenters.insert(member);
            continue;
        }
        sentences.push(sentence(channel, member, breach));
        match breach {
            Breach::Complaint(accused) => clients.extend(accused.iter().chain([&member])),
            Breach::UnfitShares(holders) => clients.extend([&member].into_iter().chain(holders)),
            _ => clients.push(member),
        }
        suspects.any_member |= matches!(breach, Breach::FalseDecision(_));
        servers = servers.or(doubted_servers(channel, breach));
    }
    sentences.truncate(DESCRIBED);
    if !dissenters.is_empty() {
        suspects.any_member = true;
        sentences.push(format!(
            "the members of the round have derived different keys, which shows in the notices of {}. \
             Any one member can cause that, and there is no telling which",
            list(&setup.names(&dissenters))
        ));
    }
    // This client knows that it has kept the rules.
    let mut named = Members::from([setup.own]);
    clients.retain(|&client| named.insert(client));
    suspects.clients = setup.names(&clients);
    suspects.servers = channel.links.server_names(servers);
    (sentences.join("; "), suspects)
}

fn sentence(channel: &Channel, member: ClientId, breach: &Breach) -> String {
    let (setup, servers) =
        (&channel.setup, |ids: &Servers| list(&channel.links.server_names(*ids)));
    let (name, names) = (list(&setup.names([&member])), |ids: &Members| list(&setup.names(ids)));
    match breach {
        Breach::TwoNotices(kind) => format!("{name} signed two different {} notices", kind.name()),
        Breach::OtherView => format!("{name} has derived other keys"),
        Breach::UnusableNotice(kind) => {
            format!("the {} notice of {name} does not fit this client's", kind.name())
        }
        Breach::Complaint(accused) => format!(
            "{name} complains that it cannot go on with {}, which is at fault unless the complaint is false",
            names(accused)
        ),
        Breach::UnusableJoin => format!("{name} signed a join that cannot be used"),
        Breach::MissingJoin(lacking) => {
            format!("{name} announced a join that is not at {}", servers(lacking))
        }
        Breach::MissingShard(lacking) => format!(
            "the shard of {name} is not at {}, so it was not sent or has been lost",
            servers(lacking)
        ),
        Breach::FalseDecision(absent) => format!(
            "{name} signed a decision that counts {} without a notice, unless it runs an earlier \
             release and took that set from another member's ballot",
            names(absent)
        ),
        Breach::UnusableShares => format!("{name} signed shares that cannot be used"),
        Breach::UnfitShares(holders) => format!(
            "the shares of a secret of {name} do not fit together, so it dealt false shares, or one \
             of {} revealed a false one",
            names(holders)
        ),
        Breach::RivalBallots(witnesses) => {
            format!("{name} keeps opening higher ballots, by the word of {}", servers(witnesses))
        }
        Breach::LastBallot(witnesses) => {
            format!(
                "{name} has left no ballot to the others, by the word of {}",
                servers(witnesses)
            )
        }
    }
}

/// The servers that could account for a breach in its member's place.
fn doubted_servers(channel: &Channel, breach: &Breach) -> Servers {
    let (scheme, all) = (channel.setup.scheme, channel.links.servers());
    // What an honest member announces is at H − s servers, and any H − s others include H − 2s of
    // them. So that many must be faulty for a record to go missing.
    let are_few_enough = scheme.quorum() - scheme.stragglers() <= scheme.stragglers().max(1);
    let seen_failing = || channel.health(Health::suspects).or(channel.forgetful());
    match *breach {
        Breach::MissingShard(lacking) => lacking,
        Breach::MissingJoin(lacking) if are_few_enough => lacking,
        Breach::MissingJoin(lacking) => lacking.and(seen_failing()),
        Breach::FalseDecision(_) if are_few_enough => all.collect(),
        Breach::FalseDecision(_) => seen_failing(),
        Breach::RivalBallots(witnesses) | Breach::LastBallot(witnesses)
            if witnesses.count() <= scheme.stragglers().max(1) =>
        {
            witnesses
        }
        _ => Servers::NONE,
    }
}
