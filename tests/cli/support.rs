//! Helpers that all the integration tests share: a temporary folder in which to run the `tractable`
//! binary, readers for what it writes, assertions, and simulated data.
//!
//! By convention a test's data file is `y.csv`, its configuration is `c.toml`, and its output
//! folder is `o`. File names are relative to the temporary folder.
//!
//! The binary exits with 0 on success, 1 on a failure such as a full disk, 2 on invalid input, 3 on
//! unreliable results (no posterior, or no convergence under `--strict`), and 130 after a signal.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_cast::cast;
use arrow_schema::DataType;
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

/// A temporary folder that is the working directory of the program under test. It is deleted when
/// this value is dropped.
pub struct ScratchDir {
    dir: tempfile::TempDir,
}

impl ScratchDir {
    /// Creates an empty folder.
    pub fn new() -> Self {
        Self {
            dir: tempfile::tempdir().unwrap(),
        }
    }

    /// Creates a folder with 200 simulated returns in the column `y` of `y.csv`, and a `c.toml`
    /// that fits them. `model_keys` is passed to `write_config`.
    pub fn with_returns(model_keys: &str) -> Self {
        let scratch = Self::new();
        scratch.write("y.csv", single_column_csv("y", &simulated_returns(200, 1)));
        scratch.write_config("", model_keys);
        scratch
    }

    /// Creates a folder with a `c.toml` that fits a `tvp-var` with its default options and two lags to
    /// three of the shipped US series.
    pub fn with_default_var() -> Self {
        let scratch = Self::new();
        let data = format!("{}/data/us-macro.csv", env!("CARGO_MANIFEST_DIR"));
        scratch.write(
            "c.toml",
            format!(
                "[data]\npath = {data:?}\ny = ['cpi', 'unemployment', 'interest']\n\
                 transform = {{ cpi = 'percent-change' }}\n[model]\nkind = 'tvp-var'\nlags = 2\n"
            ),
        );
        scratch
    }

    /// Writes `c.toml`, which models the column `y` of `y.csv`.
    ///
    /// `data_keys` holds further lines of `[data]`. `model_keys` holds the lines of `[model]`, or a
    /// list that starts with `[[model]]`, and may go on to other tables.
    pub fn write_config(&self, data_keys: &str, model_keys: &str) {
        let header = if model_keys.starts_with("[[") {
            ""
        } else {
            "[model]\n"
        };
        self.write(
            "c.toml",
            format!("[data]\npath = 'y.csv'\ny = 'y'\n{data_keys}\n{header}{model_keys}\n"),
        );
    }

    /// Returns the absolute path of the file or folder `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes the file `name`, and creates any missing parent folders.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    /// Returns the contents of the file `name`.
    pub fn read_bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|cause| panic!("{name}: {cause}"))
    }

    /// Returns the contents of the UTF-8 file `name`.
    pub fn read_text(&self, name: &str) -> String {
        String::from_utf8(self.read_bytes(name)).unwrap()
    }

    /// Returns a command that runs the program in this folder, without starting it. `arguments` is
    /// split at every space, with no quoting, and `ROOT` in it stands for the repository's root.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tractable"));
        command.current_dir(self.dir.path()).args(
            arguments
                .split(' ')
                .map(|word| word.replace("ROOT", env!("CARGO_MANIFEST_DIR"))),
        );
        command
    }

    /// Runs the program, and returns its output whatever its exit code.
    pub fn run_unchecked(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// Runs the program, asserts that it exits with `exit_code`, and returns its standard output
    /// and standard error.
    #[track_caller]
    pub fn run_expecting(&self, exit_code: i32, arguments: &str) -> (String, String) {
        let Output {
            status,
            stdout,
            stderr,
        } = self.run_unchecked(arguments);
        let stdout = String::from_utf8(stdout).unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert_eq!(
            status.code(),
            Some(exit_code),
            "{arguments}\n{stdout}\n{stderr}"
        );
        (stdout, stderr)
    }

    /// Runs the program, asserts that it succeeds, and returns its standard output.
    #[track_caller]
    pub fn run_ok(&self, arguments: &str) -> String {
        let (stdout, _) = self.run_expecting(0, arguments);
        stdout
    }

    /// Runs the program with `--json`, asserts that it succeeds, and returns its parsed standard
    /// output.
    #[track_caller]
    pub fn run_json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run_ok(&format!("{arguments} --json"))).unwrap()
    }

    /// Runs the program, and asserts that it exits with code 2, for invalid input, and that its
    /// standard error contains all the `fragments`.
    #[track_caller]
    pub fn assert_input_error(&self, arguments: &str, fragments: &[&str]) {
        let (_, stderr) = self.run_expecting(2, arguments);
        assert_contains_all(&stderr, fragments);
    }

    /// Runs the program, asserts that it succeeds, and returns its standard error, which holds the
    /// notices and warnings.
    #[track_caller]
    pub fn run_stderr(&self, arguments: &str) -> String {
        let (_, stderr) = self.run_expecting(0, arguments);
        stderr
    }

    /// Runs a shell script in this folder, and returns its output. In the script, `$0` is the path
    /// of the program.
    pub fn run_shell(&self, script: &str) -> Output {
        let program = env!("CARGO_BIN_EXE_tractable");
        Command::new("sh")
            .args(["-c", script, program])
            .current_dir(self.dir.path())
            .output()
            .unwrap()
    }

    /// Reads the Parquet file whose path is `name` followed by `.parquet`.
    pub fn read_table(&self, name: &str) -> ParquetTable {
        let builder = ParquetRecordBatchReaderBuilder::try_new(
            fs::File::open(self.path(&format!("{name}.parquet"))).unwrap(),
        )
        .unwrap();
        let schema = builder.schema().clone();
        let batches: Vec<RecordBatch> = builder.build().unwrap().map(Result::unwrap).collect();
        ParquetTable {
            batch: concat_batches(&schema, &batches).unwrap(),
        }
    }
}

