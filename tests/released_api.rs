//! A program written against the Rust API of the release f2552a3, which names every public item.
//!
//! It is compiled against that release too, so it may only ever change to cover more of it.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use veilsum::{
    Budget, Client, DType, Downlink, Error, Federation, FederationError, Field, FileError,
    Identity, InputError, KeyError, LocalFederation, Options, Outcome, PrivacyError, Progress,
    Scheme, SchemeError, SetupError, ShapeError, Stage, Tensor, Tensors, Timeout, Traffic, UNNAMED,
    read_tensors, write_tensors,
};

type Failure = Box<dyn std::error::Error>;

macro_rules! implement {
    ($bounds:tt: $($type:ty),*) => {$( implement!(@one $bounds $type); )*};
    (@one [$($bound:tt)*] $type:ty) => {
        const _: fn() = || {
            fn check<T: Send + Sync + Unpin + 'static + $($bound)*>() {}
            check::<$type>();
        };
    };
}

implement!([Clone + Debug]: Client, Federation, Outcome, Tensor);
implement!([Debug]: Identity);
implement!([Sized]: LocalFederation);
implement!([Clone + Default]: Options);
implement!([Copy + Debug + Eq]: DType, Downlink, Field, Progress, Scheme, Stage);
implement!([Display]: DType, Field, Scheme, Stage);
implement!([Default + FromStr<Err: std::error::Error>]: Downlink, Field);
implement!([Serialize + DeserializeOwned]: DType, Field);
implement!([Serialize]: Outcome);
implement!([Copy + Debug + Serialize]: Traffic, Budget);
implement!([PartialEq]: Budget);
implement!([Eq]: Tensor);
implement!([Into<&'static str> + TryFrom<String, Error = &'static str>]: DType);
implement!([std::error::Error]: Error, SchemeError, ShapeError);
implement!([std::error::Error + Into<Error>]:
    FederationError, FileError, InputError, KeyError, PrivacyError, SetupError, Timeout);
implement!([From<PrivacyError>]: SetupError);

/// Builds each variant from all its fields, so one that gains a field no longer compiles.
fn errors() -> Vec<Error> {
    let (text, names, path) = (String::new, Vec::<String>::new, PathBuf::new);
    let (index, cause) = (Vec::<usize>::new, || io::Error::other(""));
    let (count, number, least): (usize, f64, Option<usize>) = (1, 1.0, None);
    let of_keys = [
        KeyError::Read { path: path(), cause: cause() },
        KeyError::Malformed(path()),
        KeyError::Exists(path()),
        KeyError::Write { path: path(), cause: cause() },
    ];
    let of_privacy = [
        PrivacyError::Incomplete,
        PrivacyError::OutOfRange { setting: "", allowed: "" },
        PrivacyError::Format,
        PrivacyError::Weighted,
        PrivacyError::Bounded,
        PrivacyError::TooFewClients { colluders: count, min_clients: count, cohort: count, least },
        PrivacyError::TooLittleNoise { has_wider_field: true },
        PrivacyError::TooMuchNoise { values: count, has_wider_field: true },
    ];
    let of_setups = [
        SetupError::NotOnRoster { public_key: text() },
        SetupError::PlainHttp { server: text() },
        SetupError::Tls { server: text(), reason: text() },
        SetupError::Proxy { variable: "" },
        SetupError::RoundName,
        SetupError::UnknownClient { name: text() },
        SetupError::OutsideCohort { name: text() },
        SetupError::CohortTooLarge { size: count },
        SetupError::MinClients { asked: count, lowest: count, cohort: count },
        SetupError::ColludingClients { declared: count, min_clients: count, cohort: count, least },
        SetupError::SpecTooLarge,
        SetupError::ForeignRound,
    ];
    let of_inputs = [
        InputError::NoTensors,
        InputError::NothingExcluded { pattern: text(), examples: names() },
        InputError::AllExcluded,
        InputError::NotFinite { tensor: text(), index: index() },
        InputError::OutOfRange { tensor: text(), index: index(), limit: text(), also: "" },
        InputError::IntegerTooLarge { tensor: text(), index: index(), limit: 1_i64 },
        InputError::BeyondWindow { tensor: text(), index: index() },
        InputError::BadLimit { setting: "" },
        InputError::LimitNeeded { setting: "" },
        InputError::BadWeight,
        InputError::WeightBeyondWindow,
        InputError::WeightTooLarge { limit: number },
        InputError::WeightTooSmall { step: number },
        InputError::WeightMissing,
        InputError::WeightedSum,
        InputError::NotFloat { tensor: text() },
    ];
    let mut all = vec![
        Error::Federation(Federation::load("").unwrap_err()),
        Error::File(read_tensors("").unwrap_err()),
        Error::SpecDiffers { servers: names(), difference: text() },
        Error::OtherSpec { clients: names(), difference: text() },
        Error::TwoResults { one: names(), other: names() },
        Error::AlreadyJoined { server: text() },
        Error::AlreadyRunning { path: path() },
        Error::OtherSet { path: path(), set: "" },
        Error::UnfinishedUpload,
        Error::Journal { path: path(), cause: cause() },
        Error::DamagedJournal { path: path() },
        Error::Expired { servers: names() },
        Error::NoSuchRound { servers: names() },
        Error::Refused { servers: names(), reason: text() },
        Error::Unreachable { servers: names(), reason: text() },
        Error::CheckFailed { servers: names() },
        Error::ZeroWeight,
        Error::Overflow { tensor: text() },
        Error::FalseRange,
        Error::BadRecord { clients: names(), what: "" },
    ];
    all.extend(of_keys.map(Error::Key));
    all.extend(of_setups.into_iter().chain(of_privacy.map(SetupError::Privacy)).map(Error::Setup));
    all.extend(of_inputs.map(Error::Input));
    all
}

