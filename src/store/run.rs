//! The folder of a run: its files, the contents of its manifest `run.json`, and the reconstruction
//! of the data and the fit from them.
//!
//! A run is the result of fitting one model to one data set. The manifest marks its folder as
//! complete, and lists the files with their sizes and checksums. The kept draws are the posterior
//! draws after warm-up.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tractable_core::error::{Error, Result, refuse};
use tractable_core::remark::{self, Remark};
use tractable_core::series::Dataset;
use tractable_engine::inference::posterior::criteria::Evidence;
use tractable_engine::inference::posterior::verdict::ConvergenceVerdict;
use tractable_engine::inference::sampler::{EvaluationCounts, LikelihoodAudit, SamplingPlan};
use tractable_engine::inference::{Draws, Fit, Problem, SamplerStatistics, Trace};

use super::data_frame::{ColumnValues, DataFrame};
use super::data_info::DataInfo;
use super::layout::OutputLayout;
use super::manifest::{self, Manifest};
use super::results::StoredResults;
use super::sink::{StoredFile, StoredFiles};

/// The layout of a run's folder.
pub static RUN: OutputLayout = OutputLayout {
    name: "run",
    files: &[
        "draws.parquet",
        "sample_stats.parquet",
        "summary.parquet",
        "derived.parquet",
        "criteria.parquet",
        "states.parquet",
        "state_draws.parquet",
        "final_states.parquet",
        "residuals.parquet",
        "responses.parquet",
        "survival.parquet",
        "imputed.parquet",
        "observations.parquet",
        "scenario.parquet",
        "forecast.parquet",
        "forecast_draws.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
        "report.html",
    ],
    // The report can be generated again, and the state paths may be deleted to save space.
    deletable: &["report.html", "state_draws.parquet"],
};

/// The key in `run.json` that holds the path from the run folder to the data file.
pub const DATA_FILE_KEY: &str = "data_file";
/// The key in `run.json` that holds the paths to the files that were joined to the first.
pub const OTHER_DATA_FILES_KEY: &str = "other_data_files";

/// The contents of `run.json`, apart from the list of files. A field that is added later needs a
/// serde default, so that older folders stay readable.
#[derive(Clone, Serialize, Deserialize)]
pub struct RunInfo {
    /// The name of the model.
    pub name: String,
    /// The name of the model's kind, such as "garch".
    pub kind: String,
    pub seed: u64,
    /// The number of observations that contribute a term to the likelihood.
    pub observations: usize,
    /// Whether the chains converged, with the message that says so.
    pub verdict: ConvergenceVerdict,
    /// Whether the deviance is conditional on sampled latent scales, so that it cannot be compared
    /// with that of other models.
    pub conditional_deviance: bool,
    pub likelihood_evaluations: u64,
    /// The number of proposals that were rejected because their likelihood could not be evaluated.
    pub rejected_points: u64,
    /// The comparison of some kept draws' log-likelihoods with exact ones.
    #[serde(default)]
    pub likelihood_audit: Option<LikelihoodAudit>,
    /// The audit's `largest_checked_error`, under the key that users' scripts may read.
    #[serde(default)]
    pub likelihood_error: Option<f64>,
    /// The number of draws in each chain that were used for tuning.
    pub warmup_draws: usize,
    /// The number of sampler steps for each kept draw.
    pub steps_per_draw: usize,
    /// The number of times that the kept draws had not converged, and were turned into more
    /// warm-up.
    #[serde(default)]
    pub sampling_repeats: usize,
    /// The time that each stage of the run took, in seconds.
    pub timings: Map<String, Value>,
    pub warnings: Vec<String>,
    pub notices: Vec<String>,
    /// The notices about the fit itself, which the summary repeats.
    pub findings: Vec<String>,
    pub data: DataInfo,
    /// The configuration, with its defaults filled in.
    pub configuration: Map<String, Value>,
    /// The record of the forecast that the folder currently holds, if any.
    pub forecast: Option<ForecastRecord>,
}

/// The record of a forecast in `run.json`.
#[derive(Clone, Serialize, Deserialize)]
pub struct ForecastRecord {
    /// The `[forecast]` table that the forecast was made with.
    pub settings: Map<String, Value>,
    pub notices: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The number of simulated paths that overflowed.
    #[serde(default)]
    pub overflowed_paths: usize,
}

