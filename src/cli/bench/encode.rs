//! One client's work between the joins and the network.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::paxos::Acceptor;
use veilsum_protocol::agreement::proposer::{Poll, Verdict};
use veilsum_protocol::agreement::settle::Question;
use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::messages::join::{self, JoinLayout};
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::messages::signed::Signer;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::index::Index;
use veilsum_protocol::secagg::input::CheckedInput;
use veilsum_protocol::secagg::journal::Journal;
use veilsum_protocol::secagg::keys::Joining;
use veilsum_protocol::secagg::ledger::Purpose;
use veilsum_protocol::secagg::mask::Admission;
use veilsum_protocol::secagg::peers::{JoinLookup, OpenedJoins, Peers};

use super::Case;
use crate::cli::{Failure, sample};
use crate::{Client, LocalFederation};

/// Times the checks, the masks and the coding. The journal's hash of the input is left out.
pub(super) fn time(case: &Case, local: &LocalFederation) -> Result<Duration, Failure> {
    let (input, rng) = (sample::input(0, case.length), &mut crate::system_rng());
    let mut start = |index| -> Result<_, Failure> {
        let client = local.client(index)?;
        let setup = Arc::new(client.propose("bench", Operation::Mean, &input, &case.options)?);
        let journal = Journal::in_memory(Purpose::of(&setup), Seed::random(rng));
        let joining = Joining::start(setup.clone(), &client.links.identity.keys, journal.clone());
        Ok(((client, setup, journal), joining))
    };
    let ((client, setup, journal), own) = start(0)?;
    let mut joins = vec![own];
    for index in 1..case.clients {
        joins.push(start(index)?.1);
    }
    let peers = read_joins(&client, &setup, &joins).expect("the joins were just made");

    let started = Instant::now();
    let input = CheckedInput::new(setup.clone(), input, 1.0)?;
    let (steps, checking) = (input.checked().steps_alone(rng), started.elapsed());
    let input = input.bind(&journal).expect("the journal is new");
    let started = Instant::now();
    let Ok(Admission::Member(pending)) = joins.swap_remove(0).mask(peers, &steps, Some(input))
    else {
        unreachable!("its own join is among them")
    };
    let (encoder, _) = pending.write().expect("the journal is in memory").into_encoder();
    let encoder = encoder.expect("it has an input");
    (0..setup.geometry.parts()).for_each(|part| drop(black_box(encoder.shards(part))));
    Ok(checking + started.elapsed())
}

/// What the first client gets out of `joins`, from servers that hold them all and grant its ballot.
fn read_joins(client: &Client, setup: &Setup, joins: &[Joining]) -> Option<Peers> {
    let (keys, question) = (&client.links.identity.keys, Question::who_joined(&setup.terms));
    let everyone = setup.terms.everyone();
    let mut poll = Poll::open(Signer::new(setup, keys), &question, 0, &everyone);
    for server in setup.scheme.server_ids() {
        poll.count(server, true, Acceptor::default(), &everyone);
    }
    let Verdict::Decided(decision) = poll.close() else { return None };
    let mut board = Board::default();
    for notice in joins.iter().map(Joining::notice).chain([&decision]) {
        board.add(notice.clone(), setup.scheme.server_ids().collect());
    }
    let members = question.answer(&board, &setup.scheme)?.ok()?;
    let lookup = joins[0].with_own_join(JoinLookup::new(&members, &board)?);
    let (wanted, mut opened) = (lookup.wanted(), OpenedJoins::default());
    for sender in opened.lacking(&wanted) {
        let mut record = joins[sender.position()].records().pop()?;
        if setup.spec.protocol.has_inclusion_proofs() {
            let (layout, tree) = (JoinLayout::of(&setup.terms), join::tree(&record.body));
            record =
                Record { body: layout.prove(&record.body, &tree, setup.own)?.into(), ..record };
        }
        opened.insert(wanted.open(setup, keys, sender, &record).ok()?);
    }
    lookup.finish(setup, keys, opened).ok()
}
