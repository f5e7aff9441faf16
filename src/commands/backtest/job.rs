//! The preparation of a backtest: its data, models and plan, read and checked before any output is
//! written.
//!
//! A backtest forecasts from each *origin* from `backtest.start` on. So that no forecast uses later
//! observations, whatever a model derives from the data (default priors, initial state
//! distributions, the mean that `demean` subtracts) is taken from the rows before the first origin.
//!
//! An origin is numbered by the first period that is forecast from it. Periods count from zero,
//! after the rows that serve only as lags. A `Problem` is a model with its data and priors. A
//! *remark* is a notice or a warning for the user.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Map, Value};
use tractable_core::error::{Error, Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Transform};
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::baselines::Baseline;
use tractable_engine::inference::backtest::{BacktestModel, BacktestPlan};
use tractable_engine::models::BuildPurpose;
use tractable_readers::{ReadNotes, Request};

use super::feasibility::require_feasible;
use super::{adjustments, baselines};
use crate::commands::job::{align_sample_start, fingerprint, prepare_model_data};
use crate::config::{Config, ModelConfig};
use crate::store::SQUARED_SERIES_SUFFIX;

/// A function that reads the data for one model, given the model's index in the configuration and
/// the request for its data.
pub type BacktestDataLoader<'a> = &'a dyn Fn(usize, &Request) -> Result<(Dataset, ReadNotes)>;

/// The models of a configuration on one data set, with the plan of what to forecast, ready to be
/// backtested.
pub struct BacktestJob {
    /// The models that are fitted. Those of the configuration come first, in its order. Then each
    /// baseline that is an autoregression has one for each series.
    pub models: Vec<BacktestModel>,
    /// For each model of the configuration, the names that its series have in the output tables.
    pub series_labels: Vec<Vec<String>>,
    pub plan: BacktestPlan,
    /// The baselines, in the order of the configuration.
    pub baselines: Vec<Baseline>,
    /// The index of the model whose series the baselines forecast.
    pub reference_model: usize,
    /// The periods that are forecast but not scored.
    pub excluded_periods: BTreeSet<usize>,
    /// The configuration, with the defaults filled in.
    pub configuration: Map<String, Value>,
    /// The notices and warnings from reading the data and building the models.
    pub remarks: Vec<Remark>,
}

/// The builder that reads the data of one model of a configuration and prepares that model for the
/// backtest.
struct BacktestModelBuilder<'a> {
    config: &'a Config,
    /// The index of the model in `config.models`.
    model_index: usize,
    loader: BacktestDataLoader<'a>,
}

