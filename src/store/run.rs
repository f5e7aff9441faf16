//! A finished run, read back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::contents::Contents;
use super::frame::{Frame, Values};
use super::manifest::Manifest;
use super::sink::{Files, Held};
use tractable_core::error::{Error, Result, refuse};
use tractable_core::remark::{self, Remark};
use tractable_core::series::{
    Calendar, Continuation, Dataset, Factor, Series, TimeGrid, WayBack, ZoneOffset,
};
use tractable_engine::inference::posterior::criteria::Evidence;
use tractable_engine::inference::posterior::verdict::Verdict;
use tractable_engine::inference::sampler::{Evaluations, Plan};
use tractable_engine::inference::{Draws, Fit, Problem, Trace, Work};

/// The files of a run folder.
pub static RUN: Contents = Contents {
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
    // The page can be made again, and the paths may be deleted to save space.
    expendable: &["report.html", "state_draws.parquet"],
};

/// What `run.json` holds beside the list of files. A field added later needs a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct RunInfo {
    pub name: String,
    pub kind: String,
    pub seed: u64,
    /// Terms of the likelihood.
    pub observations: usize,
    pub verdict: Verdict,
    /// Whether the deviance is conditional on latent scales, and so not comparable.
    pub conditional_deviance: bool,
    pub likelihood_evaluations: u64,
    /// Proposals that were rejected because they could not be evaluated.
    pub rejected_points: u64,
    /// The worst error in the log-likelihoods of the kept draws that were audited.
    #[serde(default)]
    pub likelihood_error: Option<f64>,
    pub warmup_draws: usize,
    pub steps_per_draw: usize,
    /// How often the kept draws were turned into warm-up.
    #[serde(default)]
    pub sampling_repeats: usize,
    /// Seconds, by stage.
    pub timings: Map<String, Value>,
    pub warnings: Vec<String>,
    pub notices: Vec<String>,
    /// Notices about the fit itself, which the summary repeats.
    pub findings: Vec<String>,
    pub data: DataInfo,
    pub configuration: Map<String, Value>,
    /// The forecast that the folder now holds.
    pub forecast: Option<ForecastRecord>,
}

/// What `run.json` keeps of a forecast.
#[derive(Clone, Serialize, Deserialize)]
pub struct ForecastRecord {
    pub settings: Map<String, Value>,
    pub notices: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    pub overflowed_paths: usize,
}

impl ForecastRecord {
    /// `settings` is the `[forecast]` table that it was made with.
    pub fn new(settings: &Map<String, Value>, remarks: &[Remark], overflowed_paths: usize) -> Self {
        Self {
            settings: settings.clone(),
            notices: remark::notices(remarks),
            warnings: remark::warnings(remarks),
            overflowed_paths,
        }
    }
}

/// What `run.json` keeps of the data besides `observations.parquet`.
#[derive(Clone, Serialize, Deserialize)]
pub struct DataInfo {
    pub source: String,
    /// Names as the input spelt them.
    pub y: Vec<String>,
    pub x: Vec<String>,
    #[serde(default)]
    pub variance_x: Vec<String>,
    pub exposure: Option<String>,
    pub calendar: Option<Calendar>,
    pub squared: bool,
    /// The name of this series in a long panel.
    #[serde(default)]
    pub member: Option<String>,
    /// By series of y.
    #[serde(default)]
    pub ways_back: Vec<Option<WayBack>>,
    /// The incomplete rows after the data of a VAR.
    #[serde(default)]
    pub edge: Vec<Vec<Option<f64>>>,
    /// Of the last regressors, which were made from the calendar.
    #[serde(default)]
    pub continuations: Vec<Continuation>,
    /// The rows before the first that count towards their t.
    #[serde(default)]
    pub offset: usize,
    #[serde(default)]
    pub grid: Option<TimeGrid>,
    #[serde(default)]
    pub factors: Vec<Factor>,
    #[serde(default)]
    pub zone_offsets: Vec<ZoneOffset>,
}