fn values(folder: &Path) -> Result<(), Failure> {
    use DType::*;
    for dtype in [Bool, U8, U16, U32, U64, I8, I16, I32, I64, F16, BF16, F32, F64] {
        assert_eq!(DType::from_name(dtype.name()), Some(dtype));
        let tensor: Result<_, ShapeError> = Tensor::new(dtype, vec![1], vec![0; dtype.size()]);
        assert_eq!(tensor?.to_f64(), [0.0]);
    }
    let tensor = Tensor::from_f32(vec![1], &[2.0])?;
    assert_eq!((tensor.dtype(), tensor.shape()), (F32, &[1_usize][..]));
    assert_eq!(tensor.data(), tensor.clone().into_data());
    let tensors: Tensors = BTreeMap::from([(UNNAMED.to_owned(), tensor)]);
    write_tensors(folder.join("x.npy"), &tensors)?;
    assert_eq!(read_tensors(folder.join("x.npy"))?, tensors);
    Ok(())
}

fn settings(folder: &Path) -> Result<(), Failure> {
    let identity = Identity::generate();
    identity.save(folder.join("a.key"))?;
    assert_eq!(Identity::load(folder.join("a.key"))?.public_key(), identity.public_key());

    let paper: Result<Scheme, SchemeError> = Scheme::new(6, 1, 2, 1);
    let paper = paper?;
    let sizes =
        [paper.servers(), paper.stragglers(), paper.colluding_servers(), paper.group_size()];
    assert_eq!((sizes, paper.trusts_no_server()), ([6_usize, 1, 2, 1], false));
    assert_eq!((paper.uplink_load(), paper.downlink_loads()), (3.0_f64, (2.0_f64, 5.0_f64)));
    assert!(paper.downlink_floor() <= paper.paper_downlink_bound(4_usize));

    let Budget { noise, rounds, rho, epsilon, delta, .. } = Budget::of_noise(5.0, 100, 1e-5)?;
    assert_eq!((noise, rounds, rho, delta), (5.0_f64, 100_u64, 2.0_f64, 1e-5_f64));
    assert_eq!(Budget::of_epsilon(epsilon, rounds, delta)?.noise, noise);

    // Both may be matched without a wildcard.
    let (Field::M31 | Field::M61, Downlink::Merged | Downlink::Paper) =
        (Field::default(), Downlink::default());
    assert_eq!((Field::default(), Downlink::default()), ("m61".parse()?, "merged".parse()?));
    use Stage::*;
    let stages = [Connecting, Joining, Uploading, Waiting, Unmasking, Downloading];
    assert_eq!(stages.map(|stage| stage as u8), [0, 1, 2, 3, 4, 5]);
    Ok(())
}