impl BacktestModelBuilder<'_> {
    /// Returns the model as the configuration specifies it.
    fn model_config(&self) -> &ModelConfig {
        &self.config.models[self.model_index]
    }

    /// Reads the data and prepares them for the model. If `demean_before` is given, the `demean`
    /// transform subtracts the mean of the observations before that time.
    fn load_data(&self, demean_before: Option<f64>) -> Result<(Dataset, Vec<Remark>)> {
        let request = Request {
            demean_before,
            ..self.config.request_for(self.model_config())?
        };
        let (data, ReadNotes { mut remarks, .. }) = (self.loader)(self.model_index, &request)?;
        let data = align_sample_start(self.config, self.model_config(), data, &mut remarks)?;
        Ok((
            prepare_model_data(self.config, self.model_config(), data, &mut remarks),
            remarks,
        ))
    }

    /// Rewrites an input error from building the model as an error about `key` of the `[backtest]`
    /// table. `sample` describes the data that the model rejected. Other kinds of error are
    /// returned unchanged.
    fn attribute_error(&self, key: &str, sample: &str, remedy: &str, error: Error) -> Error {
        let Error::Input(reason) = error else {
            return error;
        };
        let name = &self.model_config().name;
        let message = format!(
            "`{name}` cannot be fitted to {sample}. {remedy}. The fit failed with this error: \
             {reason}"
        );
        self.config.backtest.section.error(key, message)
    }

    /// Prepares the model for the backtest, given its problem on the `full_sample`. The priors, the
    /// initial state distributions and any `demean` transform are taken from the data before the
    /// first origin.
    ///
    /// Returns an error if the model cannot be built on those data or on some moving window, or if
    /// the backtest would be too large.
    fn build(&self, full_sample: Problem, plan: &BacktestPlan) -> Result<BacktestModel> {
        let initial_rows = plan.start + full_sample.conditioning_rows();
        let mut data = full_sample.data;
        if let Some(&period) = data.censored_periods().last()
            && period >= initial_rows
        {
            refuse!(
                "{}: the value is censored (model.censored), so a forecast of it cannot be scored, \
                 and to leave it out would favour forecasts that are too low. Compare the models \
                 with `tractable run` instead: the log marginal likelihood is the sum of all their \
                 one-step log scores, and allows for censoring",
                data.format_location(period)
            );
        }
        let mut transforms = self
            .config
            .request
            .transforms
            .iter()
            .flat_map(|entry| &entry.steps);
        if transforms.any(|&step| step == Transform::Demean) {
            (data, _) = self.load_data(Some(data.period_key(initial_rows)))?;
        }
        // A model takes its data-dependent defaults from `training_sample`. From `full_sample` it
        // reads only the regressors and exposures, which are taken as known in advance.
        data.full_sample = Some(Arc::new(data.clone()));
        data.training_sample = Some(Arc::new(data.select(0..initial_rows)));
        let initial_problem = self
            .model_config()
            .build_problem(data.select(0..initial_rows), BuildPurpose::Fit)
            .map_err(|error| {
                self.attribute_error(
                    "start",
                    "the data before the start of the backtest",
                    "Choose a later start",
                    error,
                )
            })?;
        // The defaults that were computed before the first origin are fixed for every later fit.
        let resolved_model_config = self.model_config().with_options(&initial_problem.options)?;
        let model = BacktestModel {
            full_problem: resolved_model_config.build_problem(data, BuildPurpose::Fit)?,
            initial_problem,
            builder: Box::new(move |data| {
                resolved_model_config.build_problem(data, BuildPurpose::Fit)
            }),
            is_rounded: false,
            is_baseline: false,
            zero_exposure_periods: BTreeSet::new(),
        };
        require_feasible(self.config, &model.full_problem, plan)?;
        // The model is built on each moving window now, so that a window that it rejects is
        // reported before any fit.
        if let Err((origin, error)) = model.check_windows(plan) {
            let last_period = model.full_problem.period_label(origin - 1);
            let sample = format!("the window that ends at {last_period}");
            return Err(self.attribute_error("window", &sample, "Choose a longer window", error));
        }
        Ok(model)
    }
}

/// Returns notices on how a model is backtested, such as that future regressors are taken as known.
fn method_notices(model: &BacktestModel, plan: &BacktestPlan) -> Vec<Remark> {
    let problem = &model.full_problem;
    let mut notices = Vec::new();
    if problem.data.supplied_exogenous().next().is_some() {
        notices.push(
            "regressors and exposures are taken as known in the periods that are forecast".into(),
        );
    }
    if (plan.start..plan.periods).any(|period| model.is_outlier(period)) {
        notices.push(
            "a period in model.outliers is forecast like any other, and is treated as an outlier \
             only once it has been observed"
                .into(),
        );
    }
    if let Some(window) = plan.window.filter(|window| window.length > plan.start) {
        notices.push(format!(
            "only {} periods come before backtest.start, so the window expands until it holds {} \
             periods",
            plan.start, window.length
        ));
    }
    notices.into_iter().map(Remark::Notice).collect()
}

/// Gives every model the set of periods in which any of the models has zero exposure. Those periods
/// are not scored, so all the models are scored on the same targets.
fn mark_zero_exposure_periods(models: &mut [BacktestModel]) {
    let mut zero_exposure_periods = BTreeSet::new();
    for BacktestModel {
        full_problem: full_sample,
        ..
    } in models.iter()
    {
        let has_zero_exposure = |period: &usize| {
            !full_sample
                .data
                .is_exposed(period + full_sample.conditioning_rows())
        };
        zero_exposure_periods.extend((0..full_sample.periods).filter(has_zero_exposure));
    }
    for model in models {
        model.zero_exposure_periods = zero_exposure_periods.clone();
    }
}