impl DataInfo {
    /// `squared` is whether y is a square.
    pub fn of(data: &Dataset, squared: bool) -> Self {
        let names = |all: &[Series]| all.iter().map(|series| series.name.clone()).collect();
        let present = |row: &Vec<f64>| {
            row.iter()
                .map(|&value| (!value.is_nan()).then_some(value))
                .collect()
        };
        let exposure = data.exposure.as_ref().map(|exposure| exposure.name.clone());
        Self {
            source: data.source.clone(),
            y: names(&data.y),
            x: names(&data.x),
            variance_x: names(&data.variance_x),
            exposure,
            calendar: data.calendar,
            member: data.member.clone(),
            ways_back: data
                .y
                .iter()
                .map(|series| series.way_back.clone())
                .collect(),
            edge: data.edge.iter().map(present).collect(),
            continuations: data.x.iter().filter_map(|x| x.continuation).collect(),
            offset: data.offset,
            grid: data.grid,
            factors: data.factors.clone(),
            zone_offsets: data.zone_offsets.clone(),
            squared,
        }
    }
}

impl RunInfo {
    /// The warnings other than the verdict.
    pub fn other_warnings(&self) -> Vec<String> {
        self.warnings
            .iter()
            .filter(|warning| **warning != self.verdict.message)
            .cloned()
            .collect()
    }

    /// The doubts about the fit itself, whatever is forecast from it.
    pub fn doubts(&self) -> Vec<String> {
        let of_forecast = self
            .forecast
            .as_ref()
            .map_or(&[][..], |forecast| &forecast.warnings);
        self.warnings
            .iter()
            .filter(|warning| !of_forecast.contains(warning))
            .cloned()
            .collect()
    }

    /// Puts a forecast and its remarks in the place of any earlier one.
    pub fn set_forecast(&mut self, forecast: ForecastRecord) {
        self.warnings = [self.doubts(), forecast.warnings.clone()].concat();
        if let Some(earlier) = &self.forecast {
            self.notices
                .retain(|notice| !earlier.notices.contains(notice));
        }
        self.notices.extend(forecast.notices.iter().cloned());
        self.forecast = Some(forecast);
    }

    /// As the manifest holds it.
    pub fn details(&self) -> Map<String, Value> {
        serde_json::json!(self)
            .as_object()
            .cloned()
            .unwrap_or_default()
    }
}

/// A run in memory, or in a folder that has been checked against its manifest.
#[derive(Clone)]
pub struct Stored {
    /// Empty for a run in memory.
    pub dir: PathBuf,
    pub info: RunInfo,
    pub files: Files,
}

impl Stored {
    /// Refuses a folder that is unfinished, damaged or from a newer version.
    pub fn open(dir: &Path) -> Result<Self> {
        Self::from_manifest(dir, &RUN.open(dir)?)
    }

    /// The same for a manifest that has been read already.
    pub fn from_manifest(dir: &Path, manifest: &Manifest) -> Result<Self> {
        RUN.verify(dir, manifest)?;
        Self::unchecked(dir, manifest)
    }

    /// A run that this process has just written, whose files need no check.
    pub fn just_written(dir: &Path) -> Result<Self> {
        Self::unchecked(dir, &RUN.open(dir)?)
    }

    fn unchecked(dir: &Path, manifest: &Manifest) -> Result<Self> {
        let info = serde_json::from_value(manifest.details.clone().into()).map_err(|cause| {
            Error::Input(format!(
                "{} is damaged: run.json cannot be read ({cause}). Run again with --force",
                dir.display()
            ))
        })?;
        Ok(Self {
            dir: dir.into(),
            info,
            files: RUN.held(dir, manifest),
        })
    }

    /// Whether the run has a table.
    pub fn has(&self, table: &str) -> bool {
        self.files.contains_key(&format!("{table}.parquet"))
    }

    /// A table that only some runs have.
    pub fn optional(&self, table: &str) -> Result<Option<Frame>> {
        self.files
            .get(&format!("{table}.parquet"))
            .map(Held::table)
            .transpose()
    }

    /// A table that every run has.
    pub fn table(&self, table: &str) -> Result<Frame> {
        self.optional(table)?.ok_or_else(|| {
            Error::Input(format!(
                "{} is damaged: {table}.parquet is missing. Run again with --force",
                self.dir.display()
            ))
        })
    }

