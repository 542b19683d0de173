//! Entry points for the Python package and the fuzz targets. Not a stable interface.

#![allow(missing_docs)]

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::check::Checked;
use veilsum_protocol::numbers::encoding::{Encoding, Numbers};
use veilsum_protocol::numbers::quantise::quantise;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::numbers::tensor::layout_of;
use veilsum_protocol::params::sets;
use veilsum_protocol::params::version::Protocol;
use veilsum_protocol::roster::change::Change;
use veilsum_protocol::roster::proposal::{self, Proposal};
use veilsum_protocol::roster::revocation::Revocation;
use veilsum_protocol::secagg::ledger::Ledger;

use crate::api::activity::Activity;
use crate::api::roster::RosterState;
use crate::api::{
    AbsenceList, AcceptorState, AggregateRequest, Feed, Lookup, Problem, Records, RoundSpec,
    ShareSum, ShareSumRequest, SignedAbsence, SignedProposal, Symbol, batch, differences,
};
use crate::client::activity::{Settings, Viewer};
use crate::federation::edit::Source;
use crate::federation::{Trial, token};
use crate::server::store::postgres::{Parameters, Target};
use crate::server::{Document, parse_json};
use crate::tensor::table::Sheet;
use crate::{Federation, Identity, Scheme, tensor, units};

pub use veilsum_protocol::agreement::discovery::Standing;
pub use veilsum_protocol::messages::same::Label;
pub use veilsum_protocol::numbers::lazy::{
    LazyBytes, LazyTensor, LazyTensors, Storage, Unreadable,
};

pub use crate::client::history::entry::Action;
pub use crate::tensor::{Spool, compared, excluded};

static FEDERATION: LazyLock<Federation> = LazyLock::new(|| {
    let urls = (1..=6).map(|n| format!("https://server-{n}.example")).collect();
    let mut trial = Trial::new(Scheme::new(6, 1, 2, 1).expect("the paper's scheme"), urls, 0, 2);
    trial.id = "fuzz".to_owned();
    trial.identities = (1..=3).map(|n| Identity::from_seed(Seed::from([n; 32]))).collect();
    Federation::parse(trial.to_toml().as_bytes()).expect("a trial is valid")
});

/// The `format` of a federation file.
pub fn format(federation: &Federation) -> u32 {
    federation.protocol.number()
}

/// The folder `name` beside the journals of `client`, for what it keeps of its studies or runs.
pub fn state_path(client: &crate::Client, name: &str) -> Option<PathBuf> {
    client.state_path(name)
}

/// The clients of each roster that `client` has had, the latest first.
pub fn rosters(client: &crate::Client) -> Vec<Vec<String>> {
    let names = |roster: &Federation| roster.clients().into_iter().map(str::to_owned).collect();
    client.rosters().map(names).collect()
}

/// Reads `bytes` as every type of tensor file, and quantises whatever comes out.
pub fn read_tensor_file(bytes: &[u8]) {
    for name in ["x.npy", "x.npz", "x.safetensors", "x.json"] {
        let Ok(tensors) = tensor::parse_as(Path::new(name), bytes.to_vec().into()) else {
            continue;
        };
        let kinds = [(Protocol::One, false), (Protocol::Two, false), (Protocol::Two, true)];
        for (protocol, dequantise) in kinds {
            let (operation, clip) = (Operation::WeightedMean, protocol == Protocol::One);
            let is_paired = dequantise && bytes.len().is_multiple_of(2);
            let (field, bound, max_weight) = (is_paired.then_some(crate::Field::M31), None, None);
            let numbers = Numbers {
                protocol,
                operation,
                field,
                bound,
                max_weight,
                clip,
                dequantise,
                is_paired,
                max_norm: None,
                cohort: 3,
                calibration: None,
            };
            let encoding = Encoding::new(numbers, &layout_of(&tensors)).expect("the defaults");
            if let Ok(input) = Checked::new(tensors.clone(), encoding, 2.0) {
                let rng = &mut crate::system_rng();
                let steps = input.steps_alone(rng);
                let _ = quantise(input.into(), steps, rng).read(
                    0,
                    &mut [0; 64],
                    &mut Default::default(),
                );
            }
        }
    }
}

/// Reads `bytes` as a table, with and without `--same`. It then writes the table as a result, and
/// reads that too.
pub fn read_table(bytes: &[u8]) {
    let Ok(names) = Sheet::parse(bytes).map(|sheet| sheet.names) else { return };
    for same in [Default::default(), names.into_iter().take(1).collect()] {
        let read = |bytes: &[u8]| Sheet::parse(bytes)?.into_table(&Default::default(), &same);
        let Ok(table) = read(bytes).map_err(|problem| problem.to_string()) else { continue };
        let _ = (table.suspects(), table.mixed(), table.checkpoint());
        let result = table.with_result(&table.tensors(None)).expect("it is its own result");
        for separator in *b",\t" {
            let mut text = Vec::new();
            result.write_text(&mut text, separator, str::to_owned).expect("memory takes it");
            if let Ok(again) = read(&text) {
                let _ = again.difference(&table, [""; 2]);
            }
        }
    }
}

