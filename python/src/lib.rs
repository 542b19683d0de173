//! `veilsum._native`: bytes in, bytes out. The typed package above it deals with arrays.

mod arrays;
mod errors;
mod site;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use numpy::PyArray1;
use pyo3::prelude::*;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use veilsum::internals::{Action, Label, LazyTensor, Spool, Standing};
use veilsum::{Budget, Error, Options, Progress, Scheme, Tensor};

use arrays::{Data, Flat, Stored, borrow_all};
use errors::{InputError, SetupError, VeilsumError, round_error, setup_error};
use site::Site;

/// How soon Ctrl-C is noticed. A result never waits for it.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a decline tries to reach the servers, as on the command line.
const DECLINE_TIMEOUT: Duration = Duration::from_secs(30);

/// A result's tensors, and the rest of it as JSON.
type Finished<'py> = (Vec<Flat<Bound<'py, PyAny>>>, String);

/// One leaf that `same` matches.
#[derive(FromPyObject)]
enum Leaf<'py> {
    Json(String),
    Tensor(Flat<Data<'py>>),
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
    bits: Option<u32>,
    dp_clip: Option<f64>,
    dp_noise: Option<f64>,
    max_norm: Option<f64>,
    since: Option<Vec<Flat<Data<'py>>>>,
    same: BTreeMap<String, BTreeMap<String, Leaf<'py>>>,
    same_files: Vec<PathBuf>,
    tells_refusal: bool,
    holds_no_data: bool,
    cohort: Option<Vec<String>>,
    min_clients: Option<i64>,
    grace: f64,
    timeout: Option<f64>,
    downlink: String,
    inplace: bool,
    /// The folder in which a large result waits to be written in place.
    spool: Option<PathBuf>,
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
            .lazy_since(self.since.map(borrow_all).transpose()?)
            .bits(self.bits)
            .max_norm(self.max_norm)
            .tells_refusal(self.tells_refusal)
            .holds_no_data(self.holds_no_data)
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
        site: Site,
    ) -> PyResult<Self> {
        let client = py.detach(|| veilsum::Client::open(federation, key)).map_err(round_error)?;
        let client = state_dir.into_iter().fold(client, veilsum::Client::with_state_dir);
        site.apply(client).map(Self).map_err(round_error)
    }

    #[getter]
    fn name(&self) -> &str {
        self.0.name()
    }

    #[getter]
    fn format(&self) -> u32 {
        veilsum::internals::format(self.0.federation())
    }

    #[getter]
    fn roster(&self) -> Vec<&str> {
        self.0.federation().clients()
    }

    #[getter]
    fn rosters(&self) -> Vec<Vec<String>> {
        veilsum::internals::rosters(&self.0)
    }

    fn state_path(&self, name: &str) -> Option<PathBuf> {
        veilsum::internals::state_path(&self.0, name)
    }

    fn standing(
        &self,
        round: &str,
        min_clients: usize,
        report: &Bound<'_, PyAny>,
    ) -> PyResult<&'static str> {
        let look = async |_| self.0.standing(round, min_clients).await;
        Ok(match wait(Options::default(), report, look)? {
            Standing::Open => "open",
            Standing::Closing => "closing",
            Standing::Closed => "closed",
        })
    }

    fn has_uploaded(&self, round: &str, report: &Bound<'_, PyAny>) -> PyResult<bool> {
        wait(Options::default(), report, async |_| self.0.has_uploaded(round).await)
    }

    /// `report` is called now and then with new warnings, the progress, and whether the round has ended.
    /// It ends the round by raising.
    fn run<'py>(
        &self,
        operation: &str,
        round: &str,
        tensors: Vec<Flat<Data<'py>>>,
        settings: Settings<'py>,
        report: &Bound<'py, PyAny>,
    ) -> PyResult<Finished<'py>> {
        let py = report.py();
        let is_private = settings.dp_clip.or(settings.dp_noise).is_some();
        let tells_refusal = settings.tells_refusal && !is_private && operation != "fetch";
        let (inplace, spool) =
            (settings.inplace, settings.spool.clone().map(Spool::new).map(Arc::new));
        let given = settings.into_options().and_then(|options| Ok((options, borrow_all(tensors)?)));
        let (options, input) = given.inspect_err(|error| {
            let tells = tells_refusal && error.is_instance_of::<InputError>(py);
            let _ = self.reject(operation, round, tells, report);
        })?;
        let outcome =
            wait(options.spool(spool.clone()), report, async |options| match operation {
                "fetch" => self.0.fetch(round, &options).await,
                _ => self.0.reduce(round, operation == "mean", input, &options).await,
            })?;
        let summary = serde_json::to_string(&outcome)
            .map_err(|error| VeilsumError::new_err(error.to_string()))?;
        let in_memory = |(name, tensor): (String, Tensor)| {
            let (dtype, shape) = (tensor.dtype().to_string(), tensor.shape().to_vec());
            Ok((name, dtype, shape, PyArray1::from_vec(py, tensor.into_data()).into_any()))
        };
        let waiting = |(name, tensor): (String, LazyTensor)| {
            let (form, data) = (tensor.form(), Bound::new(py, Stored(tensor.data().clone()))?);
            Ok((name, form.dtype.to_string(), form.shape.clone(), data.into_any()))
        };
        let value = outcome.value.into_iter();
        let tensors: PyResult<_> = match spool {
            Some(spool) => spool.tensors().into_iter().map(waiting).collect(),
            None if inplace => value.map(|(name, tensor)| waiting((name, tensor.into()))).collect(),
            None => value.map(in_memory).collect(),
        };
        Ok((tensors?, summary))
    }

    fn decline(&self, round: &str, reason: &str, report: &Bound<'_, PyAny>) -> PyResult<bool> {
        wait(Options::default().timeout(DECLINE_TIMEOUT), report, async |options| {
            self.0.decline(round, reason, &options).await
        })
    }

    fn withdraw(&self, round: Option<&str>, report: &Bound<'_, PyAny>) -> PyResult<usize> {
        wait(Options::default(), report, async |options| self.0.withdraw(round, &options).await)
    }

    /// Logs a call that was refused before it got here. If it `tells`, the others hear of it too.
    fn reject(
        &self,
        operation: &str,
        round: &str,
        tells: bool,
        report: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let action = match operation {
            "sum" => Action::Sum,
            "mean" => Action::Mean,
            _ => Action::Fetch,
        };
        wait(Options::default(), report, async |options| {
            self.0.reject(round, action, tells, &options).await;
            Ok(())
        })
    }

    fn begin_request(
        &self,
        name: &str,
        request: String,
        report: &Bound<'_, PyAny>,
    ) -> PyResult<Option<u64>> {
        wait(Options::default(), report, async |options| {
            self.0.begin_request(name, request, &options).await
        })
    }

    fn end_request(
        &self,
        name: &str,
        first: Option<u64>,
        is_done: bool,
        report: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        wait(Options::default(), report, async |options| {
            self.0.end_request(name, first, is_done, &options).await;
            Ok(())
        })
    }
}

