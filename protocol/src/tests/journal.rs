//! Permits, under journal stores that fail or that other copies of a client write to.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;

use zeroize::Zeroizing;

use super::*;
use crate::messages::absence::AbsenceKind::{Declined, Refused};
use crate::messages::options::SpecOptions;
use crate::messages::setup::Setup;
use crate::messages::signed::Signer;
use crate::numbers::dtype::DType;
use crate::numbers::lazy::lazy;
use crate::numbers::scale::Operation;
use crate::numbers::tensor::{Tensor, Tensors};
use crate::params::terms::RoundKind;
use crate::secagg::input::CheckedInput;
use crate::secagg::journal::{Journal, JournalError, JournalStore};
use crate::secagg::keys::Joining;
use crate::secagg::ledger::{Conflict, Digest, Ledger, Purpose, Use};
use crate::secagg::mask::{Admission, PendingUpload};

const SEED: [u8; 32] = [7; 32];

#[derive(Clone, Default)]
struct Store(Arc<Mutex<Disk>>);

#[derive(Default)]
struct Disk {
    ledger: Vec<u8>,
    claims: BTreeMap<String, Digest>,
    is_full: bool,
}

impl JournalStore for Store {
    fn read(&mut self) -> io::Result<Zeroizing<Vec<u8>>> {
        Ok(self.0.lock().unwrap().ledger.clone().into())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut disk = self.0.lock().unwrap();
        if disk.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        disk.ledger = bytes.to_vec();
        Ok(())
    }

    fn clear(&mut self) -> io::Result<()> {
        self.write(&[])
    }

    fn claim(&mut self, what: Use, digest: Digest) -> io::Result<Vec<u8>> {
        Ok(self.0.lock().unwrap().claims.entry(format!("{what:?}")).or_insert(digest).to_vec())
    }
}

fn tensors(value: f32) -> Tensors {
    [("x".to_owned(), Tensor::from_f32(vec![1], &[value]).unwrap())].into()
}

/// The first of three clients, of which two must contribute.
fn setup() -> Arc<Setup> {
    let (roster, options) = (roster(3), SpecOptions { min_clients: Some(2), ..Default::default() });
    let federation = federation(Protocol::Two, scheme(6, 1, 0, 1), &roster);
    let setup =
        Setup::propose(&federation, "client-1", "r", Operation::Sum, &tensors(0.0), &options);
    setup.unwrap().into()
}

/// One process of that client, which has come as far as its masks for `value`.
fn masked(store: &Store, value: f32) -> Result<PendingUpload, Conflict> {
    let (setup, keys) = (setup(), keys_of(1));
    let journal =
        Journal::resume(Box::new(store.clone()), Purpose::of(&setup), SEED.into()).unwrap();
    let input = CheckedInput::new(setup.clone(), tensors(value), 1.0).unwrap().bind(&journal)?;
    let joining = Joining::start(setup.clone(), &keys, journal);
    let open = |sender: ClientId| {
        let join = match sender == setup.own {
            true => joining.records().pop().unwrap().body.to_vec(),
            false => JoinSecrets::draw(&setup.terms, sender, &setup.keys, &mut rng(0)).1,
        };
        (sender, Peer::open(&setup.terms, sender, &join, setup.own, &keys).unwrap())
    };
    let peers = Peers(ClientId::first(3).map(open).collect());
    match joining.mask(peers, &Steps::default(), Some(input))? {
        Admission::Member(pending) => Ok(*pending),
        Admission::LeftOut(_) => panic!("its join is in the set"),
    }
}

fn shards(pending: PendingUpload) -> Result<Vec<Bytes>, JournalError> {
    Ok(pending.write()?.into_encoder().0.unwrap().shards(0).unwrap().into_iter().collect())
}

#[test]
fn a_write_that_fails_gives_no_permit() {
    let (store, fill) =
        (Store::default(), |store: &Store, is| store.0.lock().unwrap().is_full = is);
    let pending = masked(&store, 1.0).unwrap();
    fill(&store, true);
    assert!(matches!(pending.write(), Err(JournalError::Store(_))));

    fill(&store, false);
    let (_, uploading) = masked(&store, 1.0).unwrap().write().unwrap().into_encoder();
    let uploaded = settled(uploading.question(), &ClientId::first(2).collect(), 3);
    let pending = uploading.settle(uploaded).1.unwrap();
    fill(&store, true);
    assert!(matches!(pending.write(), Err(JournalError::Store(_))));
}

#[test]
fn a_restart_repeats_its_shards_or_gets_no_permit() {
    let store = Store::default();
    let (first, rival) = (masked(&store, 1.0).unwrap(), masked(&store, 2.0).unwrap());
    let sent = shards(first).unwrap();
    assert!(matches!(shards(rival), Err(JournalError::Conflict(Conflict::Other(Use::Input)))));
    assert_eq!(masked(&store, 2.0).err(), Some(Conflict::Other(Use::Input)));
    assert_eq!(shards(masked(&store, 1.0).unwrap()).unwrap(), sent);
}

