//! `veilsum._native`: bytes in, bytes out. The typed package above it deals with arrays.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use tokio::runtime::Runtime;
use veilsum::internals::Label;
use veilsum::{Budget, DType, Error, Options, Scheme, Tensor, Tensors};

pyo3::import_exception!(veilsum._errors, VeilsumError);
pyo3::import_exception!(veilsum._errors, SetupError);
pyo3::import_exception!(veilsum._errors, InputError);
pyo3::import_exception!(veilsum._errors, RoundError);
pyo3::import_exception!(veilsum._errors, AlreadyJoinedError);
pyo3::import_exception!(veilsum._errors, RoundTimeoutError);
pyo3::import_exception!(veilsum._errors, CheckError);
pyo3::import_exception!(veilsum._errors, DeclinedError);

/// How soon Ctrl-C is noticed. A result never waits for it.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a decline tries to reach the servers, as on the command line.
const DECLINE_TIMEOUT: Duration = Duration::from_secs(30);

/// A tensor's name, dtype, shape and bytes.
type Flat<Bytes> = (String, String, Vec<usize>, Bytes);
/// A result's tensors, and the rest of it as JSON.
type Finished<'py> = (Vec<Flat<Bound<'py, PyArray1<u8>>>>, String);

/// One leaf that `same` matches.
#[derive(FromPyObject)]
enum Leaf<'py> {
    Json(String),
    Tensor(Flat<PyReadonlyArray1<'py, u8>>),
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings<'py> {
    weight: Option<f64>,
    field: Option<String>,
    bound: Option<f64>,
    max_weight: Option<f64>,
    clip: bool,
    dequantise: bool,
    dp_clip: Option<f64>,
    dp_noise: Option<f64>,
    max_norm: Option<f64>,
    since: Option<Vec<Flat<PyReadonlyArray1<'py, u8>>>>,
    same: BTreeMap<String, BTreeMap<String, Leaf<'py>>>,
    same_files: Vec<PathBuf>,
    tells_refusal: bool,
    cohort: Option<Vec<String>>,
    min_clients: Option<i64>,
    grace: f64,
    timeout: Option<f64>,
    downlink: String,
}

impl Settings<'_> {
    fn into_options(self) -> PyResult<Options> {
        let seconds = |name: &str, value: f64| {
            let refusal = |_| {
                SetupError::new_err(format!(
                    "{name} must be a finite number of seconds, zero or more"
                ))
            };
            Duration::try_from_secs_f64(value).map_err(refusal)
        };
        let field = self.field.map(|name| name.parse()).transpose().map_err(setup_error)?;
        let mut options = field.into_iter().fold(Options::default(), Options::field);
        for (pattern, leaves) in self.same {
            let leaves = leaves.into_iter().map(|(name, leaf)| label(name, leaf));
            options = options.labels(&pattern, leaves.collect::<PyResult<_>>()?);
        }
        Ok((self.same_files.into_iter().fold(options, Options::same_file))
            .since(self.since.map(copy_all).transpose()?)
            .max_norm(self.max_norm)
            .tells_refusal(self.tells_refusal)
            .weight(self.weight)
            .bound(self.bound)
            .max_weight(self.max_weight)
            .clip(self.clip)
            .dequantise(self.dequantise)
            .dp_clip(self.dp_clip)
            .dp_noise(self.dp_noise)
            .cohort(self.cohort)
            .min_clients(self.min_clients.map(|count| count.max(0) as usize))
            .grace(seconds("grace", self.grace)?)
            .timeout(self.timeout.map_or(Ok(Duration::MAX), |limit| seconds("timeout", limit))?)
            .downlink(self.downlink.parse().map_err(setup_error)?))
    }
}

#[pyclass(frozen)]
struct Client(veilsum::Client);

#[pymethods]
impl Client {
    #[new]
    fn new(
        py: Python<'_>,
        federation: PathBuf,
        key: PathBuf,
        state_dir: Option<PathBuf>,
    ) -> PyResult<Self> {
        let client = py.detach(|| veilsum::Client::open(federation, key)).map_err(round_error)?;
        Ok(Self(match state_dir {
            Some(folder) => client.with_state_dir(folder),
            None => client,
        }))
    }

    #[getter]
    fn name(&self) -> &str {
        self.0.name()
    }

    #[getter]
    fn format(&self) -> u32 {
        veilsum::internals::format(self.0.federation())
    }

