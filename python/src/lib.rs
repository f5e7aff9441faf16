//! The extension module `tractable._native`, which wraps `tractable::binding` for the Python
//! package.
//!
//! Python describes a call in a `Request` and starts a `Job`. The job runs on background threads
//! while Python polls it for progress, and yields one `Outcome` for each model or command. A panel
//! is a data set of many series that are fitted one by one, and a manifest is the JSON file that
//! describes an output folder.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use pyo3::exceptions::{PyKeyboardInterrupt, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use tractable::Error;
use tractable::binding::{self, BackgroundJob, JobResult, JobState, Request, Session};

/// Converts an error to a Python exception: `ValueError` for invalid input or a model without a
/// posterior, `KeyboardInterrupt` for an interrupt, and `OSError` otherwise.
fn to_exception(error: Error) -> PyErr {
    match error {
        Error::Input(message) | Error::NoPosterior(message) => PyValueError::new_err(message),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        other => PyOSError::new_err(other.to_string()),
    }
}

/// Reads the inputs of one call from the attributes of the Python dataclass `_settings.Request`.
fn extract_request(request: &Bound<'_, PyAny>) -> PyResult<Request> {
    Ok(Request {
        file: request.getattr("file")?.extract()?,
        tables: request.getattr("tables")?.extract()?,
        data: request.getattr("data")?.extract()?,
        future: request.getattr("future")?.extract()?,
        out: request.getattr("out")?.extract()?,
        force: request.getattr("force")?.extract()?,
        is_of_one_model: request.getattr("is_of_one_model")?.extract()?,
    })
}

/// The results of one model or command: its printed summary and its output files, which are in a
/// folder or in memory.
#[pyclass(frozen, module = "tractable._native")]
struct Outcome(binding::Outcome);

#[pymethods]
impl Outcome {
    /// Returns the kind of results, such as `run`, `backtest` or `panel`.
    fn kind(&self) -> &str {
        self.0.kind()
    }

    /// Returns the model's name if the configuration has a list of models, and otherwise `None`.
    fn name_in_list(&self) -> Option<&str> {
        self.0.name_in_list.as_deref()
    }

    /// Returns the summary that the command would print, without colours.
    fn text(&self) -> &str {
        &self.0.text
    }

    /// Returns the summary that the command would print under `--json`.
    fn json(&self) -> &str {
        &self.0.json
    }

    /// Returns the folder's manifest as JSON, without its list of files.
    fn details(&self) -> String {
        self.0.details()
    }

    /// Returns the names of the output files.
    fn names(&self) -> Vec<String> {
        self.0.names()
    }

    /// Returns the contents of the output file `name`, or `None` if there is no such file.
    fn file<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let bytes = py.detach(|| self.0.file(name)).map_err(to_exception)?;
        Ok(bytes.map(|bytes| PyBytes::new(py, &bytes)))
    }

    /// Writes the results to the folder `dir`. Other results there are replaced only if `force` is
    /// set.
    fn save(&self, py: Python<'_>, dir: PathBuf, force: bool) -> PyResult<()> {
        py.detach(|| self.0.save(&dir, force)).map_err(to_exception)
    }
}

/// A call that is running on background threads. Each static method starts one, and a `threads` of
/// zero means one thread for each core.
#[pyclass(frozen, module = "tractable._native")]
struct Job(BackgroundJob);

impl Job {
    /// Starts `work` on a new thread, with a pool of `threads` threads, and returns at once.
    fn start(
        threads: usize,
        work: impl FnOnce(&Session) -> JobResult + Send + 'static,
    ) -> PyResult<Self> {
        Ok(Self(BackgroundJob::start(threads, work)?))
    }
}

#[pymethods]
impl Job {
    /// Starts sampling the posterior of each model in `request`.
    #[staticmethod]
    fn run(
        #[pyo3(from_py_with = extract_request)] request: Request,
        threads: usize,
    ) -> PyResult<Self> {
        Self::start(threads, move |session| session.run(&request))
    }

    /// Starts maximum likelihood estimation of each model in `request`.
    #[staticmethod]
    fn mle(
        #[pyo3(from_py_with = extract_request)] request: Request,
        threads: usize,
    ) -> PyResult<Self> {
        Self::start(threads, move |session| session.mle(&request))
    }

    /// Starts one backtest of all the models in `request`.
    #[staticmethod]
    fn backtest(
        #[pyo3(from_py_with = extract_request)] request: Request,
        threads: usize,
    ) -> PyResult<Self> {
        Self::start(threads, move |session| {
            Ok(vec![session.backtest(&request)?])
        })
    }

    /// Starts a forecast from the fitted `run`, with the settings in `request`.
    #[staticmethod]
    fn forecast(
        run: &Outcome,
        #[pyo3(from_py_with = extract_request)] request: Request,
        threads: usize,
    ) -> PyResult<Self> {
        let run = run.0.clone();
        Self::start(threads, move |session| {
            Ok(vec![session.forecast(&run, &request)?])
        })
    }

    /// Starts a comparison of fitted runs.
    #[staticmethod]
    fn compare(runs: Vec<PyRef<Outcome>>, threads: usize) -> PyResult<Self> {
        let runs: Vec<binding::Outcome> = runs.iter().map(|run| run.0.clone()).collect();
        Self::start(threads, move |session| Ok(vec![session.compare(&runs)?]))
    }

    /// Starts reading the results in the folder `dir`.
    #[staticmethod]
    fn open(dir: PathBuf) -> PyResult<Self> {
        Self::start(1, move |session| Ok(vec![session.open(&dir)?]))
    }

    /// Waits up to `seconds` for the job, and returns its outcomes, or `None` if it is still
    /// running. Other Python threads run meanwhile. A panic in the job raises `RuntimeError`.
    fn wait(&self, py: Python<'_>, seconds: f64) -> PyResult<Option<Vec<Outcome>>> {
        match py.detach(|| self.0.wait(Duration::from_secs_f64(seconds))) {
            JobState::Running => Ok(None),
            JobState::Finished(result) => {
                let outcomes = result.map_err(to_exception)?;
                Ok(Some(outcomes.into_iter().map(Outcome).collect()))
            }
            JobState::NoResult => Err(PyRuntimeError::new_err(
                "tractable stopped on an internal error. Please report it, with the message \
                 printed on standard error",
            )),
        }
    }

    /// Asks the job to stop, and returns without waiting for it.
    fn stop(&self) {
        self.0.session.stop();
    }

    /// Returns the current activity, its completed steps, its total steps (zero if unknown) and
    /// those in words with the time left, or `None` if there is no progress to show.
    fn status(&self) -> Option<(String, u64, u64, String)> {
        self.0.session.status()
    }

    /// Returns the notices and warnings since the last call, as pairs of `is_warning` and the text.
    fn take_remarks(&self) -> Vec<(bool, String)> {
        self.0.session.take_remarks()
    }
}

/// Returns the names of the configuration's tables and of their keys, as JSON.
#[pyfunction]
fn keys() -> String {
    binding::keys()
}

/// Runs the command line with `arguments`, the first of which is the program's name, and returns
/// the exit code.
#[pyfunction]
fn command_line(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| binding::command_line(arguments))
}

/// The native part of the `tractable` package.
#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // A panic in a file decoder is caught and raised as an input error, so it is not printed too.
    binding::silence_decoder_panics();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Job>()?;
    module.add_class::<Outcome>()?;
    module.add_function(wrap_pyfunction!(keys, module)?)?;
    module.add_function(wrap_pyfunction!(command_line, module)?)
}
