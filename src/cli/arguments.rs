//! The commands and their flags, as clap parses them.
//!
//! The doc comments on the clap types and their fields are the program's help text. A flag that
//! overrides a configuration key is converted to an assignment, `section.key=value`, which is the
//! form that `--set` takes.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use tractable_core::limits;

use crate::commands::panel::Shard;

/// Bayesian time series with exact likelihoods: from a TOML file to Parquet.
#[derive(Parser)]
#[command(
    name = "tractable",
    version,
    arg_required_else_help = true,
    max_term_width = 110
)]
#[command(after_help = "Examples:
  tractable init prices.csv        write prices.toml for a downloaded file
  tractable run prices.toml        sample, and write the draws and report.html
  tractable backtest prices.toml   test the forecasts out of sample
  tractable compare run-a run-b    rank two runs

Exit codes:
  0    success
  1    any failure not listed here
  2    invalid input
  3    no posterior exists, or (with --strict) a fit did not converge
  130  interrupted")]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: CommonOptions,
}

// The flags that every command accepts. This is not a doc comment, because clap would show one as
// the program's help.
#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct CommonOptions {
    /// Print one JSON document instead of text
    #[arg(long, global = true)]
    pub json: bool,
    /// Show no progress and no notices; warnings still appear
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// The number of threads, which does not affect the draws [default: all cores]
    #[arg(long, global = true, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=limits::MAX_THREADS as i64))]
    pub threads: Option<u16>,
    /// The random seed; overrides sampler.seed
    #[arg(long, global = true, value_name = "N")]
    pub seed: Option<u64>,
    /// Override a key of the configuration; may be repeated
    #[arg(long, global = true, value_name = "SECTION.KEY=VALUE")]
    pub set: Vec<String>,
    /// Exit with code 3 if a fit has not converged
    #[arg(long, global = true)]
    pub strict: bool,
}

// The arguments of `run` and `backtest`. This is not a doc comment, because clap would show one as
// the help of those commands.
#[derive(Args)]
pub struct RunArguments {
    pub config: PathBuf,
    /// The folder for the results; overrides output.dir
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Replace earlier results in the folder, once the new ones are complete
    #[arg(long)]
    pub force: bool,
    /// Continue interrupted work from its checkpoint
    #[arg(long)]
    pub resume: bool,
    /// Replace only results whose configuration or data have changed, and continue unfinished ones
    #[arg(long, conflicts_with_all = ["force", "resume"])]
    pub update: bool,
    /// Split a panel's series into N parts (shards), and fit only part I
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Shard>,
}

