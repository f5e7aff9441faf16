//! A scratch folder to run the binary in, and readers for what it writes.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_cast::cast;
use arrow_schema::DataType;
use arrow_select::concat::concat_batches;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

/// A temporary folder in which the program is run.
pub struct Scratch {
    dir: tempfile::TempDir,
}

impl Scratch {
    pub fn new() -> Self {
        Self {
            dir: tempfile::tempdir().unwrap(),
        }
    }

    /// With `y.csv`, which holds 200 returns in the column `y`, and `c.toml`, which fits `model` to
    /// it.
    pub fn with_returns(model: &str) -> Self {
        let scratch = Self::new();
        scratch.write("y.csv", column("y", &returns(200, 1)));
        scratch.configure("", model);
        scratch
    }

    /// Writes `c.toml`. `data` holds further keys of `[data]`, and `model` may go on to other
    /// tables.
    pub fn configure(&self, data: &str, model: &str) {
        let header = if model.starts_with("[[") {
            ""
        } else {
            "[model]\n"
        };
        self.write(
            "c.toml",
            format!("[data]\npath = 'y.csv'\ny = 'y'\n{data}\n{header}{model}\n"),
        );
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|cause| panic!("{name}: {cause}"))
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// `line` is split at spaces, and `ROOT` in it stands for the project's folder.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tractable"));
        command.current_dir(self.dir.path()).args(
            line.split(' ')
                .map(|word| word.replace("ROOT", env!("CARGO_MANIFEST_DIR"))),
        );
        command
    }

    pub fn call(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Standard output and standard error of a command that must exit with `code`.
    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> (String, String) {
        let Output {
            status,
            stdout,
            stderr,
        } = self.call(line);
        let stdout = String::from_utf8(stdout).unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert_eq!(status.code(), Some(code), "{line}\n{stdout}\n{stderr}");
        (stdout, stderr)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let (printed, _) = self.exits(0, line);
        printed
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn refused(&self, line: &str, mentions: &[&str]) {
        let (_, told) = self.exits(2, line);
        assert_mentions(&told, mentions);
    }

    /// Standard error of a command that must succeed.
    #[track_caller]
    pub fn told(&self, line: &str) -> String {
        let (_, told) = self.exits(0, line);
        told
    }

    /// Runs a shell script in which `$0` is the program.
    pub fn shell(&self, script: &str) -> Output {
        let program = env!("CARGO_BIN_EXE_tractable");
        Command::new("sh")
            .args(["-c", script, program])
            .current_dir(self.dir.path())
            .output()
            .unwrap()
    }

    pub fn table(&self, name: &str) -> Table {
        let builder = ParquetRecordBatchReaderBuilder::try_new(
            fs::File::open(self.path(&format!("{name}.parquet"))).unwrap(),
        )
        .unwrap();
        let schema = builder.schema().clone();
        let batches: Vec<RecordBatch> = builder.build().unwrap().map(Result::unwrap).collect();
        Table {
            batch: concat_batches(&schema, &batches).unwrap(),
        }
    }
}

/// A Parquet file, read by Arrow and not by the program.
#[derive(Debug, PartialEq)]
pub struct Table {
    pub batch: RecordBatch,
}

impl Table {
    pub fn names(&self) -> Vec<&str> {
        self.batch
            .schema_ref()
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect()
    }

    /// Null reads as NaN, and a stored NaN fails the test.
    pub fn numbers(&self, name: &str) -> Vec<f64> {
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

    pub fn kind(&self, name: &str) -> &DataType {
        self.batch.column_by_name(name).unwrap().data_type()
    }

    pub fn texts(&self, name: &str) -> Vec<String> {
        let values = cast(self.batch.column_by_name(name).unwrap(), &DataType::Utf8).unwrap();
        values
            .as_string::<i32>()
            .iter()
            .map(|text| text.unwrap_or_default().into())
            .collect()
    }
}

#[track_caller]
pub fn assert_mentions(message: &str, mentions: &[&str]) {
    assert!(
        mentions.iter().all(|mention| message.contains(mention)),
        "{mentions:?} are not all in: {message}"
    );
}

#[track_caller]
pub fn assert_close(got: impl Into<Value>, expected: f64, tolerance: f64) {
    let got = got.into();
    assert!(
        got.as_f64()
            .is_some_and(|got| (got - expected).abs() <= tolerance),
        "{got} is not {expected} within {tolerance:e}"
    );
}

/// A number that must be there: comparing JSON values directly would let a null pass.
#[track_caller]
pub fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Independent standard normal values.
pub fn noise(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
    (0..count)
        .map(|_| rng.sample(rand_distr::StandardNormal))
        .collect()
}

/// A file with this header and one line for each of `rows`.
pub fn csv(header: &str, rows: impl IntoIterator<Item = String>) -> String {
    let mut text = format!("{header}\n");
    for row in rows {
        text += &row;
        text.push('\n');
    }
    text
}

/// Weekdays from Monday 6 January 2020.
pub fn weekday(index: usize) -> String {
    let days = jiff::Span::new().days((7 * (index / 5) + index % 5) as i64);
    jiff::civil::date(2020, 1, 6)
        .checked_add(days)
        .unwrap()
        .to_string()
}

/// Returns in percent with log-normal stochastic volatility, to four decimals.
pub fn returns(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut normal = move || rng.sample::<f64, _>(rand_distr::StandardNormal);
    let mut state = 0.0;
    let next = |_| {
        state = 0.93 * state + 0.35 * normal();
        ((state / 2.0f64).exp() * normal() * 1e4).round() / 1e4
    };
    (0..count).map(next).collect()
}

pub fn column(name: &str, values: &[f64]) -> String {
    format!("{name}\n")
        + &values
            .iter()
            .map(|value| format!("{value}\n"))
            .collect::<String>()
}

/// The first of each month from January 2000.
pub fn month(index: usize) -> String {
    format!("{}-{:02}-01", 2000 + index / 12, index % 12 + 1)
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Every kind with all its parameters fixed and its start given, for a series of scale one.
pub const FIXED: [&str; 16] = [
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