    /// A table with a row for each kept draw.
    fn by_draw(&self, table: &str, plan: Plan) -> Result<Frame> {
        let frame = self.table(table)?;
        if frame.len() != plan.total() {
            refuse!(
                "{} is damaged: it has {} draws where run.json promises {}. Run again with --force",
                self.dir.display(),
                frame.len(),
                plan.total()
            );
        }
        Ok(frame)
    }

    fn draws(&self, problem: &Problem, plan: Plan) -> Result<Draws> {
        let table = self.by_draw("draws", plan)?;
        let mut draws = Draws {
            columns: Vec::new(),
            carried: Vec::new(),
        };
        for parameter in problem.space.free() {
            draws.columns.push(table.floats(&parameter.name)?.to_vec());
        }
        for column in self.optional("final_states")?.unwrap_or_default().columns {
            if let Values::Float(values) = column.values {
                draws.carried.push(values);
            }
        }
        Ok(draws)
    }

    /// The fit that was made of this problem under this plan.
    pub fn fit(&self, problem: Arc<Problem>, plan: Plan) -> Result<Fit> {
        let draws = self.draws(&problem, plan)?;
        let statistics = self.by_draw("sample_stats", plan)?;
        let criteria = self.table("criteria")?;
        let evidence = Evidence {
            standard_error: criteria.float("log_marginal_likelihood_se")?,
            ..Evidence::exactly(criteria.float("log_marginal_likelihood")?)
        };
        let info = &self.info;
        Ok(Fit {
            plan,
            draws,
            trace: Trace {
                log_densities: statistics.floats("lp")?.to_vec(),
                log_likelihoods: statistics.floats("log_likelihood")?.to_vec(),
                moved: statistics.flags("accepted")?.to_vec(),
            },
            evidence: problem.is_exact().then_some(evidence),
            work: Work {
                evaluations: Evaluations {
                    made: info.likelihood_evaluations,
                    failed: info.rejected_points,
                    ..Evaluations::default()
                },
                likelihood_error: info.likelihood_error,
                steps_per_draw: info.steps_per_draw,
                warmup_draws: info.warmup_draws,
                repeats: info.sampling_repeats,
                ..Work::default()
            },
            latent: None,
            problem,
        })
    }

    /// The observations, or with `scenario` the future regressors, which have no `y`.
    pub fn dataset(&self, table: &str) -> Result<Dataset> {
        let frame = self.table(table)?;
        let about = &self.info.data;
        let series = |role: &str, names: &[String]| -> Result<Vec<Series>> {
            names
                .iter()
                .map(|name| {
                    Ok(Series::new(
                        name,
                        frame
                            .floats(&format!("{role}[{}]", tractable_core::text::folded(name)))?
                            .to_vec(),
                    ))
                })
                .collect()
        };
        let (supplied, made) = about
            .x
            .split_at(about.x.len().saturating_sub(about.continuations.len()));
        let mut x = series("x", supplied)?;
        let mut y = Vec::new();
        if table != "scenario" {
            for (own, &rule) in series("x", made)?.into_iter().zip(&about.continuations) {
                x.push(Series {
                    continuation: Some(rule),
                    ..own
                });
            }
            y = series("y", &about.y)?;
        }
        for (series, way_back) in y.iter_mut().zip(&about.ways_back) {
            series.way_back.clone_from(way_back);
        }
        let with_gaps =
            |row: &Vec<Option<f64>>| row.iter().map(|value| value.unwrap_or(f64::NAN)).collect();
        Ok(Dataset {
            source: about.source.clone(),
            edge: about.edge.iter().map(with_gaps).collect(),
            y,
            x,
            offset: about.offset,
            variance_x: series("variance_x", &about.variance_x)?,
            exposure: series("exposure", about.exposure.as_slice())?.pop(),
            time: frame.times("time")?,
            rows: frame
                .integers("row")?
                .iter()
                .map(|&row| row as u32)
                .collect(),
            calendar: about.calendar,
            grid: about.grid,
            factors: about.factors.clone(),
            zone_offsets: about.zone_offsets.clone(),
            member: about.member.clone(),
            ..Dataset::default()
        })
    }
}
