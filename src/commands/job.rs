//! The preparation of a job: one model with its data and settings, read and checked before any
//! output is written.
//!
//! The models of a list must be fitted to the same periods to be comparable, so this file also
//! trims the data to a common sample.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value, json};

use crate::config::{Config, FutureFile, ModelChoice, PlannedForecast, responses};
use crate::store::{folder_name, manifest};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::inference::responses::ResponsePlan;
use tractable_engine::models::Aim;
use tractable_readers::{self, Guess, Notes};

/// The default number of state paths, which are posterior draws of the latent states. With this
/// many, each end of a 95% band has a Monte Carlo error of a twelfth of a posterior standard
/// deviation.
const DEFAULT_PATHS: usize = 1_000;

/// One model with its data, its priors and the outputs that are requested, ready to be fitted.
pub struct Job {
    pub config: Config,
    pub problem: Arc<Problem>,
    /// The `[model]` table, with the defaults filled in.
    model_table: Map<String, Value>,
    /// The number of state paths to draw, which is at most the number of kept draws.
    pub paths: usize,
    /// The forecast to make after the fit, if the configuration asks for one.
    pub forecast: Option<PlannedForecast>,
    /// The impulse responses to compute, if any.
    pub responses: Option<ResponsePlan>,
    /// Whether the modelled series is the square of the data, so that a comparison with a model of
    /// the unsquared data needs a Jacobian.
    pub squared: bool,
    /// The notices and warnings from reading the data and building the model.
    pub remarks: Vec<Remark>,
    /// The `[data]` settings that the reader inferred from the file.
    pub guesses: Vec<Guess>,
}

/// Ends the sample of a VAR at the last row in which every series is observed. The later,
/// incomplete rows (the ragged edge) are kept apart in the data set, and a forecast is conditioned
/// on their values.
fn complete_part(data: Dataset, remarks: &mut Vec<Remark>) -> Dataset {
    let Some(last) = (0..data.len())
        .rfind(|&t| data.is_complete(t))
        .filter(|last| last + 1 < data.len())
    else {
        return data;
    };
    let text = format!(
        "{}: from here on some series is missing, so the sample ends with the row before. A \
         forecast, and any forecast.future, starts with this period, and takes the values that are there as conditions",
        data.place(last + 1)
    );
    remarks.push(if data.supplied().next().is_none() {
        Remark::Notice(text)
    } else {
        Remark::Warning(text)
    });
    let row = |t: usize| data.y.iter().map(|series| series.values[t]).collect();
    Dataset {
        edge: (last + 1..data.len()).map(row).collect(),
        ..data.select(0..=last)
    }
}

/// Drops the leading rows of a VAR's data until they start with `lags` consecutive rows (at least
/// one) in which every series is observed, since the model is conditioned on those rows. Returns an
/// error if there is no such block of rows.
fn from_complete_start(data: Dataset, lags: usize, remarks: &mut Vec<Remark>) -> Result<Dataset> {
    let needed = lags.max(1);
    let begins = |&first: &usize| (first..first + needed).all(|t| data.is_complete(t));
    match (0..=data.len() - needed).find(begins) {
        Some(0) => Ok(data),
        Some(first) => {
            remarks.push(Remark::Notice(format!(
                "{}: the sample begins here, since some series is missing before",
                data.place(first)
            )));
            Ok(data.select(first..data.len()))
        }
        None => refuse!(
            "{}: a VAR starts from {} in a row with every series, and there are none. Leave the \
             series with gaps out of data.y, or choose fewer lags",
            data.source,
            text::count(needed, "period")
        ),
    }
}

/// Drops the leading rows that only models with more lags condition on, so that the likelihoods of
/// all the models in a list cover the same periods. If the list has a VAR, incomplete leading rows
/// are dropped first.
pub(super) fn aligned(
    config: &Config,
    choice: &ModelChoice,
    mut data: Dataset,
    remarks: &mut Vec<Remark>,
) -> Result<Dataset> {
    let lags = config
        .models
        .iter()
        .map(|choice| choice.specification.lags());
    let most_lags = lags.max().unwrap_or(0);
    data.require_rows(
        data.len(),
        most_lags + 1,
        &format!("a model with {}", text::count(most_lags, "lag")),
    )?;
    if has_var(config) {
        data = from_complete_start(data, most_lags, remarks)?;
    }
    match most_lags - choice.specification.lags() {
        0 => Ok(data),
        unused => Ok(data.select(unused..data.len())),
    }
}

/// Returns whether any model of the configuration is a vector autoregression (VAR).
fn has_var(config: &Config) -> bool {
    config.models.iter().any(|model| model.kind.multivariate)
}