impl ForecastRecord {
    /// Returns the record of a forecast. `settings` is the `[forecast]` table that it was made
    /// with.
    pub fn new(settings: &Map<String, Value>, remarks: &[Remark], overflowed_paths: usize) -> Self {
        Self {
            settings: settings.clone(),
            notices: remark::notices(remarks),
            warnings: remark::warnings(remarks),
            overflowed_paths,
        }
    }
}

impl RunInfo {
    /// Returns the warnings other than the message about convergence.
    pub fn warnings_except_convergence(&self) -> Vec<String> {
        self.warnings
            .iter()
            .filter(|warning| **warning != self.verdict.message)
            .cloned()
            .collect()
    }

    /// Returns the warnings about the fit itself, without those of the stored forecast.
    pub fn fit_warnings(&self) -> Vec<String> {
        let forecast_warnings = self
            .forecast
            .as_ref()
            .map_or(&[][..], |forecast| &forecast.warnings);
        self.warnings
            .iter()
            .filter(|warning| !forecast_warnings.contains(warning))
            .cloned()
            .collect()
    }

    /// Records `forecast`, and replaces the warnings and notices of any earlier forecast with its
    /// own.
    pub fn set_forecast(&mut self, forecast: ForecastRecord) {
        self.warnings = [self.fit_warnings(), forecast.warnings.clone()].concat();
        if let Some(earlier) = &self.forecast {
            self.notices
                .retain(|notice| !earlier.notices.contains(notice));
        }
        self.notices.extend(forecast.notices.iter().cloned());
        self.forecast = Some(forecast);
    }
}

/// A finished run, whose files are in memory or in a folder.
#[derive(Clone)]
pub struct StoredRun {
    /// The run's folder, or an empty path for a run in memory.
    pub dir: PathBuf,
    /// The hash of everything that determines the results.
    pub fingerprint: String,
    /// The path from the run's folder to the data file, if `run.json` records one.
    pub data_file: Option<PathBuf>,
    /// The paths from the run's folder to the files that were joined to the first.
    pub other_data_files: Vec<PathBuf>,
    pub info: RunInfo,
    pub files: StoredFiles,
}

impl StoredRun {
    /// Returns a run that has no folder of its own, because its `files` are in memory or staged.
    pub fn without_folder(fingerprint: &str, info: RunInfo, files: StoredFiles) -> Self {
        Self {
            dir: PathBuf::new(),
            fingerprint: fingerprint.into(),
            data_file: None,
            other_data_files: Vec::new(),
            info,
            files,
        }
    }

    /// Opens the run in the folder `dir`. Returns an error if the folder is unfinished, damaged or
    /// in a newer format.
    pub fn open(dir: &Path) -> Result<Self> {
        Self::from_manifest(dir, &RUN.open(dir)?)
    }

    /// Opens the run in the folder `dir`, whose `manifest` has already been read, and verifies its
    /// files against the manifest.
    pub fn from_manifest(dir: &Path, manifest: &Manifest) -> Result<Self> {
        RUN.verify(dir, manifest)?;
        Self::from_manifest_unverified(dir, manifest)
    }

    /// Opens the run in the folder `dir` without verifying its files against its `manifest`. It is
    /// meant for a run that this process has just written or verified.
    pub fn from_manifest_unverified(dir: &Path, manifest: &Manifest) -> Result<Self> {
        let data_file = manifest.details.get(DATA_FILE_KEY).and_then(Value::as_str);
        let other_files = (manifest.details.get(OTHER_DATA_FILES_KEY)).and_then(Value::as_array);
        let other_files = other_files.into_iter().flatten().filter_map(Value::as_str);
        Ok(Self {
            dir: dir.into(),
            fingerprint: manifest.fingerprint.clone(),
            data_file: data_file.map(PathBuf::from),
            other_data_files: other_files.map(PathBuf::from).collect(),
            info: RUN.parse_details(dir, &manifest.details)?,
            files: RUN.listed_files(dir, manifest),
        })
    }