/// Marks each continuous model that forecasts the same series as a count model, and returns a
/// notice for each. Such a model is scored by the probability of the interval that rounds to the
/// observed count, because a density cannot be compared with a probability.
fn mark_models_scored_as_counts(
    models: &mut [BacktestModel],
    series_labels: &[Vec<String>],
) -> Vec<Remark> {
    let mut count_series = Vec::new();
    for (model, series) in models.iter().zip(series_labels) {
        if model.full_problem.model.is_count() {
            count_series.push(series);
        }
    }
    let mut notices = Vec::new();
    for (model, series) in models.iter_mut().zip(series_labels) {
        if !model.full_problem.model.is_count() && count_series.contains(&series) {
            model.is_rounded = true;
            notices.push(Remark::Notice(format!(
                "`{}` is a continuous model that is compared with a count model, so its log score \
                 uses the probability of all the values that round to each count",
                model.full_problem.name
            )));
        }
    }
    notices
}

impl BacktestJob {
    /// Reads the data through `loader`, and builds the plan and every model. The samples are
    /// aligned to start in the same period, so all the models forecast the same periods.
    pub fn new(config: &Config, loader: BacktestDataLoader) -> Result<Self> {
        let first_builder = BacktestModelBuilder {
            config,
            model_index: 0,
            loader,
        };
        let (data, mut remarks) = first_builder.load_data(None)?;
        let problem = first_builder
            .model_config()
            .build_problem(data, BuildPurpose::Fit)?;
        let plan = config
            .backtest
            .plan(&problem, config.sampling_plan, config.interval_level)?;
        let mut models = vec![first_builder.build(problem, &plan)?];
        for model_index in 1..config.models.len() {
            let builder = BacktestModelBuilder {
                model_index,
                ..first_builder
            };
            let (data, data_remarks) = builder.load_data(None)?;
            remarks.extend(
                data_remarks
                    .into_iter()
                    .filter(|remark| !remarks.contains(remark))
                    .collect::<Vec<_>>(),
            );
            models.push(
                builder.build(
                    builder
                        .model_config()
                        .build_problem(data, BuildPurpose::Fit)?,
                    &plan,
                )?,
            );
        }
        let mut series_labels = Vec::new();
        let mut model_tables = Vec::new();
        for (model_config, model) in config.models.iter().zip(&models) {
            let mut model_remarks = model.full_problem.model.remarks();
            model_remarks.extend(method_notices(model, &plan));
            model_remarks.retain(|remark| !remarks.contains(remark));
            remarks.extend(model_remarks);
            // A model of y² forecasts a different series, so it gets a different label and is not
            // ranked against the other models.
            let suffix = if model_config.squared {
                SQUARED_SERIES_SUFFIX
            } else {
                ""
            };
            series_labels.push(
                model
                    .full_problem
                    .data
                    .y
                    .iter()
                    .map(|y| y.label() + suffix)
                    .collect(),
            );
            model_tables.push(model_config.resolved(&model.initial_problem));
        }
        mark_zero_exposure_periods(&mut models);
        remarks.extend(mark_models_scored_as_counts(&mut models, &series_labels));
        remarks.extend(adjustments::check_recalibration(config, &models, &plan)?);
        adjustments::check_pool(config, &models, &plan)?;
        let reference_model = (config.models.iter())
            .position(|model| !model.squared)
            .unwrap_or(0);
        let reference = &models[reference_model];
        let excluded_periods =
            (config.backtest).excluded_periods(&reference.full_problem, &plan, &mut remarks)?;
        let baselines = baselines::select(config, reference, &plan)?;
        remarks.extend(baselines::remarks(config, &baselines, reference, &plan));
        models.extend(baselines::autoregressions(
            config, &baselines, reference, &plan,
        )?);
        Ok(Self {
            configuration: config.resolved_backtest(model_tables),
            baselines,
            reference_model,
            excluded_periods,
            models,
            series_labels,
            plan,
            remarks,
        })
    }

    /// Returns the models of the configuration, without the baselines.
    pub fn listed_models(&self) -> &[BacktestModel] {
        &self.models[..self.series_labels.len()]
    }

    /// Returns a hash of everything that determines the backtest's results: the program's version,
    /// the configuration and the data.
    pub fn fingerprint(&self) -> String {
        fingerprint(
            self.configuration.clone(),
            self.listed_models()
                .iter()
                .map(|model| &model.full_problem.data),
        )
    }
}