    /// `report` is called now and then with new warnings and whether the round has ended.
    /// It ends the round by raising.
    fn run<'py>(
        &self,
        operation: &str,
        round: &str,
        tensors: Vec<Flat<PyReadonlyArray1<'py, u8>>>,
        settings: Settings<'py>,
        report: &Bound<'py, PyAny>,
    ) -> PyResult<Finished<'py>> {
        let py = report.py();
        let is_private = settings.dp_clip.or(settings.dp_noise).is_some();
        let tells_refusal = settings.tells_refusal && !is_private && operation != "fetch";
        let copied = settings.into_options().and_then(|options| Ok((options, copy_all(tensors)?)));
        let (options, input) = copied.inspect_err(|error| {
            if tells_refusal && error.is_instance_of::<InputError>(py) {
                self.refuse(py, round);
            }
        })?;
        let outcome = wait(options, report, async |options| match operation {
            "sum" => self.0.sum(round, input, &options).await,
            "mean" => self.0.mean(round, input, &options).await,
            _ => self.0.fetch(round, &options).await,
        })?;
        let summary = serde_json::to_string(&outcome)
            .map_err(|error| VeilsumError::new_err(error.to_string()))?;
        let flat = |(name, tensor): (String, Tensor)| {
            (
                name,
                tensor.dtype().to_string(),
                tensor.shape().to_vec(),
                PyArray1::from_vec(py, tensor.into_data()),
            )
        };
        Ok((outcome.value.into_iter().map(flat).collect(), summary))
    }

    fn decline(&self, round: &str, reason: &str, report: &Bound<'_, PyAny>) -> PyResult<bool> {
        wait(Options::default().timeout(DECLINE_TIMEOUT), report, async |options| {
            self.0.decline(round, reason, &options).await
        })
    }

    fn withdraw(&self, round: Option<&str>, report: &Bound<'_, PyAny>) -> PyResult<usize> {
        wait(Options::default(), report, async |options| self.0.withdraw(round, &options).await)
    }

    fn refuse(&self, py: Python<'_>, round: &str) {
        if let Ok(runtime) = runtime() {
            py.detach(|| runtime.block_on(self.0.refuse(round)));
        }
    }
}

/// Runs a call with the GIL released, and passes its warnings to `report`.
fn wait<T: Send, F: Future<Output = Result<T, Error>> + Send>(
    options: Options,
    report: &Bound<'_, PyAny>,
    call: impl FnOnce(Options) -> F,
) -> PyResult<T> {
    let (py, runtime, (sender, warnings)) = (report.py(), runtime()?, mpsc::channel());
    let listener = move |message: &str, is_alarm| _ = sender.send((message.to_owned(), is_alarm));
    let mut call = Box::pin(call(options.on_warning(listener)));
    loop {
        let slice = async { tokio::time::timeout(SIGNAL_INTERVAL, &mut call).await };
        let ending = py.detach(|| runtime.block_on(slice)).ok();
        report.call1((Vec::from_iter(warnings.try_iter()), ending.is_some()))?;
        match ending {
            Some(result) => return result.map_err(round_error),
            None => py.check_signals()?,
        }
    }
}

#[pyclass]
struct LocalFederation {
    running: Option<veilsum::LocalFederation>,
    #[pyo3(get)]
    folder: PathBuf,
}

#[pymethods]
impl LocalFederation {
    #[new]
    fn new(
        py: Python<'_>,
        clients: usize,
        scheme: (usize, usize, Option<usize>, usize),
        format: Option<u32>,
        colluding_clients: Option<usize>,
    ) -> PyResult<Self> {
        let (servers, stragglers, colluding_servers, group_size) = scheme;
        let scheme = match colluding_servers {
            Some(count) => Scheme::new(servers, stragglers, count, group_size),
            None => Scheme::trusting_no_server(servers, stragglers, group_size),
        };
        let scheme = scheme.map_err(setup_error)?;
        let runtime = runtime()?;
        let start =
            || veilsum::LocalFederation::start_with(scheme, clients, format, colluding_clients);
        let local = py.detach(|| runtime.block_on(start())).map_err(setup_error)?;
        Ok(Self { folder: local.folder().to_owned(), running: Some(local) })
    }

    fn stop(&mut self, py: Python<'_>) -> PyResult<()> {
        if let Some(local) = self.running.take() {
            let runtime = runtime()?;
            py.detach(|| runtime.block_on(local.stop()));
        }
        Ok(())
    }
}

#[pyfunction]
fn main(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| veilsum::cli::main(arguments))
}

#[pyfunction]
fn excluded(names: Vec<String>, patterns: Vec<String>) -> PyResult<BTreeSet<String>> {
    veilsum::internals::excluded(&names, &patterns).map_err(|error| round_error(error.into()))
}