/// The contents of a Parquet file, read with the Arrow crates and not with the program's own
/// reader.
#[derive(Debug, PartialEq)]
pub struct ParquetTable {
    pub batch: RecordBatch,
}

impl ParquetTable {
    /// Returns the names of the columns, in order.
    pub fn column_names(&self) -> Vec<&str> {
        self.batch
            .schema_ref()
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect()
    }

    /// Returns the column `name` cast to `f64`, with NaN for null. A stored NaN or infinity fails
    /// the test, since the program must write null instead.
    pub fn floats(&self, name: &str) -> Vec<f64> {
        let values = cast(
            self.batch
                .column_by_name(name)
                .unwrap_or_else(|| panic!("no column {name}")),
            &DataType::Float64,
        )
        .unwrap();
        values
            .as_primitive::<Float64Type>()
            .iter()
            .map(|value| {
                value
                    .inspect(|value| assert!(value.is_finite(), "{name}"))
                    .unwrap_or(f64::NAN)
            })
            .collect()
    }

    /// Returns the rows whose column `name`, cast to text, has this `value`.
    pub fn rows_with(&self, name: &str, value: &str) -> Self {
        let selected = self
            .strings(name)
            .into_iter()
            .map(|text| Some(text == value));
        Self {
            batch: filter_record_batch(&self.batch, &selected.collect()).unwrap(),
        }
    }

    /// Returns the Arrow type of the column `name`.
    pub fn data_type(&self, name: &str) -> &DataType {
        self.batch.column_by_name(name).unwrap().data_type()
    }

    /// Returns the column `name` cast to text, with an empty string for null.
    pub fn strings(&self, name: &str) -> Vec<String> {
        let values = cast(self.batch.column_by_name(name).unwrap(), &DataType::Utf8).unwrap();
        values
            .as_string::<i32>()
            .iter()
            .map(|text| text.unwrap_or_default().into())
            .collect()
    }
}

/// Asserts that `message` contains each of the `fragments`.
#[track_caller]
pub fn assert_contains_all(message: &str, fragments: &[&str]) {
    assert!(
        fragments.iter().all(|fragment| message.contains(fragment)),
        "{fragments:?} are not all in: {message}"
    );
}

/// Asserts that `actual`, a number or a JSON value, is within the absolute `tolerance` of
/// `expected`. NaN and null fail.
#[track_caller]
pub fn assert_close(actual: impl Into<Value>, expected: f64, tolerance: f64) {
    let actual = actual.into();
    assert!(
        actual
            .as_f64()
            .is_some_and(|actual| (actual - expected).abs() <= tolerance),
        "{actual} is not {expected} within {tolerance:e}"
    );
}

/// Returns the number in a JSON value, and panics if it holds none. Comparing JSON values directly
/// would let two nulls pass as equal.
#[track_caller]
pub fn json_number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Returns `count` independent standard normal values.
pub fn normal_noise(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
    (0..count)
        .map(|_| rng.sample(rand_distr::StandardNormal))
        .collect()
}

/// Returns the text of a CSV file, with the line `header` and then a line for each of `rows`.
pub fn csv_text(header: &str, rows: impl IntoIterator<Item = String>) -> String {
    let mut text = format!("{header}\n");
    for row in rows {
        text += &row;
        text.push('\n');
    }
    text
}

/// Returns the ISO date that is `index` weekdays after Monday 6 January 2020, skipping Saturdays
/// and Sundays.
pub fn weekday_date(index: usize) -> String {
    let days = jiff::Span::new().days((7 * (index / 5) + index % 5) as i64);
    jiff::civil::date(2020, 1, 6)
        .checked_add(days)
        .unwrap()
        .to_string()
}

