//! Entry points for the benchmarks and fuzz targets. Not a stable interface.

#![allow(missing_docs)]

use std::path::Path;
use std::sync::LazyLock;

use crate::api::{
    AcceptorState, AggregateRequest, Feed, Lookup, Problem, Records, RoundSpec, ShareSum,
    ShareSumRequest, SignedProposal, Symbol,
};
use crate::federation::{Trial, token};
use crate::protocol::declaration::Declaration;
use crate::protocol::excerpt::{self, Excerpt};
use crate::protocol::index::{ClientId, Index};
use crate::protocol::join::{Peer, Terms};
use crate::protocol::ledger::Ledger;
use crate::protocol::record::Context;
use crate::protocol::schedule::RoundKeys;
use crate::protocol::version::Protocol;
use crate::protocol::{sealing, sets, shamir};
use crate::server::parse_json;
use crate::server::store::postgres::{Parameters, Target};
use crate::tensor::{self, Checked, Encoding, Numbers, Operation, Quantised};
use crate::{Federation, Identity, Scheme, client, units};

pub use crate::privacy::Noise;
pub use crate::protocol::field::Word;
pub use crate::protocol::stream::{Scratch, Seed, Sign, Stream};
pub use crate::protocol::{coding, kernels};
pub use crate::tensor::excluded;

static FEDERATION: LazyLock<(Federation, Identity)> = LazyLock::new(|| {
    let urls = (1..=6).map(|n| format!("https://server-{n}.example")).collect();
    let mut trial = Trial::new(Scheme::new(6, 1, 2, 1).expect("the paper's scheme"), urls, 0, 2);
    trial.id = "fuzz".to_owned();
    trial.identities = (1..=3).map(|n| Identity::from_seed(Seed::from([n; 32]))).collect();
    let federation = Federation::parse(trial.to_toml().as_bytes()).expect("a trial is valid");
    (federation, trial.identities.swap_remove(0))
});

/// Reads `bytes` in every tensor format, and quantises whatever comes out.
pub fn read_tensor_file(bytes: &[u8]) {
    use crate::protocol::codec::Source;
    for name in ["x.npy", "x.npz", "x.safetensors", "x.json"] {
        let Ok(tensors) = tensor::parse_as(Path::new(name), bytes.to_vec().into()) else {
            continue;
        };
        let kinds = [(Protocol::One, false), (Protocol::Two, false), (Protocol::Two, true)];
        for (protocol, dequantise) in kinds {
            let (operation, clip) = (Operation::WeightedMean, protocol == Protocol::One);
            let (field, bound, max_weight) = (None, None, None);
            let numbers = Numbers {
                protocol,
                operation,
                field,
                bound,
                max_weight,
                clip,
                dequantise,
                cohort: 3,
                calibration: None,
            };
            let encoding =
                Encoding::new(numbers, &tensor::layout_of(&tensors)).expect("the defaults");
            if let Ok(input) = Checked::new(tensors.clone(), encoding, 2.0) {
                Quantised::alone(input, &mut crate::system_rng()).fill(0, &mut [0; 64]);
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
    let (federation, identity) = &*FEDERATION;
    if let Ok(spec) = parse_json::<RoundSpec>(bytes) {
        let details = Default::default();
        let _ = spec.differences(&RoundSpec { details, ..spec.clone() }, [""; 2]);
        let _ = client::setup::Setup::adopt(federation, "client-1", uuid::Uuid::nil(), &spec);
    }
    let _ = (parse_json::<AggregateRequest>(bytes), parse_json::<Vec<Symbol>>(bytes));
    let _ = (
        parse_json::<Records>(bytes),
        parse_json::<Lookup>(bytes),
        parse_json::<ShareSumRequest>(bytes),
        parse_json::<SignedProposal>(bytes),
    );
    let _ = (parse_json::<Feed>(bytes), parse_json::<ShareSum>(bytes));
    let _ = (parse_json::<AcceptorState>(bytes), parse_json::<Problem>(bytes));
    let _ = token::verify(federation, "server-1", &String::from_utf8_lossy(bytes), 0);
    let _ = Declaration::from_bytes(bytes);
    let _ = sets::from_bitmap(bytes, 11);
    let [a, b, c] = [0, 1, 2].map(ClientId::at);
    let (first, second) = bytes.split_at(bytes.len() / 2);
    let _ = shamir::combine(&[(a, first), (c, second)], first.len() / shamir::SHARE_BYTES);
    let context = Context::new(Protocol::NEWEST, uuid::Uuid::nil(), b"");
    let terms = Terms { context, cohort: 3, min_clients: 2, colluders: None };
    let _ = Peer::open(&terms, b, bytes, a, &identity.keys);
    let _ = (Excerpt::read(&terms, bytes, c), excerpt::join_hash(Protocol::NEWEST, bytes));
    let keys = RoundKeys::new(&context, &[], &[], &[]);
    let _ = (sealing::seal(&keys, a, &[], bytes), sealing::open(&keys, &[(a, 2)], &[], bytes));
}