#[pyfunction]
fn compared(names: Vec<String>, pattern: &str) -> PyResult<BTreeSet<String>> {
    veilsum::internals::compared(&names, pattern).map_err(|error| round_error(error.into()))
}

/// The budget as JSON, from the noise or else from ε.
#[pyfunction]
fn budget(known: f64, is_noise: bool, rounds: u64, delta: f64) -> PyResult<String> {
    let work_out = if is_noise { Budget::of_noise } else { Budget::of_epsilon };
    serde_json::to_string(&work_out(known, rounds, delta).map_err(setup_error)?)
        .map_err(setup_error)
}

fn label(name: String, leaf: Leaf<'_>) -> PyResult<(String, Label)> {
    let label = match leaf {
        Leaf::Tensor(flat) => Label::Tensor(copy_in(flat)?.1),
        // The parser's own message could quote the label.
        Leaf::Json(text) => Label::Json(serde_json::from_str(&text).map_err(|_| {
            InputError::new_err(format!(
                "{name:?} cannot be compared, since it is nested too deeply or is not valid text; \
                 name it in exclude"
            ))
        })?),
    };
    Ok((name, label))
}

fn copy_all(tensors: Vec<Flat<PyReadonlyArray1<'_, u8>>>) -> PyResult<Tensors> {
    tensors.into_iter().map(copy_in).collect()
}

/// Copied, because other threads may change the caller's arrays once the GIL is released.
/// The copy is freed after the upload, before the result takes its place.
fn copy_in(
    (name, dtype, shape, data): Flat<PyReadonlyArray1<'_, u8>>,
) -> PyResult<(String, Tensor)> {
    let refusal = || {
        let remedy = match dtype.starts_with("float8") || dtype.starts_with("float4") {
            true => {
                "floats of 8 bits or fewer cannot hold a sum, so apply its scale and cast it to bfloat16"
            }
            false => "cast it to a float of 16 to 64 bits, an integer or bool",
        };
        InputError::new_err(format!(
            "tensor {name:?} has dtype {dtype}; {remedy}, or name it in exclude"
        ))
    };
    let tensor = Tensor::new(
        DType::from_name(&dtype).ok_or_else(refusal)?,
        shape,
        data.as_slice()?.to_vec(),
    );
    Ok((name, tensor.map_err(|error| InputError::new_err(error.to_string()))?))
}

/// One runtime for each process: a forked child has none of its parent's threads.
fn runtime() -> PyResult<&'static Runtime> {
    static CURRENT: Mutex<Option<(u32, &'static Runtime)>> = Mutex::new(None);
    let mut current = CURRENT.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
    match *current {
        Some((process, runtime)) if process == std::process::id() => Ok(runtime),
        _ => Ok(current.insert((std::process::id(), Box::leak(Box::new(Runtime::new()?)))).1),
    }
}

fn setup_error(error: impl ToString) -> PyErr {
    SetupError::new_err(error.to_string())
}

fn round_error(error: Error) -> PyErr {
    let (suspects, raised) = (error.suspects(), exception(error));
    let add_names = |py: Python<'_>| {
        let value = raised.value(py);
        if value.is_instance_of::<RoundError>() {
            value.setattr("clients", suspects.clients)?;
            value.setattr("servers", suspects.servers)?;
            value.setattr("any_member", suspects.any_member)?;
        }
        Ok(())
    };
    Python::attach(add_names).err().unwrap_or(raised)
}

fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Federation(_) | Error::Key(_) | Error::Setup(_) | Error::File(_) => {
            SetupError::new_err(message)
        }
        Error::Input(_) | Error::ZeroWeight | Error::Overflow { .. } | Error::OtherStart => {
            InputError::new_err(message)
        }
        Error::AlreadyJoined { .. } | Error::OtherSet { .. } | Error::DamagedJournal { .. } => {
            AlreadyJoinedError::new_err(message)
        }
        Error::Declined { clients, .. } => {
            DeclinedError::new_err((message, BTreeMap::from_iter(clients)))
        }
        Error::CheckFailed { .. } => CheckError::new_err(message),
        Error::Timeout(timeout) => {
            let silent: Vec<_> = timeout.silent.into_iter().map(|(server, _)| server).collect();
            RoundTimeoutError::new_err((message, timeout.missing, silent))
        }
        _ => RoundError::new_err(message),
    }
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Client>()?;
    module.add_class::<LocalFederation>()?;
    module.add_function(wrap_pyfunction!(budget, module)?)?;
    module.add_function(wrap_pyfunction!(compared, module)?)?;
    module.add_function(wrap_pyfunction!(excluded, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
