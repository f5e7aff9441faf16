//! The native part of the Python package. Each job runs on threads of its own, while Python watches it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pyo3::exceptions::{PyKeyboardInterrupt, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use tractable::Error;
use tractable::binding::{self, Session};

fn to_exception(error: Error) -> PyErr {
    match error {
        Error::Input(message) | Error::NoPosterior(message) => PyValueError::new_err(message),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        other => PyOSError::new_err(other.to_string()),
    }
}

/// What is asked for in one call.
#[derive(FromPyObject)]
struct Order {
    file: Option<PathBuf>,
    tables: String,
    data: Option<Vec<u8>>,
    future: Option<Vec<u8>>,
    out: Option<PathBuf>,
    force: bool,
    is_of_one_model: bool,
}

impl From<Order> for binding::Order {
    fn from(
        Order {
            file,
            tables,
            data,
            future,
            out,
            force,
            is_of_one_model,
        }: Order,
    ) -> Self {
        Self {
            file,
            tables,
            data,
            future,
            out,
            force,
            is_of_one_model,
        }
    }
}

/// The results of one model or command.
#[pyclass(frozen, module = "tractable._native")]
struct Outcome(binding::Outcome);

#[pymethods]
impl Outcome {
    fn sort(&self) -> &str {
        self.0.sort()
    }

    fn name_in_list(&self) -> Option<&str> {
        self.0.name_in_list.as_deref()
    }

    fn text(&self) -> &str {
        &self.0.text
    }

    fn json(&self) -> &str {
        &self.0.json
    }

    fn details(&self) -> String {
        self.0.details()
    }

    fn names(&self) -> Vec<String> {
        self.0.names()
    }

    fn file<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let bytes = py.detach(|| self.0.file(name)).map_err(to_exception)?;
        Ok(bytes.map(|bytes| PyBytes::new(py, &bytes)))
    }

    fn save(&self, py: Python<'_>, dir: PathBuf, force: bool) -> PyResult<()> {
        py.detach(|| self.0.save(&dir, force)).map_err(to_exception)
    }
}

type Finished = Result<Vec<binding::Outcome>, Error>;

/// Work that is under way.
#[pyclass(frozen, module = "tractable._native")]
struct Job {
    session: Arc<Session>,
    finished: Mutex<Receiver<Finished>>,
}

impl Job {
    fn start(
        threads: usize,
        work: impl FnOnce(&Session) -> Finished + Send + 'static,
    ) -> PyResult<Self> {
        let session = Arc::new(Session::new(threads));
        let (sender, receiver) = channel();
        let own = session.clone();
        // Nobody listens any more after an interrupt. A panic ends only this thread, and drops the sender.
        std::thread::Builder::new().spawn(move || drop(sender.send(own.work(work))))?;
        Ok(Self {
            session,
            finished: Mutex::new(receiver),
        })
    }
}

#[pymethods]
impl Job {
    #[staticmethod]
    fn run(order: Order, threads: usize) -> PyResult<Self> {
        Self::start(threads, |session| session.run(&order.into()))
    }

    #[staticmethod]
    fn mle(order: Order, threads: usize) -> PyResult<Self> {
        Self::start(threads, |session| session.mle(&order.into()))
    }

    #[staticmethod]
    fn backtest(order: Order, threads: usize) -> PyResult<Self> {
        Self::start(threads, |session| {
            Ok(vec![session.backtest(&order.into())?])
        })
    }

    #[staticmethod]
    fn forecast(run: &Outcome, order: Order, threads: usize) -> PyResult<Self> {
        let run = run.0.clone();
        Self::start(threads, move |session| {
            Ok(vec![session.forecast(&run, &order.into())?])
        })
    }

    #[staticmethod]
    fn compare(runs: Vec<PyRef<Outcome>>, threads: usize) -> PyResult<Self> {
        let runs: Vec<binding::Outcome> = runs.iter().map(|run| run.0.clone()).collect();
        Self::start(threads, move |session| Ok(vec![session.compare(&runs)?]))
    }

    #[staticmethod]
    fn open(dir: PathBuf) -> PyResult<Self> {
        Self::start(1, move |session| Ok(vec![session.open(&dir)?]))
    }

    /// A job that panics, by which the tests show that the interpreter survives one.
    #[staticmethod]
    fn panicking() -> PyResult<Self> {
        Self::start(1, |_| panic!("this panic is a test"))
    }

    /// The results, or `None` if they take longer than this. Other Python threads run meanwhile.
    fn wait(&self, py: Python<'_>, seconds: f64) -> PyResult<Option<Vec<Outcome>>> {
        let receive = || {
            self.finished
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .recv_timeout(Duration::from_secs_f64(seconds))
        };
        match py.detach(receive) {
            Ok(finished) => Ok(Some(
                finished
                    .map_err(to_exception)?
                    .into_iter()
                    .map(Outcome)
                    .collect(),
            )),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(PyRuntimeError::new_err(
                "tractable has met a fault of its own. Please report it, with the message on standard error",
            )),
        }
    }

    fn stop(&self) {
        self.session.stop();
    }

    fn status(&self) -> Option<(String, u64, u64)> {
        self.session.status()
    }

    fn take_remarks(&self) -> Vec<(bool, String)> {
        self.session.take_remarks()
    }
}

#[pyfunction]
fn keys() -> String {
    binding::keys()
}

#[pyfunction]
fn command_line(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| binding::command_line(arguments))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    binding::prepare();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Job>()?;
    module.add_class::<Outcome>()?;
    module.add_function(wrap_pyfunction!(keys, module)?)?;
    module.add_function(wrap_pyfunction!(command_line, module)?)
}
