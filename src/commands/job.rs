//! The preparation of a job: one model with its data and settings, read and checked before any
//! output is written.
//!
//! The models of a list must be fitted to the same periods to be comparable, so this file also
//! trims the data to a common sample. A *list* is a configuration with `[[model]]` tables.
//!
//! A *panel* is a data set of many series that are fitted one by one. A *remark* is a notice or a
//! warning for the user. A *fingerprint* is a hash by which a command tells whether stored results
//! are up to date.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value, json};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::inference::impulse_responses::ResponsePlan;
use tractable_engine::models::BuildPurpose;
use tractable_readers::{self, Guess, ReadNotes};

use super::default_forecast::DefaultForecast;
use super::pool_members;
use crate::config::{Config, LazyScenarioFile, ModelConfig, PlannedForecast, responses};
use crate::store::{folder_name, manifest};

/// The default number of state paths, which are posterior draws of the latent states. With this
/// many, each end of a 95% band has a Monte Carlo error of a twelfth of a posterior standard
/// deviation.
const DEFAULT_PATH_COUNT: usize = 1_000;

/// One model with its data, its priors and the outputs that are requested, ready to be fitted.
pub struct Job {
    pub config: Config,
    /// The model with its data and priors, which together determine the posterior.
    pub problem: Arc<Problem>,
    /// The `[model]` table, with the defaults filled in.
    model_table: Map<String, Value>,
    /// The number of state paths to draw, which is at most the number of kept draws.
    pub path_count: usize,
    /// The forecast to make after the fit, if the configuration asks for one.
    pub forecast: Option<PlannedForecast>,
    /// The short forecast that the answer quotes if `forecast` is `None`.
    pub(super) default_forecast: DefaultForecast,
    /// The impulse responses to compute, if any.
    pub responses: Option<ResponsePlan>,
    /// Whether the modelled series is the square of the data, so that a comparison with a model of
    /// the unsquared data needs a Jacobian.
    pub is_squared: bool,
    /// The notices and warnings from reading the data and building the model.
    pub remarks: Vec<Remark>,
    /// The `[data]` settings that the reader inferred from the file.
    pub inferred_settings: Vec<Guess>,
}

/// Ends the sample of a VAR at the last row in which every series is observed. The later,
/// incomplete rows (the ragged edge) are kept apart in the data set, and a forecast is conditioned
/// on their values.
fn split_off_ragged_edge(data: Dataset, remarks: &mut Vec<Remark>) -> Dataset {
    let Some(last) = (0..data.len())
        .rfind(|&t| data.is_complete(t))
        .filter(|last| last + 1 < data.len())
    else {
        return data;
    };
    let text = format!(
        "{}: from this row on, at least one series is missing, so the estimation sample ends at \
         the previous row. Any forecast (and any forecast.future file) starts at this period, and \
         is conditional on the values that are present in the remaining rows",
        data.format_location(last + 1)
    );
    remarks.push(if data.supplied_exogenous().next().is_none() {
        Remark::Notice(text)
    } else {
        Remark::Warning(text)
    });
    let row = |t: usize| data.y.iter().map(|series| series.values[t]).collect();
    Dataset {
        ragged_edge: (last + 1..data.len()).map(row).collect(),
        ..data.select(0..=last)
    }
}

/// Drops the leading rows of a VAR's data until they start with `lags` consecutive rows (at least
/// one) in which every series is observed, since the model is conditioned on those rows. Returns an
/// error if there is no such block of rows.
fn drop_incomplete_start(data: Dataset, lags: usize, remarks: &mut Vec<Remark>) -> Result<Dataset> {
    let required_rows = lags.max(1);
    let starts_complete_block =
        |&first: &usize| (first..first + required_rows).all(|t| data.is_complete(t));
    match (0..=data.len() - required_rows).find(starts_complete_block) {
        Some(0) => Ok(data),
        Some(first) => {
            remarks.push(Remark::Notice(format!(
                "{}: the sample begins at this row, because at least one series is missing in \
                 earlier rows",
                data.format_location(first)
            )));
            Ok(data.select(first..data.len()))
        }
        None => refuse!(
            "{}: a VAR needs {} in a row with every series observed, to start its lags, but the \
             data have no such stretch. Remove the series with gaps from data.y, or choose fewer \
             lags",
            data.source,
            text::format_count(required_rows, "period")
        ),
    }
}