async fn rounds() -> Result<(), Failure> {
    let scheme = Scheme::trusting_no_server(3, 1, 1)?;
    LocalFederation::start(scheme, 2).await?.stop().await;
    let local = LocalFederation::start_with(scheme, 2, Some(2_u32), Some(0_usize)).await?;
    let (file, key) =
        (local.folder().join("federation.toml"), local.folder().join("keys/client-1.key"));
    let federation = Federation::load(&file)?;
    assert_eq!((federation.format(), federation.scheme()), (2_u32, scheme));
    assert_eq!(
        (federation.clients(), federation.fingerprint().len()),
        (vec!["client-1", "client-2"], 32)
    );
    let first = Client::new(federation, Identity::load(&key)?)?
        .with_state_dir(local.folder().join("state"));
    assert_eq!(Client::open(&file, &key)?.federation().id(), first.federation().id());
    let second = local.client_without(1, &[0])?;
    assert_eq!(local.client(1)?.name(), second.name());

    let input = |value| Tensors::from([("x".into(), Tensor::from_f32(vec![1], &[value]).unwrap())]);
    let options = (Options::default().field(Field::M61).bound(8.0).clip(false))
        .dp_clip(None)
        .dp_noise(None)
        .cohort(vec!["client-1".to_owned(), "client-2".to_owned()])
        .min_clients(2)
        .grace(Duration::ZERO)
        .timeout(Duration::from_secs(60))
        .downlink(Downlink::Merged)
        .on_progress(|Progress { stage: _, done, total, .. }| assert!(done <= total));
    let sums = (first.sum("s", input(1.0), &options), second.sum("s", input(2.0), &options));
    assert_eq!(tokio::try_join!(sent(sums.0), sums.1)?.0.value, input(3.0));
    let [a, b] = [1.0, 3.0].map(|weight| options.clone().weight(weight).max_weight(3.0));
    tokio::try_join!(sent(first.mean("m", input(1.0), &a)), second.mean("m", input(5.0), &b))?;

    let fetched: Outcome = sent(first.fetch("m", &options)).await?;
    assert_eq!((&fetched.value, fetched.total_weight), (&input(4.0), Some(4.0_f64)));
    assert!(fetched.contributed && fetched.max_error < 1e-9_f64 && fetched.clipped == 0_u64);
    assert_eq!((fetched.rho, fetched.noise_std), (None::<f64>, None::<f64>));
    let Outcome { contributors, dropped, suspects, silent, rounded, warnings, traffic, .. } =
        fetched;
    let lists: [Vec<String>; 6] = [contributors, dropped, suspects, silent, rounded, warnings];
    assert_eq!(lists.concat(), ["client-1", "client-2"]);
    assert!(traffic.sent == 0_u64 && traffic.received >= traffic.vector);

    let alone = first.sum("t", input(1.0), &options.clone().timeout(Duration::ZERO)).await;
    let Err(Error::Timeout(Timeout { after, stage, missing, silent, .. })) = alone else {
        panic!("one client cannot finish a round");
    };
    let _: (Stage, Vec<String>, Vec<(String, String)>) = (stage, missing, silent);
    assert_eq!(after, Duration::ZERO);
    local.stop().await;
    Ok(())
}

/// A call's future can move to another thread.
fn sent<F: Future + Send>(call: F) -> F {
    call
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let folder = tempfile::tempdir()?;
    assert!(errors().iter().all(|error| !error.to_string().is_empty()));
    values(folder.path())?;
    settings(folder.path())?;
    rounds().await
}