// The subcommands. The doc comment of each variant is the help text of that command.
#[derive(Subcommand)]
pub enum Command {
    /// Inspect a data file and write a commented configuration for it
    #[command(
        after_help = "Examples:\n  tractable init DEXJPUS.csv\n  tractable init polio.csv --y \
                      cases --x cos12,sin12\n  tractable init rates.csv --set data.decimal=,"
    )]
    Init(InitArguments),
    /// Show how the data are read, the priors and the output size, without sampling
    #[command(after_help = "Example:\n  tractable check prices.toml")]
    Check {
        config: PathBuf,
        /// Only list the data files that the configuration names, without reading them
        #[arg(long)]
        list_inputs: bool,
    },
    /// Fit the model by sampling its parameters and states, and write the results to a folder
    #[command(
        after_help = "Examples:\n  tractable run prices.toml\n  tractable run prices.toml --set \
                      sampler.draws=5000 --out long-run\n  tractable run panel.toml --shard 2/8"
    )]
    Run(RunArguments),
    /// Forecast from each past period, and test the forecasts and their value at risk out of sample
    #[command(
        after_help = "Examples:\n  tractable backtest prices.toml\n  tractable backtest prices.toml --set backtest.start=2015 --set backtest.window=1000\n\nWithout --out, the results go to the folder `backtest` in output.dir."
    )]
    Backtest(RunArguments),
    /// Estimate the parameters by maximum likelihood, with standard errors and intervals
    #[command(
        after_help = "Examples:\n  tractable mle prices.toml --json\n  tractable mle prices.toml \
                      --out estimates"
    )]
    Mle {
        config: PathBuf,
        /// Also write the estimates, and the smoothed states at those estimates, to this folder
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// Replace earlier estimates in that folder
        #[arg(long)]
        force: bool,
    },
    /// Print the log-likelihood at the parameter values in [model.fixed]
    #[command(after_help = "Example:\n  tractable loglik fixed.toml --set model.fixed.rho=0.9")]
    Loglik { config: PathBuf },
    /// Print the results of a stored run, panel, list of models or backtest
    #[command(
        after_help = "Example:\n  tractable summary output/prices --level 0.9 --hdi --variables \
                      rho,half_life"
    )]
    Summary {
        run: PathBuf,
        /// The probability level of the intervals, such as 0.9 [default: the run's level]
        #[arg(long, value_parser = parse_probability)]
        level: Option<f64>,
        /// Show highest-density intervals instead of equal-tailed ones
        #[arg(long)]
        hdi: bool,
        /// Show only these variables or groups of variables, separated by commas
        #[arg(long, visible_alias = "variable", value_name = "NAMES")]
        variables: Vec<String>,
    },
    /// Rank models that were fitted to the same observations, from their runs, lists, panels or
    /// backtests
    #[command(after_help = "Example:\n  tractable compare output/sv output/garch")]
    Compare {
        #[arg(required = true)]
        runs: Vec<PathBuf>,
        /// The folder for the comparison's table and page [default: the folder given, if it is a
        /// single list, panel or backtest; otherwise beside the first folder]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Compute forecasts and risk measures from a stored run, or from fixed parameters
    #[command(
        after_help = "Examples:\n  tractable forecast output/prices --horizon 20 --risk-levels \
                      0.01,0.025\n  tractable forecast output/cases --future scenario.csv --out \
                      scenario-a"
    )]
    Forecast {
        /// A run folder, the folder of a list whose models are pooled, or a configuration that fixes
        /// every parameter
        run: PathBuf,
        /// The number of periods to forecast
        #[arg(long, value_name = "N")]
        horizon: Option<u64>,
        /// Tail probabilities for value at risk and expected shortfall, separated by commas
        #[arg(long, value_delimiter = ',', value_name = "LEVELS")]
        risk_levels: Vec<f64>,
        /// A file with the future values of the regressors
        #[arg(long, value_name = "FILE")]
        future: Option<String>,
        /// Write the forecast to this folder, and leave the run unchanged
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Rebuild report.html from a folder of results
    #[command(after_help = "Example:\n  tractable report output/prices")]
    Report { run: PathBuf },
    /// Export the tables in a folder of results as CSV, for Excel and Stata
    #[command(after_help = "Example:\n  tractable export output/prices --tables draws,states")]
    Export {
        run: PathBuf,
        /// The folder for the CSV files [default: `csv` inside the folder of results]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// Export only these tables, separated by commas [default: all but state_draws]
        #[arg(long, value_delimiter = ',', value_name = "NAMES")]
        tables: Vec<String>,
    },
    /// Combine the parts of a panel that were run with --shard into one set of tables
    #[command(after_help = "Example:\n  tractable merge output/panel")]
    Merge {
        #[arg(required = true)]
        dirs: Vec<PathBuf>,
        /// The folder for the combined tables [default: the first folder]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Simulate data and true states from the values in [model.fixed]
    #[command(
        after_help = "Example:\n  tractable simulate fixed.toml --periods 1000 --out simulated.csv"
    )]
    Simulate {
        config: PathBuf,
        /// The number of periods; overrides simulate.periods [default: the length of the data]
        #[arg(long, value_name = "N")]
        periods: Option<u64>,
        /// A .csv or .parquet file [default: CSV on standard output]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// Replace the output file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Check the inference by simulation-based calibration, on data simulated from the priors
    #[command(after_help = "Example:\n  tractable calibrate configs/calibration/volatility.toml")]
    Calibrate {
        config: PathBuf,
        /// The number of simulated data sets for each model
        #[arg(long, default_value_t = 200, value_name = "N")]
        #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
        sets: u32,
    },
    /// List the models with their equations, parameters and default priors
    #[command(after_help = "Example:\n  tractable models garch")]
    Models { kind: Option<String> },
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  tractable completions bash > \
                            ~/.local/share/bash-completion/completions/tractable")]
    Completions { shell: clap_complete::Shell },
}