/// Drops the leading rows that only models with more lags condition on, so that the likelihoods of
/// all the models in a list cover the same periods. If a model makes conditional forecasts,
/// as a VAR does, incomplete leading rows are dropped first.
pub(super) fn align_sample_start(
    config: &Config,
    model_config: &ModelConfig,
    mut data: Dataset,
    remarks: &mut Vec<Remark>,
) -> Result<Dataset> {
    let lags = config
        .models
        .iter()
        .map(|model_config| model_config.specification.lags());
    let max_lags = lags.max().unwrap_or(0);
    data.require_rows(
        data.len(),
        max_lags + 1,
        &format!("a model with {}", text::format_count(max_lags, "lag")),
    )?;
    if config.any_model(|capabilities| capabilities.conditional_forecasts) {
        data = drop_incomplete_start(data, max_lags, remarks)?;
    }
    match max_lags - model_config.specification.lags() {
        0 => Ok(data),
        unused_rows => Ok(data.select(unused_rows..data.len())),
    }
}

/// Prepares the data for one model. The ragged edge is split off if any model can condition on
/// it, and the series are squared if the model is one of y².
pub(super) fn prepare_model_data(
    config: &Config,
    model_config: &ModelConfig,
    mut data: Dataset,
    remarks: &mut Vec<Remark>,
) -> Dataset {
    if config.any_model(|capabilities| capabilities.conditional_forecasts) {
        data = split_off_ragged_edge(data, remarks);
    }
    if model_config.squared {
        // The inverse transform takes forecasts of y back to the original levels, and does not
        // apply to forecasts of y².
        for series in &mut data.y {
            series.inverse_transform = None;
        }
        let values = data.y.iter_mut().flat_map(|series| &mut series.values);
        for value in values.chain(data.ragged_edge.iter_mut().flatten()) {
            *value *= *value;
        }
    }
    data
}