#[test]
fn only_t_confirmations_of_its_own_view_and_set_make_a_quorum() {
    let (setup, keys) = (setup(), keys_of(1));
    let (_, uploading) = masked(&Store::default(), 1.0).unwrap().write().unwrap().into_encoder();
    let uploaded = settled(uploading.question(), &ClientId::first(2).collect(), 3);
    let permit = uploading.settle(uploaded).1.unwrap().write().unwrap().unwrap();
    let (own, mut check) = permit.confirm(Signer::new(&setup, &keys));
    let (own, mut board) = (own.unwrap(), Board::default());
    let confirmation = |sender, flipped: Option<usize>| {
        let mut body = own.body.to_vec();
        flipped.into_iter().for_each(|at| body[at] ^= 4);
        Verified::assumed(ClientId::at(sender), own.kind, body)
    };
    // The body is the view, and then the set.
    for notice in [own.clone(), confirmation(1, Some(0)), confirmation(2, Some(32))] {
        board.add(notice, Servers::NONE);
        check = *check.conclude(&board).err().unwrap();
    }
    board.add(confirmation(1, None), Servers::NONE);
    assert!(check.conclude(&board).is_ok());
}

#[test]
#[should_panic = "the keys are those of this client"]
fn nobody_confirms_in_another_members_name() {
    Signer::new(&setup(), &keys_of(2));
}

/// These have the same bytes as a float32, and so the same digest, but would give other symbols.
#[test]
#[should_panic = "the round was proposed for these tensors"]
fn tensors_of_another_layout_are_not_taken() {
    let other = Tensor::new(DType::F16, vec![2], vec![0; 4]).unwrap();
    let _ = CheckedInput::new(setup(), [("x".to_owned(), other)].into(), 1.0);
}

#[test]
fn entries_that_a_copy_without_claims_has_written_meanwhile_stay_and_are_obeyed() {
    let (store, purpose) = (Store::default(), Purpose::of(&setup()));
    let journal = Journal::resume(Box::new(store.clone()), purpose, SEED.into()).unwrap();
    let (masks, shares) = (Use::Masks(RoundKind::Main), Use::Shares(RoundKind::Main));
    let mut other = Ledger::new(SEED.into(), purpose);
    other.enter(masks, [1; 32]).unwrap();
    other.enter(shares, [2; 32]).unwrap();
    store.clone().write(&other.to_bytes()).unwrap();

    assert!(journal.withdraw(None).is_ok() && journal.enter(&[(masks, [1; 32])]).is_ok());
    assert_eq!(store.clone().read().unwrap(), other.to_bytes());
    let refusal = journal.enter(&[(shares, [3; 32])]);
    assert!(
        matches!(refusal, Err(JournalError::Conflict(Conflict::Other(what))) if what == shares)
    );
}

fn resumed(store: &Store) -> Journal {
    Journal::resume(Box::new(store.clone()), Purpose::of(&setup()), SEED.into()).unwrap()
}

#[test]
fn a_notice_takes_the_next_number_and_the_next_declaration_a_higher_one() {
    let store = Store::default();
    let notice =
        |kind| Journal::number_absence(Box::new(store.clone()), kind, SEED.into()).unwrap();
    let declared = || resumed(&store).declaration(&setup()).number;
    assert_eq!(
        [notice(Refused), declared(), declared(), notice(Refused), declared()],
        [1, 2, 2, 3, 4]
    );
    assert!(!resumed(&store).follows_decline());
    assert_eq!([notice(Declined), declared()], [5, 6]);
    assert!(resumed(&store).follows_decline());

    let other = Store::default();
    resumed(&other).withdraw(Some(5)).unwrap();
    assert_eq!(resumed(&other).declaration(&setup()).number, 6);
    assert!(resumed(&other).follows_decline());
}

/// A finished journal that got a number would go on with a seed of zeros.
#[test]
fn a_journal_that_is_finished_damaged_or_shows_an_upload_gives_no_number_and_is_untouched() {
    let [finished, damaged, uploaded] = [(); 3].map(|()| Store::default());
    resumed(&finished).finish().unwrap();
    damaged.clone().write(b"half a ledger").unwrap();
    resumed(&uploaded).enter(&[(Use::Input, [1; 32])]).unwrap();
    for mut store in [finished, damaged, uploaded] {
        let before = store.read().unwrap();
        for kind in [Refused, Declined] {
            assert!(Journal::number_absence(Box::new(store.clone()), kind, SEED.into()).is_err());
        }
        assert_eq!(store.read().unwrap(), before);
    }
}

#[test]
fn an_upload_with_one_small_start_rules_out_another_under_the_same_spec() {
    let (roster, store) = (roster(3), Store::default());
    let bound = |start: f32| {
        let options =
            SpecOptions { since: Some(lazy(tensors(start)).into()), ..Default::default() };
        let federation = federation(Protocol::Two, scheme(6, 1, 0, 1), &roster);
        let setup =
            Setup::propose(&federation, "client-1", "r", Operation::Mean, &tensors(9.0), &options);
        let setup = Arc::new(setup.unwrap());
        let journal =
            Journal::resume(Box::new(store.clone()), Purpose::of(&setup), SEED.into()).unwrap();
        let input = CheckedInput::new(setup, tensors(9.0), 1.0).unwrap().bind(&journal)?;
        Ok(journal.enter(&[(Use::Input, input.digest())]).is_ok())
    };
    assert_eq!([1.0, 1.0, 2.0].map(bound), [Ok(true), Ok(true), Err(Conflict::Other(Use::Input))]);
}
