//! The test vectors in `docs` pin every derived byte. The Python tests recompute them from the
//! protocol page alone, with other libraries.

use serde_json::json;

use super::*;
use crate::client::setup::Setup;
use crate::federation::Trial;
use crate::protocol::record::{Kind, Record};
use crate::protocol::sealing;
use crate::tensor::{Checked, Operation, Quantised, Steps};
use crate::{DType, Federation, Identity, Options, Tensor};

/// Yields 32 bytes of n, then of n + 1, and so on, so that each secret is easy to name.
struct Counting(u8);

impl rand::TryCryptoRng for Counting {}

impl rand::TryRng for Counting {
    type Error = std::convert::Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Self::Error> {
        unreachable!("secrets are drawn as bytes")
    }

    fn try_next_u64(&mut self) -> Result<u64, Self::Error> {
        unreachable!("secrets are drawn as bytes")
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Self::Error> {
        bytes.fill(self.0);
        self.0 += 1;
        Ok(())
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn round(
    protocol: Protocol,
    scheme: Scheme,
    field: Field,
    min_clients: usize,
) -> serde_json::Value {
    let urls = (1..=6).map(|n| format!("https://server-{n}.example")).collect();
    let mut trial = Trial::new(scheme, urls, 0, 2);
    (trial.id, trial.protocol) = ("example".into(), protocol);
    trial.colluding_clients = (scheme.trusts_no_server() && min_clients == 3).then_some(1);
    trial.identities = (1..=3).map(|n| Identity::from_seed(Seed::from([n; 32]))).collect();
    let federation = Federation::parse(trial.to_toml().as_bytes()).unwrap();
    let (weights, steps) = ([0.5, -0.25, 1.0], 7_i64);
    let input = [
        (
            "steps".to_owned(),
            Tensor::new(DType::I64, vec![], steps.to_le_bytes().to_vec()).unwrap(),
        ),
        ("weights".to_owned(), Tensor::from_f32(vec![3], &weights).unwrap()),
    ]
    .into();
    let bound = (!protocol.has_wide_values() || min_clients == 2).then_some(8.0);
    let options = Options::default().field(field).bound(bound).min_clients(min_clients);
    let setup =
        Setup::propose(&federation, "client-2", "round-1", Operation::Sum, &input, &options)
            .unwrap();
    let (terms, keys) = (&setup.terms, &trial.identities[1].keys);

    let firsts = [0x10, 0x20, 0x30];
    let (mut secrets, joins): (Vec<_>, Vec<_>) = (0..3)
        .map(|i| Joining::start(terms, ClientId::at(i), &setup.keys, &mut Counting(firsts[i])))
        .unzip();
    let peers = ClientId::first(3)
        .map(|i| (i, Peer::open(terms, i, &joins[i.position()], ClientId::at(1), keys).unwrap()))
        .collect();
    let rounding = Steps::unmeasured(&setup.encoding);
    let joined = Joined::new(terms, peers, &rounding.to_bytes());
    let (concealment, _) = secrets.remove(1).conceal(&joined).unwrap();
    let noise = hex(concealment.noise.expose());
    let input = Checked::new(input, setup.encoding.clone(), 1.0).unwrap();
    let source = Arc::new(Quantised::new(input, rounding));
    let encoder = codec::encoder(setup.scheme, setup.geometry, joined.keys(), concealment, source);
    let notice = Record::sign(
        &terms.context,
        keys,
        Kind::Joined,
        "client-2",
        blake3::hash(&joins[1]).as_bytes().to_vec().into(),
    );
    let client = |i: usize| {
        let seed = |offset: u8| hex(&[firsts[i] + offset; 32]);
        json!({
            "key_seed": hex(&[i as u8 + 1; 32]), "public_key": trial.identities[i].public_key(),
            "mask_key": seed(0), "contribution": seed(1), "self_seed": terms.allows_dropouts().then(|| seed(2)),
            "join": hex(&joins[i]),
        })
    };
    let (keys, shares) = (joined.keys(), joined.shares(&ClientId::first(2).collect()));
    let shares = sealing::seal(keys.sealing_key(ClientId::at(1), &[0b011]), &shares);
    let mut vectors = json!({
        "federation_id": "example", "round_name": "round-1", "round_id": setup.id,
        "spec": setup.spec.canonical(), "context": hex(terms.context.as_bytes()),
        "clients": (0..3).map(client).collect::<Vec<_>>(),
        "client-2": {
            "input": {"steps": steps, "weights": weights}, "noise_seed": noise,
            "joined_signature": hex(&notice.signature), "masked": hex(&encoder.masked(0)),
            "shards": encoder.shards(0).values().map(|shard| hex(shard)).collect::<Vec<_>>(),
            "shares_if_client-3_drops": hex(&shares),
        },
    });
    if let (Some(view), Some(pad)) = (keys.view(), keys.pad()) {
        vectors["federation_file"] = trial.to_toml().into();
        vectors["keys"] = json!({
            "view": hex(&view), "pad_seed": hex(pad.expose()), "check_key": hex(keys.check_key().expose()),
        });
    }
    vectors
}

fn assert_published(file: &str, rounds: &[serde_json::Value]) {
    let mut vectors = json!(rounds);
    vectors.sort_all_objects();
    crate::assert_published(file, &format!("{vectors:#}\n"));
}

#[test]
fn the_published_vectors_hold() {
    let round = |field, min_clients| round(Protocol::One, scheme(6, 1, 2, 1), field, min_clients);
    assert_published("docs/test-vectors.json", &[round(Field::M31, 3), round(Field::M61, 2)]);
}

#[test]
fn those_of_protocol_2_hold() {
    let round = |noise, field, least| round(Protocol::Two, scheme(6, 1, noise, 1), field, least);
    let rounds = [round(0, Field::M31, 3), round(0, Field::M61, 2), round(2, Field::M31, 2)];
    assert_published("docs/test-vectors-2.json", &rounds);
}