/// Returns a hash of the program's version, a configuration with its defaults filled in, and the
/// values and times of the data sets.
pub(super) fn fingerprint<'a>(
    configuration: Map<String, Value>,
    datasets: impl Iterator<Item = &'a Dataset>,
) -> String {
    let mut configuration = Value::Object(configuration);
    configuration.sort_all_objects();
    let mut bytes = json!([env!("CARGO_PKG_VERSION"), configuration])
        .to_string()
        .into_bytes();
    for data in datasets {
        let columns = data
            .y
            .iter()
            .chain(data.exogenous())
            .chain(&data.censored)
            .map(|series| &series.values);
        for value in columns
            .chain(data.time.as_ref().map(|time| &time.values))
            .chain(&data.ragged_edge)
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

/// Returns the folder of the results of the model called `name`, given the output folder `dir` of
/// its `config`. A model of a list has a subfolder that is named after it.
pub fn model_folder(config: &Config, name: &str, dir: &Path) -> PathBuf {
    if config.is_model_list {
        dir.join(folder_name(name))
    } else {
        dir.into()
    }
}

impl Job {
    /// Builds the job for the model in `model_config`. `data` and `notes` are what the reader
    /// returned for that model, after `align_sample_start`. `scenario_file` reads the future values
    /// of the regressors, if the forecast names one.
    pub fn new(
        config: &Config,
        model_config: &ModelConfig,
        data: Dataset,
        mut notes: ReadNotes,
        scenario_file: &LazyScenarioFile,
    ) -> Result<Self> {
        let data = prepare_model_data(config, model_config, data, &mut notes.remarks);
        let problem = model_config.build_problem(data, BuildPurpose::Fit)?;
        let kept_draws = config.sampling_plan.total_draws();
        let mut remarks = [notes.remarks, problem.model.remarks()].concat();
        if config
            .state_draws
            .is_some_and(|requested| requested > kept_draws)
        {
            remarks.push(Remark::Notice(format!(
                "states.draws is lowered to {kept_draws}, one path for each kept draw"
            )));
        }
        let path_count = if problem.can_draw_states() {
            config
                .state_draws
                .unwrap_or(DEFAULT_PATH_COUNT)
                .min(kept_draws)
        } else {
            0
        };
        Ok(Self {
            // The `None` below means that there are no future regressor values from a stored run.
            forecast: match &config.forecast {
                Some(options) => Some(PlannedForecast::new(
                    options,
                    &problem,
                    scenario_file,
                    None,
                )?),
                None => None,
            },
            responses: responses::read_plan(
                &config.responses,
                &problem,
                path_count,
                // This argument makes an unusable `[responses]` table an error. A model without
                // impulse responses ignores the table if another model of the list has them.
                model_config.kind.capabilities.impulse_responses
                    || !config.any_model(|capabilities| capabilities.impulse_responses),
            )?,
            is_squared: model_config.squared || config.is_data_squared(),
            config: config.clone(),
            default_forecast: DefaultForecast::default(),
            inferred_settings: notes.guesses,
            model_table: model_config.resolved(&problem),
            problem: Arc::new(problem),
            path_count,
            remarks,
        })
    }

    /// Reads the data and builds one job for each model of the configuration, with all the
    /// likelihoods covering the same periods. Returns an error that names `command` if the
    /// configuration is a panel.
    pub fn for_all_models(config: &Config, command: &str) -> Result<Vec<Self>> {
        if config.panel.is_some() {
            refuse!(
                "`{command}` takes one series, and this configuration is a panel. Name one column \
                 in data.y, without data.by"
            );
        }
        let mut jobs = Vec::new();
        for model_config in &config.models {
            let (data, mut notes) = tractable_readers::load(&config.request_for(model_config)?)?;
            let data = align_sample_start(config, model_config, data, &mut notes.remarks)?;
            // Each model reads the file of future values separately, since only some models need an
            // exposure column from it. These data are not a panel, so no columns identify a series
            // in it.
            let scenario_file = LazyScenarioFile::new(&config.request.options, &[]);
            jobs.push(Self::new(
                config,
                model_config,
                data,
                notes,
                &scenario_file,
            )?);
        }
        pool_members::check_for_forecast(config, jobs.iter().map(|job| &*job.problem))?;
        Ok(jobs)
    }

    /// Returns the remarks to show before fitting: those on the data and the model, and those on
    /// the planned forecast.
    pub fn all_remarks(&self) -> Vec<Remark> {
        let forecast_remarks = self.forecast.iter().flat_map(|forecast| &forecast.remarks);
        self.remarks
            .iter()
            .chain(forecast_remarks)
            .cloned()
            .collect()
    }

    /// Returns the folder of this job's results, given the configuration's output folder `dir`.
    pub fn folder(&self, dir: &Path) -> PathBuf {
        model_folder(&self.config, &self.problem.name, dir)
    }

    /// Returns the whole configuration of this job, with the defaults filled in.
    pub fn resolved_configuration(&self) -> Map<String, Value> {
        self.config
            .resolved(self.model_table.clone(), self.path_count)
    }

    /// Returns a hash of everything that determines the job's results: the program's version, the
    /// configuration, the data and any future regressor values.
    pub fn fingerprint(&self) -> String {
        let scenario = self
            .forecast
            .as_ref()
            .and_then(|forecast| forecast.scenario.as_ref());
        fingerprint(
            self.resolved_configuration(),
            std::iter::once(&self.problem.data).chain(scenario),
        )
    }
}