// The arguments of `init`.
#[derive(Args)]
pub struct InitArguments {
    pub data: PathBuf,
    /// The configuration file to write [default: the data file's name with .toml, in the current
    /// folder]
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// The column to model; for a VAR or a panel, list several, separated by commas
    #[arg(long, value_name = "COLUMNS")]
    pub y: Vec<String>,
    /// Regressors, separated by commas
    #[arg(long, value_name = "COLUMNS")]
    pub x: Vec<String>,
    /// The time column; repeat the flag if the time is spread over several columns
    #[arg(long, value_name = "COLUMN")]
    pub time: Vec<String>,
    /// The column that identifies each series in a long-format panel; repeat the flag for several
    /// columns
    #[arg(long, value_name = "COLUMN")]
    pub by: Vec<String>,
    /// Transforms, separated by commas, or "none"
    #[arg(long, value_name = "NAMES")]
    pub transform: Vec<String>,
    /// The kind of model; `tractable models` lists them
    #[arg(long, visible_alias = "model")]
    pub kind: Option<String>,
    /// The distribution of the observations in a gamma-beta or latent-ar model
    #[arg(long)]
    pub family: Option<String>,
    /// The number of lags of y
    #[arg(long, value_name = "N")]
    pub lags: Option<u64>,
}

/// Parses a number that lies strictly between 0 and 1.
fn parse_probability(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|level| *level > 0.0 && *level < 1.0)
        .ok_or("write a number between 0 and 1, such as 0.9")
}

/// Splits comma-separated lists into trimmed names. A comma inside brackets or parentheses, as in
/// `drift[2,1]`, does not separate names.
pub fn split_names(lists: &[String]) -> Vec<String> {
    let mut bracket_depth = 0;
    let mut is_separator = |c: char| {
        bracket_depth += i32::from(matches!(c, '[' | '(')) - i32::from(matches!(c, ']' | ')'));
        c == ',' && bracket_depth == 0
    };
    lists
        .iter()
        .flat_map(|list| {
            list.split(&mut is_separator)
                .map(|name| name.trim().to_string())
                .collect::<Vec<_>>()
        })
        .collect()
}

/// Formats the value of a flag as the equivalent `--set` assignment, `key=value`. Returns `None` if
/// the flag was not given (a null or an empty list). A list of one item is written as that item.
pub fn flag_assignment(key: &str, value: impl Into<serde_json::Value>) -> Option<String> {
    match value.into() {
        serde_json::Value::Null => None,
        serde_json::Value::Array(items) if items.len() < 2 => {
            Some(format!("{key}={}", items.first()?))
        }
        value => Some(format!("{key}={value}")),
    }
}

impl InitArguments {
    /// Returns the `--set` assignments that are equivalent to the flags given.
    pub fn assignments(&self) -> Vec<String> {
        let comma_separated_flags = [
            ("data.y", &self.y),
            ("data.x", &self.x),
            ("data.transform", &self.transform),
        ]
        .map(|(key, names)| flag_assignment(key, split_names(names)));
        let repeated_flags = [("data.time", &self.time), ("data.by", &self.by)];
        let text_flags = [("model.kind", &self.kind), ("model.family", &self.family)];
        comma_separated_flags
            .into_iter()
            .chain(repeated_flags.map(|(key, names)| flag_assignment(key, names.clone())))
            .chain(text_flags.map(|(key, text)| flag_assignment(key, text.clone())))
            .chain([flag_assignment("model.lags", self.lags)])
            .flatten()
            .collect()
    }
}
