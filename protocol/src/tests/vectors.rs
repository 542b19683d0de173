//! The test vectors in `docs` pin every derived byte. The Python tests recompute them from the
//! protocol page alone, with other libraries.

use serde_json::{Value, json};

use super::*;
use crate::hooks;
use crate::messages::join::{self, JoinLayout};
use crate::messages::options::SpecOptions;
use crate::messages::record::Kind;
use crate::messages::setup::Setup;
use crate::messages::signed::Signer;
use crate::numbers::check::Checked;
use crate::numbers::dtype::DType;
use crate::numbers::privacy::calibration::Calibration;
use crate::numbers::quantise::{Quantiser, quantise};
use crate::numbers::scale::Operation;
use crate::numbers::tensor::{Tensor, Tensors};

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

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn round(
    protocol: Protocol,
    scheme: Scheme,
    field: Field,
    (clients, min_clients): (usize, usize),
) -> Value {
    // Three clients would all be neighbours, and two with a dropout too few for noise.
    let is_private = clients > 3;
    let roster = roster(clients);
    let federation = SharedSettings {
        colluding_clients: (scheme.trusts_no_server() && min_clients >= 3).then_some(1),
        ..federation(protocol, scheme, &roster)
    };
    let (weights, steps) = ([0.5, -0.25, 1.0], 7_i64);
    let mut input: Tensors = [
        (
            "steps".to_owned(),
            Tensor::new(DType::I64, vec![], steps.to_le_bytes().to_vec()).unwrap(),
        ),
        ("weights".to_owned(), Tensor::from_f32(vec![3], &weights).unwrap()),
    ]
    .into();
    input.retain(|_, tensor| tensor.dtype().is_float() || !is_private);
    let bound = (!protocol.has_limbs() || min_clients == 2).then_some(8.0);
    let options = SpecOptions {
        field: Some(field),
        bound,
        min_clients: Some(min_clients),
        dp_clip: is_private.then_some(0.75),
        dp_noise: is_private.then_some(1.1),
        ..SpecOptions::default()
    };
    let setup =
        Setup::propose(&federation, "client-2", "round-1", Operation::Sum, &input, &options)
            .unwrap();
    let (terms, keys) = (&setup.terms, &keys_of(2));

    let firsts = [0x10, 0x20, 0x30, 0x40, 0x50, 0x60];
    let (mut secrets, joins): (Vec<_>, Vec<_>) = (0..clients)
        .map(|i| JoinSecrets::draw(terms, ClientId::at(i), &setup.keys, &mut Counting(firsts[i])))
        .unzip();
    let peers = ClientId::first(clients)
        .map(|i| (i, Peer::open(terms, i, &joins[i.position()], ClientId::at(1), keys).unwrap()))
        .collect();
    let rounding = setup.encoding.declared_steps();
    let joined = Joined::new(terms, Peers(peers), &rounding);
    let masking = secrets.remove(1).masking(&joined).unwrap();
    let coding_seed = hex(masking.coding_seed.expose());
    let checked = Arc::new(Checked::new(input, setup.encoding.clone(), 1.0).unwrap());
    let source = quantise(checked.clone(), rounding.clone(), &mut Counting(0x70));
    let encoder =
        codec::encoder(setup.scheme, setup.geometry, &joined.keys, masking, source.clone());
    let hash = join::join_hash(protocol, &joins[1]).to_vec();
    let notice = Signer::new(&setup, keys).sign(Kind::Joined, hash);
    let client = |i: usize| {
        let seed = |offset: u8| hex(&[firsts[i] + offset; 32]);
        json!({
            "key_seed": hex(&[i as u8 + 1; 32]), "public_key": keys_of(i + 1).public().to_text(),
            "mask_key": seed(0), "contribution": seed(1), "self_seed": terms.allows_dropouts().then(|| seed(2)),
            "join": hex(&joins[i]),
        })
    };
    let uploaded = ClientId::first(clients).filter(|&client| client != ClientId::at(2)).collect();
    let (keys, shares) = (&joined.keys, hooks::blinded_shares(&joined, setup.own, &uploaded));
    let mut vectors = json!({
        "federation_id": "example", "round_name": "round-1", "round_id": setup.id,
        "spec": setup.spec.canonical(), "context": hex(terms.context().as_bytes()),
        "clients": (0..clients).map(client).collect::<Vec<_>>(),
        "client-2": {
            "input": {"steps": steps, "weights": weights}, "noise_seed": coding_seed,
            "joined_signature": hex(&notice.signature), "masked": hex(&encoder.masked(0).unwrap()),
            "shards": encoder.shards(0).unwrap().values().map(|shard| hex(shard)).collect::<Vec<_>>(),
            "shares_if_client-3_drops": hex(&shares),
        },
    });
    if let (Some(view), Some(pad)) = (keys.view(), keys.pad()) {
        vectors["keys"] = json!({
            "view": hex(&view), "pad_seed": hex(pad.expose()), "check_key": hex(keys.check_key().expose()),
        });
        if !terms.allows_dropouts() {
            vectors["client-2"]["shares_if_client-3_drops"] = "".into();
        }
        let proof = JoinLayout::of(terms).prove(&joins[0], &join::tree(&joins[0]), setup.own);
        vectors["client-2"]["excerpt_of_client-1"] = hex(&proof.unwrap()).into();
    }
    if let Some(Calibration { sensitivity, sigma, .. }) = setup.encoding.numbers.calibration {
        let (own, mut rounded) = (&mut vectors["client-2"], [0; 3]);
        Quantiser { input: checked, steps: rounding, dequantiser: None }.fill(0, &mut rounded);
        let noisy = (0..3).map(|block| {
            let mut value = [0; 1];
            source.fill(block * setup.geometry.block_values(), &mut value);
            value[0]
        });
        own["input"] = json!({"weights": weights});
        own["neighbours"] =
            setup.names(&joined.graph.neighbours(setup.own).collect::<Vec<_>>()).into();
        own["rounded"] = json!(rounded);
        own["noise"] = noisy.zip(rounded).map(|(noisy, rounded)| noisy - rounded).collect();
        vectors["privacy"] = json!({"sensitivity": sensitivity, "sigma": sigma});
    }
    vectors
}

/// Fails if `rounds` differ from those in `file`. Released vectors are never written again.
pub fn assert_published(file: &str, rounds: &[Value]) {
    let text = std::fs::read_to_string(repository().join(file)).unwrap();
    let mut published: Vec<Value> = serde_json::from_str(&text).unwrap();
    // The `veilsum` crate parses these files, and checks them against the specs.
    published
        .iter_mut()
        .for_each(|round| _ = round.as_object_mut().unwrap().remove("federation_file"));
    assert_eq!(rounds, published, "{file} differs from the code");
}

#[test]
fn the_published_vectors_hold() {
    let round =
        |field, min_clients| round(Protocol::One, scheme(6, 1, 2, 1), field, (3, min_clients));
    assert_published("docs/test-vectors.json", &[round(Field::M31, 3), round(Field::M61, 2)]);
}

#[test]
fn those_of_protocol_2_hold() {
    let round =
        |random, field, counts| round(Protocol::Two, scheme(6, 1, random, 1), field, counts);
    let rounds = [
        round(0, Field::M31, (3, 3)),
        round(0, Field::M61, (3, 2)),
        round(2, Field::M31, (3, 2)),
        round(0, Field::M31, (6, 5)),
    ];
    assert_published("docs/test-vectors-2.json", &rounds);
}