/// Returns `count` returns in percent, rounded to four decimals, from this log-normal stochastic
/// volatility model with standard normal shocks:
///
/// ```text
/// h_t = 0.93 h_{t−1} + 0.35 u_t,  h_0 = 0
/// y_t = exp(h_t / 2) e_t
/// ```
pub fn simulated_returns(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut normal = move || rng.sample::<f64, _>(rand_distr::StandardNormal);
    let mut log_variance = 0.0;
    let next_return = |_| {
        log_variance = 0.93 * log_variance + 0.35 * normal();
        ((log_variance / 2.0f64).exp() * normal() * 1e4).round() / 1e4
    };
    (0..count).map(next_return).collect()
}

/// Returns the text of a CSV file with the one column `name`.
pub fn single_column_csv(name: &str, values: &[f64]) -> String {
    format!("{name}\n")
        + &values
            .iter()
            .map(|value| format!("{value}\n"))
            .collect::<String>()
}

/// Returns the ISO date of the first day of month `index`, where month zero is January 2000.
pub fn month_start(index: usize) -> String {
    format!("{}-{:02}-01", 2000 + index / 12, index % 12 + 1)
}

/// Returns the arithmetic mean of `values`.
pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The `[model]` keys of univariate models with every parameter fixed and the initial state given,
/// for a series with a scale of about one. They cover every kind except `var`.
///
/// Some tests pick a model by its index: 0 is `inverse-gamma-sv`, 2 is `lognormal-sv`, 5 is an
/// autoregression with two lags, 7 is the Poisson `gamma-beta`, and 15 is a seasonal `dlm`. Add new
/// models at the end.
pub const FIXED_MODELS: [&str; 16] = [
    "kind = 'inverse-gamma-sv'\nlags = 1\nfixed = {b2 = 0.04, rho = 0.9, n = 6, intercept = 0.1, \
     ar = 0.3}",
    "kind = 'gamma-sv'\nfixed = {nu = 2, c = 0.1, phi = 0.8, skew = -0.2, intercept = 0}",
    "kind = 'lognormal-sv'\nfixed = {mu = 0, phi = 0.9, sigma = 0.4, intercept = 0}",
    "kind = 'local-scale'\nfixed = {nu = 60, lambda = 0.9835, s1 = 0.02, intercept = 0}",
    "kind = 'garch'\nerrors = 't'\ninitial_variance = 1\nfixed = {omega = 0.1, alpha = 0.1, beta \
     = 0.8, nu = 6, intercept = 0}",
    "kind = 'homoscedastic'\nlags = 2\nfixed = {sigma = 1, intercept = 0, ar = [0.5, -0.2]}",
    "kind = 'gamma-beta'\nfamily = 'laplace'\na0 = 20\nb0 = 20\nfixed = {w = 0.97, theta = 0}",
    "kind = 'gamma-beta'\nfamily = 'poisson'\na0 = 2000\nb0 = 20\nfixed = {w = 0.9}",
    "kind = 'dlm'\nm0 = [0]\nc0 = [1]\na0 = 1e6\nb0 = 1e6\nfixed = {w = 1, system_variance = 0.3}",
    "kind = 'tvp-var'\nlags = 0\ndrift = 'scalar'\nb0 = [[0]]\nn0 = 10\ns0 = 1\nfixed = {v = 60, \
     lambda = 0.9835, drift = 0.01}",
    "kind = 'inverse-gamma-sv'\nleverage = true\nfixed = {b2 = 0.03, rho = 0.9, n = 5, leverage = 2, intercept = 0}",
    "kind = 'lognormal-sv'\nleverage = true\nerrors = 't'\nfixed = {mu = 0, phi = 0.9, sigma = 0.4, rho = -0.6, nu = 8, intercept = 0}",
    "kind = 'garch'\nasymmetric = 'signed'\nerrors = 'skew-t'\ninitial_variance = 1\nfixed = {omega = 0.1, alpha = 0.15, beta = 0.8, gamma = -0.1, nu = 8, skew = -0.3, intercept = 0}",
    "kind = 'egarch'\ninitial_variance = 1\nfixed = {omega = 0, alpha = 0.2, beta = 0.9, gamma = -0.1, intercept = 0}",
    "kind = 'latent-ar'\nfamily = 'poisson'\nfixed = {phi = 0.8, sigma = 0.2, intercept = 5}",
    "kind = 'dlm'\nvariance = 'constant'\nseasonal = 4.5\nharmonics = 1\nm0 = [0, 0]\nc0 = [1, 1]\nfixed = {observation_variance = 1, system_variance = 0.1}",
];