/// Prepares the data for one model. The ragged edge is split off if the configuration has a VAR,
/// and the series are squared if the model is one of y².
pub(super) fn as_modelled(
    config: &Config,
    choice: &ModelChoice,
    mut data: Dataset,
    remarks: &mut Vec<Remark>,
) -> Dataset {
    if has_var(config) {
        data = complete_part(data, remarks);
    }
    if choice.squared {
        for series in &mut data.y {
            series.way_back = None;
        }
        let values = data.y.iter_mut().flat_map(|series| &mut series.values);
        for value in values.chain(data.edge.iter_mut().flatten()) {
            *value *= *value;
        }
    }
    data
}

/// Returns a hash of the program's version, a configuration with its defaults filled in, and the
/// values and times of the data sets.
pub(super) fn fingerprint<'a>(
    configuration: Map<String, Value>,
    all_data: impl Iterator<Item = &'a Dataset>,
) -> String {
    let mut configuration = Value::Object(configuration);
    configuration.sort_all_objects();
    let mut bytes = json!([env!("CARGO_PKG_VERSION"), configuration])
        .to_string()
        .into_bytes();
    for data in all_data {
        let columns = data
            .y
            .iter()
            .chain(data.given())
            .map(|series| &series.values);
        for value in columns
            .chain(data.time.as_ref().map(|time| &time.values))
            .chain(&data.edge)
            .flatten()
        {
            // NaN has many bit patterns, so every NaN is hashed as the same bytes.
            bytes.extend(if value.is_nan() {
                [0xff; 8]
            } else {
                value.to_le_bytes()
            });
        }
    }
    manifest::digest(&bytes)
}

impl Job {
    /// Builds the job for the model in `model_config`. `data` and `notes` are what the reader
    /// returned for that model, after `align_sample_start`. `scenario_file` reads the future values
    /// of the regressors, if the forecast names one.
    pub fn new(
        config: &Config,
        choice: &ModelChoice,
        data: Dataset,
        mut notes: Notes,
        future: &FutureFile,
    ) -> Result<Self> {
        let data = as_modelled(config, choice, data, &mut notes.remarks);
        let problem = choice.problem(data, Aim::Fit)?;
        let total = config.plan.total();
        let mut remarks = [notes.remarks, problem.model.remarks()].concat();
        if config.paths.is_some_and(|paths| paths > total) {
            remarks.push(Remark::Notice(format!(
                "states.draws is lowered to {total}, one path for each kept draw"
            )));
        }
        let paths = config.paths.unwrap_or(DEFAULT_PATHS).min(total);
        Ok(Self {
            forecast: match &config.forecast {
                Some(options) => Some(PlannedForecast::new(options, &problem, future, None)?),
                None => None,
            },
            responses: responses::plan(
                &config.responses,
                &problem,
                paths,
                !has_var(config) || choice.kind.multivariate,
            )?,
            squared: choice.squared || config.squares(),
            config: config.clone(),
            guesses: notes.guesses,
            model_table: choice.resolved(&problem),
            problem: Arc::new(problem),
            paths,
            remarks,
        })
    }

    /// Reads the data and builds one job for each model of the configuration, with all the
    /// likelihoods covering the same periods. Returns an error that names `command` if the
    /// configuration is a panel.
    pub fn all(config: &Config, command: &str) -> Result<Vec<Self>> {
        if config.panel.is_some() {
            refuse!(
                "`{command}` takes one series, and this configuration is a panel. Name one column \
                 in data.y, without data.by"
            );
        }
        let mut jobs = Vec::new();
        for choice in &config.models {
            let (data, mut notes) = tractable_readers::load(&config.request_for(choice)?)?;
            let data = aligned(config, choice, data, &mut notes.remarks)?;
            // Each model reads the file of future values separately, since only some models need an
            // exposure column from it.
            let future = FutureFile::new(&config.request.format, &[]);
            jobs.push(Self::new(config, choice, data, notes, &future)?);
        }
        Ok(jobs)
    }

    /// Returns the remarks to show before fitting: those on the data and the model, and those on
    /// the planned forecast.
    pub fn all_remarks(&self) -> Vec<Remark> {
        let of_forecast = self.forecast.iter().flat_map(|forecast| &forecast.remarks);
        self.remarks.iter().chain(of_forecast).cloned().collect()
    }

    /// Returns the folder of this job's results, given the configuration's output folder `dir`. A
    /// model of a list has a subfolder that is named after it.
    pub fn folder(&self, dir: &Path) -> PathBuf {
        if self.config.listed {
            dir.join(folder_name(&self.problem.name))
        } else {
            dir.into()
        }
    }

    /// Returns the whole configuration of this job, with the defaults filled in.
    pub fn resolved(&self) -> Map<String, Value> {
        self.config.resolved(self.model_table.clone(), self.paths)
    }

    /// Returns a hash of everything that determines the job's results: the program's version, the
    /// configuration, the data and any future regressor values.
    pub fn fingerprint(&self) -> String {
        let scenario = self
            .forecast
            .as_ref()
            .and_then(|forecast| forecast.scenario.as_ref());
        fingerprint(
            self.resolved(),
            std::iter::once(&self.problem.data).chain(scenario),
        )
    }
}
