//! Clients that time out and run again on the same journals, and are then told another story.

use veilsum_protocol::params::field::Word;

use super::knowledge::Knowledge;
use super::plot::show;
use super::*;

/// Where a journal has the digests of what its seed was used for.
const ENTRIES: std::ops::Range<usize> = 100..260;
const EVERYONE: [usize; 5] = [0, 1, 2, 3, 4];

/// Four honest clients get as far as their shares and no further. Their second runs see `second`.
fn restarted(has_same_input: bool, second: Plot, meddle: fn(&Path)) -> Arc<Adversary> {
    let mut plot = show(&EVERYONE[..4], Life::Earlier, &EVERYONE, &EVERYONE);
    for showing in plot.values_mut() {
        showing.withheld.extend(ClientId::first(5).map(|sender| (Kind::Shares, sender)));
    }
    plot.extend(second);
    // Only the runs that take part again post their joins again.
    let earlier_joins = |showing: &mut plot::Showing, again: &Members| {
        let absent = showing.joins.iter_mut().filter(|(client, _)| !again.contains(client));
        absent.for_each(|(_, life)| *life = Life::Earlier);
    };
    let again = plot.keys().filter(|(_, life)| *life == Life::First).map(|(c, _)| *c).collect();
    plot.values_mut().for_each(|showing| earlier_joins(showing, &again));
    let scenario = Scenario::trusting_none(0, 1, 0, 5);
    Adversary::new(Scenario { min_clients: 4, is_blank: has_same_input, ..scenario }, 1, plot)
        .play_with(meddle)
}

/// Puts the state folder back as a backup from before the upload has it: each journal has its seed,
/// and no entry or claim.
fn restore_a_backup(folder: &Path) {
    std::fs::remove_dir_all(folder.join("simulation.claims")).unwrap();
    for journal in std::fs::read_dir(folder.join("simulation")).unwrap() {
        let path = journal.unwrap().path();
        let mut bytes = std::fs::read(&path).unwrap();
        bytes[ENTRIES].fill(0);
        let (content, checksum) = bytes.split_last_chunk_mut().unwrap();
        *checksum = blake3::hash(content).into();
        std::fs::write(path, bytes).unwrap();
    }
}

fn second_upload(adversary: &Adversary) -> Option<Bytes> {
    adversary.shards.lock().get(&((ClientId::at(0), Life::First), GroupId::at(0))).cloned()
}

fn second_error(adversary: &Adversary, client: usize) -> String {
    adversary.results.lock()[&(ClientId::at(client), Life::First)].as_ref().unwrap_err().to_string()
}

#[test]
fn only_the_ledger_keeps_a_second_input_from_being_subtracted_from_the_first() {
    let attack = |meddle| restarted(false, show(&[0], Life::First, &EVERYONE, &EVERYONE), meddle);
    let defended = attack(|_| {});
    assert!(second_upload(&defended).is_none());
    assert!(second_error(&defended, 0).contains("an upload of another input"));

    let open = attack(restore_a_backup);
    let [(first, a), (second, b)] = [Life::Earlier, Life::First].map(|life| {
        let alone = Joins::from([(ClientId::at(0), life)]);
        (Knowledge::gather(&open).values(&alone, &[]), open.plain_sum(&alone))
    });
    for at in 0..a.len() {
        assert_eq!(second[at].minus(first[at]).to_signed() as f64, b[at] - a[at]);
    }
    assert_ne!(a, b);
}

#[test]
fn only_the_ledger_keeps_a_client_from_masking_for_a_second_joined_set() {
    let attack =
        |meddle| restarted(true, show(&[0], Life::First, &[0, 1, 2, 4], &[0, 1, 2, 4]), meddle);
    let defended = attack(|_| {});
    assert!(second_upload(&defended).is_none());
    assert!(second_error(&defended, 0).contains("another joined set"));
    assert!(second_upload(&attack(restore_a_backup)).is_some());
}

/// Client 0's self seed is out, and the others' second runs are told that it never uploaded.
#[test]
fn only_the_ledger_keeps_restarted_clients_from_revealing_both_secrets() {
    let attack =
        |meddle| restarted(true, show(&[1, 2, 3], Life::First, &EVERYONE, &EVERYONE[1..]), meddle);
    let defended = attack(|_| {});
    assert_eq!(Knowledge::gather(&defended).both_secrets(), []);
    assert!(second_error(&defended, 1).contains("another uploaded set"));
    let exposed = Knowledge::gather(&attack(restore_a_backup)).both_secrets();
    assert_eq!(exposed, [(ClientId::at(0), Life::Earlier)]);
}