/// Runs a call with the GIL released, and passes its warnings and its progress to `report`.
fn wait<T: Send, F: Future<Output = Result<T, Error>> + Send>(
    options: Options,
    report: &Bound<'_, PyAny>,
    call: impl FnOnce(Options) -> F,
) -> PyResult<T> {
    let (py, runtime, (sender, warnings)) = (report.py(), runtime()?, mpsc::channel());
    let listener = move |message: &str, is_alarm| _ = sender.send((message.to_owned(), is_alarm));
    let (progress, mut latest) = watch::channel(None);
    // Only the first wakes this thread. It shows that the input has been read and checked.
    let note = move |now: Progress| _ = progress.send_if_modified(|old| old.replace(now).is_none());
    let (ended, is_ending) = watch::channel(false);
    let options = options.on_ending(move || _ = ended.send_replace(true));
    let mut call = Box::pin(call(options.on_warning(listener).on_progress(note)));
    loop {
        let slice = async {
            tokio::select! {
                biased;
                result = &mut call => Some(result),
                Ok(()) = latest.changed() => None,
                () = tokio::time::sleep(SIGNAL_INTERVAL) => None,
            }
        };
        let ending = py.detach(|| runtime.block_on(slice));
        let progress = latest.borrow().map(|now| (now.stage.to_string(), now.done, now.total));
        let has_ended = ending.is_some() || *is_ending.borrow();
        report.call1((Vec::from_iter(warnings.try_iter()), progress, has_ended))?;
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
        Leaf::Tensor(flat) => {
            let (_, tensor) = borrow_all(vec![flat])?.pop_first().expect("one was given");
            Label::Tensor(
                tensor.load().map_err(|cause| round_error(cause.of(&name, false).into()))?,
            )
        }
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

/// One runtime for each process: a forked child has none of its parent's threads.
fn runtime() -> PyResult<&'static Runtime> {
    static CURRENT: Mutex<Option<(u32, &'static Runtime)>> = Mutex::new(None);
    let mut current = CURRENT.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
    match *current {
        Some((process, runtime)) if process == std::process::id() => Ok(runtime),
        _ => Ok(current.insert((std::process::id(), Box::leak(Box::new(Runtime::new()?)))).1),
    }
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Client>()?;
    module.add_class::<LocalFederation>()?;
    module.add_class::<Stored>()?;
    module.add_function(wrap_pyfunction!(budget, module)?)?;
    module.add_function(wrap_pyfunction!(compared, module)?)?;
    module.add_function(wrap_pyfunction!(excluded, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
