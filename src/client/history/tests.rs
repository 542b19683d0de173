//! Changes of key and of roster. `tests/test_history*.py` cover the rest with real processes.

use std::path::PathBuf;

use serde_json::json;
use tempfile::TempDir;
use veilsum_protocol::crypto::seed::Seed;

use super::audit::{Fault, Head, Lines, Report, Trust, verify};
use super::entry::{Action, Event, KeyChange, RosterStep};
use super::log::{Log, recent};
use crate::federation::Trial;
use crate::{Client, Federation, Identity, Options, Scheme};

const FIRST: u8 = 1;
const SECOND: u8 = 2;
const THIRD: u8 = 3;
const ATTACKER: u8 = 66;

/// The history folder of `client-1`, whose key varies.
struct Site(TempDir);

fn identity(key: u8) -> Identity {
    Identity::from_seed(Seed::from([key; 32]))
}

fn trusting(keys: &[u8]) -> Trust<'static> {
    Trust { keys: keys.iter().map(|&key| identity(key).public_key()).collect(), ..Trust::default() }
}

impl Site {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn client(&self, key: u8) -> Client {
        let scheme = Scheme::trusting_no_server(1, 0, 1).unwrap();
        let mut trial = Trial::new(scheme, vec!["http://127.0.0.1:1".to_owned()], 0, 2);
        (trial.id, trial.identities) = ("f".to_owned(), vec![identity(key), identity(100)]);
        let federation = Federation::parse(trial.to_toml().as_bytes()).unwrap();
        let client = Client::new(federation, identity(key)).unwrap();
        client.with_state_dir(self.0.path().join("state")).with_history_dir(self.0.path())
    }

    fn folder(&self) -> PathBuf {
        self.0.path().join("f/client-1")
    }

    async fn call(&self, key: u8, round: &str) {
        self.client(key).reject(round, Action::Sum, false, &Options::default()).await;
    }

    fn rotate(&self, old: u8, new: u8) {
        let links = self.client(new).links;
        let change = Event::KeyChange(KeyChange::sign(&self.client(old).links, &identity(new)));
        Log::open(&self.folder()).unwrap().append(&links, change).unwrap();
    }

    fn verify(&self, trust: &Trust) -> Result<Report, Fault> {
        verify(Lines::open(&self.folder().join(super::LOG_FILE)).unwrap(), trust, |_| Ok(()))
    }

    /// The first entry that is under a key that `trust` does not cover.
    fn first_unknown(&self, trust: &Trust) -> u64 {
        match self.verify(trust) {
            Err(Fault::UnknownKey { entry, .. }) => entry,
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn any_key_of_a_signed_succession_vouches_for_the_whole_log() {
    let site = Site::new();
    site.call(FIRST, "a").await;
    let head = Head::sign(&site.verify(&trusting(&[FIRST])).unwrap(), &identity(FIRST));
    // One process may use the new key before another has reported the change.
    site.call(SECOND, "b").await;
    site.rotate(FIRST, SECOND);
    site.call(FIRST, "under way").await;
    site.rotate(SECOND, THIRD);
    let kept = Trust { head: Some(head), ..Trust::default() };
    for trust in [trusting(&[FIRST]), trusting(&[THIRD]), kept] {
        let report = site.verify(&trust).unwrap();
        let uses = report.keys.iter().map(|k| (k.first_entry, k.replaced_in, k.later_entries));
        assert_eq!(Vec::from_iter(uses), [(1, Some(3), 1), (2, Some(5), 0), (5, None, 0)]);
        assert!(report.entries == 5 && report.keys.iter().all(|key| !key.is_break));
    }
}

#[tokio::test]
async fn a_lost_key_is_a_break_that_passes_only_if_both_keys_are_known() {
    let site = Site::new();
    site.call(FIRST, "a").await;
    site.call(SECOND, "b").await;
    assert_eq!(site.first_unknown(&trusting(&[SECOND])), 1);
    assert_eq!(site.first_unknown(&trusting(&[FIRST])), 2);
    assert_eq!(site.first_unknown(&Trust::default()), 2);
    let report = site.verify(&trusting(&[FIRST, SECOND])).unwrap();
    assert_eq!(Vec::from_iter(report.keys.iter().map(|key| key.is_break)), [false, true]);
}

#[tokio::test]
async fn a_forged_log_fails_even_after_the_member_has_added_to_it() {
    let site = Site::new();
    site.call(ATTACKER, "forged").await;
    let head = Head::sign(&site.verify(&Trust::default()).unwrap(), &identity(ATTACKER));
    assert_eq!(site.first_unknown(&trusting(&[FIRST])), 1);
    site.call(FIRST, "a").await;
    assert_eq!(site.first_unknown(&trusting(&[FIRST])), 1);
    assert_eq!(site.first_unknown(&Trust { head: Some(head), ..trusting(&[FIRST]) }), 1);
}

#[tokio::test]
async fn an_attacker_cannot_claim_to_follow_the_member() {
    let site = Site::new();
    site.call(FIRST, "a").await;
    site.rotate(FIRST, SECOND);
    // The old key's real signature is for another successor.
    let Event::KeyChange(KeyChange { old_key, old_signature }) =
        recent(&site.folder()).remove(0).event
    else {
        panic!("the last entry is the change");
    };
    let replayed = Event::KeyChange(KeyChange { old_key, old_signature });
    Log::open(&site.folder()).unwrap().append(&site.client(ATTACKER).links, replayed).unwrap();
    assert!(matches!(site.verify(&trusting(&[SECOND])), Err(Fault::Changed { entry: 3, .. })));
}

#[tokio::test]
async fn a_key_that_is_stolen_after_its_rotation_cannot_name_another_successor() {
    let site = Site::new();
    site.call(FIRST, "a").await;
    site.rotate(FIRST, SECOND);
    site.rotate(FIRST, ATTACKER);
    assert!(matches!(site.verify(&trusting(&[SECOND])), Err(Fault::Changed { entry: 3, .. })));
}

#[tokio::test]
async fn a_roster_step_that_two_processes_report_is_logged_once() {
    let (site, options) = (Site::new(), Options::default());
    let client = site.client(FIRST);
    let details = json!({"added": ["x".repeat(2000)], "by": "client-2"});
    for step in [RosterStep::Approved, RosterStep::Applied, RosterStep::Applied] {
        let logged = client.log_roster_step(
            &client.links,
            step,
            ("a", "b"),
            details.clone(),
            &options.warnings,
        );
        logged.await.unwrap();
    }
    assert_eq!(site.verify(&trusting(&[FIRST])).unwrap().entries, 2);
    assert_eq!(site.folder().join("parts").read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn recent_names_and_the_total_spent_carry_on_across_keys() {
    let site = Site::new();
    site.client(FIRST).restate_spent(0.25).unwrap();
    for (key, round) in [(FIRST, "a"), (SECOND, "b"), (SECOND, "a")] {
        site.call(key, round).await;
    }
    assert_eq!(site.client(THIRD).recent_round_names(), ["a", "b"]);
    assert_eq!(site.client(THIRD).rho_spent().unwrap(), 0.25);
}