    /// Returns the run in the form in which any results are saved to another folder. The path to
    /// the data file is left out, because it is relative to this run's folder.
    pub fn to_results(&self) -> StoredResults {
        StoredResults {
            layout: &RUN,
            fingerprint: self.fingerprint.clone(),
            details: manifest::to_details(&self.info),
            files: self.files.clone(),
        }
    }

    /// Returns whether the run has the table with this name.
    pub fn has_table(&self, table: &str) -> bool {
        self.files.contains_key(&format!("{table}.parquet"))
    }

    /// Reads a table that only some runs have. Returns `None` if this run does not.
    pub fn optional_table(&self, table: &str) -> Result<Option<DataFrame>> {
        self.files
            .get(&format!("{table}.parquet"))
            .map(StoredFile::read_table)
            .transpose()
    }

    /// Reads a table that every run has. If it is missing, the error says that the folder is
    /// damaged.
    pub fn table(&self, table: &str) -> Result<DataFrame> {
        self.optional_table(table)?.ok_or_else(|| {
            Error::Input(format!(
                "{} is damaged: {table}.parquet is missing. Run again with --force",
                self.dir.display()
            ))
        })
    }

    /// Reads a table that has one row for each kept draw, and checks its number of rows against
    /// `plan`.
    fn per_draw_table(&self, table: &str, plan: SamplingPlan) -> Result<DataFrame> {
        let frame = self.table(table)?;
        if frame.len() != plan.total_draws() {
            refuse!(
                "{} is damaged: it has {} draws, but run.json records {}. Run again with --force",
                self.dir.display(),
                frame.len(),
                plan.total_draws()
            );
        }
        Ok(frame)
    }

    /// Reads the kept draws of the free parameters, and any terminal states that were saved with
    /// them. Those are the states from which a model without an exact likelihood forecasts.
    fn draws(&self, problem: &Problem, plan: SamplingPlan) -> Result<Draws> {
        let table = self.per_draw_table("draws", plan)?;
        let mut draws = Draws {
            columns: Vec::new(),
            terminal_states: Vec::new(),
        };
        for parameter in problem.space.free_parameters() {
            draws.columns.push(table.floats(&parameter.name)?.to_vec());
        }
        // The floats are the states. The other columns are the integer keys of the draws.
        for column in self
            .optional_table("final_states")?
            .unwrap_or_default()
            .columns
        {
            if let ColumnValues::Float(values) = column.values {
                draws.terminal_states.push(values);
            }
        }
        Ok(draws)
    }

    /// Rebuilds the fit from the stored tables. `problem` and `plan` must be those that the run was
    /// made with.
    pub fn fit(&self, problem: Arc<Problem>, plan: SamplingPlan) -> Result<Fit> {
        let draws = self.draws(&problem, plan)?;
        let statistics = self.per_draw_table("sample_stats", plan)?;
        let criteria = self.table("criteria")?;
        // The effective number of proposals is not stored, so `exact` fills it in as infinite.
        let evidence = Evidence {
            standard_error: criteria.float("log_marginal_likelihood_se")?,
            ..Evidence::exact(criteria.float("log_marginal_likelihood")?)
        };
        let info = &self.info;
        Ok(Fit {
            plan,
            draws,
            trace: Trace {
                log_densities: statistics.floats("lp")?.to_vec(),
                log_likelihoods: statistics.floats("log_likelihood")?.to_vec(),
                moved: statistics.bools("accepted")?.to_vec(),
            },
            evidence: problem.has_exact_likelihood().then_some(evidence),
            sampler_statistics: SamplerStatistics {
                evaluations: EvaluationCounts {
                    total: info.likelihood_evaluations,
                    failed: info.rejected_points,
                    ..EvaluationCounts::default()
                },
                audit: info.likelihood_audit,
                steps_per_draw: info.steps_per_draw,
                warmup_draws: info.warmup_draws,
                repeats: info.sampling_repeats,
                ..SamplerStatistics::default()
            },
            latent: None,
            problem,
        })
    }

    /// Rebuilds a `Dataset` from the table "observations", or from the table "scenario", which holds
    /// the future regressors.
    pub fn dataset(&self, table: &str) -> Result<Dataset> {
        self.info
            .data
            .dataset(&self.table(table)?, table == "scenario")
    }
}