/// Reads `bytes` as a federation file, a key file and a journal.
pub fn read_configuration(bytes: &[u8]) {
    let _ = Federation::parse(bytes).map(|federation| federation.fingerprint());
    let _ = Identity::parse(bytes);
    // No search would find the checksum, which is a journal's last bytes.
    let content = &bytes[..bytes.len().saturating_sub(blake3::OUT_LEN)];
    let mended = [content, blake3::hash(content).as_bytes()].concat();
    let _ = (Ledger::from_bytes(bytes), Ledger::from_bytes(&mended).map(|ledger| ledger.upload()));
}

/// Reads `bytes` as a log, a head and the record of a privacy budget.
pub fn read_history(bytes: &[u8]) {
    crate::client::history::audit::read_everything(bytes);
}

/// Reads `bytes` as all that is sent or stored about the roster, and as a list of recent rounds.
pub fn read_consortium(bytes: &[u8]) {
    static CLIENT: LazyLock<crate::Client> = LazyLock::new(|| {
        let mut federation = Federation { protocol: Protocol::Two, ..FEDERATION.clone() };
        for server in &mut federation.servers {
            server.url = format!("http://localhost/{}", server.name).parse().expect("it is a URL");
        }
        let identity = Identity::from_seed(Seed::from([1; 32]));
        crate::Client::new(federation, identity).expect("it is on the roster")
    });
    let (links, federation) = (&CLIENT.links, CLIENT.federation());
    let _ = (parse_json::<RosterState>(bytes), parse_json::<Document>(bytes));
    let _ = parse_json::<Revocation>(bytes).map(|revocation| revocation.verify("fuzz"));
    // No search would find a fingerprint or a signature, so the change is proposed anew.
    if let Ok(Proposal { change, approvals, rejections, .. }) = parse_json(bytes)
        && let change = (Change { from: federation.fingerprint(), ..change })
        && let Ok(checked) =
            proposal::Checked::propose(&federation.shared(), change, &links.identity.keys)
    {
        let proposal = Proposal { approvals, rejections, ..checked.proposal().clone() };
        let _ = Document::new(federation).hear(federation, proposal);
        let next = federation.with(checked.next().clone()).to_toml();
        let next = Federation::parse(next.as_bytes()).expect("a change gives a valid file");
        assert_eq!(next.fingerprint(), checked.fingerprint());
    }
    if let Ok(source) = Source::parse(Path::new(""), bytes.to_vec()) {
        let _ = source.edited(&federation.membership());
    }
    let _ = crate::cli::parse_entries(bytes);
    if let Some(activity) = Activity::parse(bytes) {
        let (limit, stalled_after) = (20, std::time::Duration::from_secs(600));
        let viewer = Viewer::new(links.clone(), Settings { limit, stalled_after, missed: 1 });
        crate::api::to_json(&viewer.overview(&vec![Ok(activity); 6], 0));
    }
}

/// Reads `bytes` as what people type: a database URL, a time, a size, and patterns with names.
pub fn read_setting(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let given = Parameters::parse(&format!("postgres://{text}"), |_| None);
    let _ = given.and_then(|given| Target::new(given, None, |_| None));
    let _ = (units::parse_duration(&text), units::parse_bytes(&text));
    let lines: Vec<_> = text.lines().take(8).map(str::to_owned).collect();
    let (patterns, names) = lines.split_at(lines.len() / 2);
    let _ = excluded(names, patterns);
}

/// Reads `bytes` as everything that one party takes from another.
pub fn read_message(bytes: &[u8]) {
    let federation = &*FEDERATION;
    if let Ok(spec) = parse_json::<RoundSpec>(bytes) {
        let details = Default::default();
        let bare: RoundSpec = RoundSpec { details, ..spec.clone() };
        let _ = differences(&spec.canonical(), &bare.canonical(), [""; 2]);
        let _ = Setup::adopt(
            &federation.shared(),
            "client-1",
            uuid::Uuid::nil(),
            &spec,
            &Default::default(),
        );
    }
    let _ = (parse_json::<AggregateRequest>(bytes), parse_json::<Vec<Symbol>>(bytes));
    let _ = (
        parse_json::<Records>(bytes),
        parse_json::<Lookup>(bytes),
        parse_json::<ShareSumRequest>(bytes),
        parse_json::<SignedProposal>(bytes),
    );
    let _ = (parse_json::<Feed>(bytes), parse_json::<ShareSum>(bytes));
    let _ = (parse_json::<SignedAbsence>(bytes), parse_json::<AbsenceList>(bytes));
    let _ = (parse_json::<AcceptorState>(bytes), parse_json::<Problem>(bytes));
    let _ =
        token::verify(federation, |_| Vec::new(), "server-1", &String::from_utf8_lossy(bytes), 0);
    let _ =
        (batch::read_requests(bytes.to_vec().into()), batch::read_answers(bytes.to_vec().into()));
    let _ = Declaration::from_bytes(bytes);
    let _ = sets::from_bitmap(bytes, 11);
}
