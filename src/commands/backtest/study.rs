//! The preparation of a backtest: its data, models and plan, read and checked before any output is
//! written.
//!
//! A backtest forecasts from each *origin* from `backtest.start` on. So that no forecast uses later
//! observations, whatever a model derives from the data (default priors, initial state
//! distributions, the mean that `demean` subtracts) is taken from the rows before the first origin.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Map, Value};

use crate::commands::job::{aligned, as_modelled, fingerprint};
use crate::config::{Config, ModelChoice};
use tractable_core::error::{Error, Result};
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Transform};
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::{BacktestPlan, STRETCH, Subject};
use tractable_engine::models::Aim;
use tractable_readers::process::memory;
use tractable_readers::{Notes, Request};

/// The estimated bytes of memory for one row of the risk table. The row is held as a result, in its
/// table, and in the buffers of the file and the page.
const RISK_ROW_BYTES: f64 = 900.0;
/// The estimated bytes of memory for one row of the parameter table, including its copies for the
/// file and the page.
const PARAMETER_ROW_BYTES: f64 = 300.0;
/// The bytes of memory for one importance-weighted draw, which holds an `f64` for each origin in a
/// block of origins that share one pass of the filter.
const DRAW_BYTES: f64 = (STRETCH * size_of::<f64>()) as f64;
/// The estimated bytes of memory for one value of a posterior draw, such as a parameter.
const DRAW_VALUE_BYTES: f64 = 100.0;

/// A function that reads the data for one model, given the model's index in the configuration and
/// the request for its data.
pub type Loader<'a> = &'a dyn Fn(usize, &Request) -> Result<(Dataset, Notes)>;

/// The models of a configuration on one data set, with the plan of what to forecast, ready to be
/// backtested.
pub struct Study {
    /// The models, in the order of the configuration.
    pub subjects: Vec<Subject>,
    /// For each model, the names that its series have in the output tables.
    pub labels: Vec<Vec<String>>,
    pub plan: BacktestPlan,
    /// The configuration, with the defaults filled in.
    pub configuration: Map<String, Value>,
    /// The notices and warnings from reading the data and building the models.
    pub remarks: Vec<Remark>,
}

/// The builder that reads the data of one model of a configuration and prepares that model for the
/// backtest.
struct Candidate<'a> {
    config: &'a Config,
    /// The index of the model in `config.models`.
    number: usize,
    loader: Loader<'a>,
}

impl Candidate<'_> {
    /// Returns the model as the configuration specifies it.
    fn choice(&self) -> &ModelChoice {
        &self.config.models[self.number]
    }

    /// Reads the data and prepares them for the model. If `centred_before` is given, the `demean`
    /// transform subtracts the mean of the observations before that time.
    fn load(&self, centred_before: Option<f64>) -> Result<(Dataset, Vec<Remark>)> {
        let request = Request {
            centred_before,
            ..self.config.request_for(self.choice())?
        };
        let (data, Notes { mut remarks, .. }) = (self.loader)(self.number, &request)?;
        let data = aligned(self.config, self.choice(), data, &mut remarks)?;
        Ok((
            as_modelled(self.config, self.choice(), data, &mut remarks),
            remarks,
        ))
    }

    /// Rewrites an input error from building the model as an error about `key` of the `[backtest]`
    /// table. `sample` describes the data that the model rejected. Other kinds of error are
    /// returned unchanged.
    fn blame(&self, key: &str, stretch: &str, remedy: &str, error: Error) -> Error {
        let Error::Input(reason) = error else {
            return error;
        };
        let name = &self.choice().name;
        let problem =
            format!("`{name}` cannot be fitted to {stretch}. {remedy}. The reason: {reason}");
        self.config.backtest.section.error(key, problem)
    }

    /// Prepares the model for the backtest, given its problem on the `full_sample`. The priors, the
    /// initial state distributions and any `demean` transform are taken from the data before the
    /// first origin.
    ///
    /// Returns an error if the model cannot be built on those data or on some moving window, or if
    /// the backtest would be too large.
    fn subject(&self, whole: Problem, plan: &BacktestPlan) -> Result<Subject> {
        let known = plan.start + whole.conditioned();
        let mut data = whole.data;
        let mut steps = self
            .config
            .request
            .transforms
            .iter()
            .flat_map(|entry| &entry.steps);
        if steps.any(|&step| step == Transform::Demean) {
            (data, _) = self.load(Some(data.moment(known)))?;
        }
        data.whole = Some(Arc::new(data.clone()));
        data.basis = Some(Arc::new(data.select(0..known)));
        let first = self
            .choice()
            .problem(data.select(0..known), Aim::Fit)
            .map_err(|error| {
                self.blame(
                    "start",
                    "the data before the start",
                    "Choose a later one",
                    error,
                )
            })?;
        let settled = self.choice().with_options(&first.options)?;
        let subject = Subject {
            whole: settled.problem(data, Aim::Fit)?,
            first,
            builder: Box::new(move |data| settled.problem(data, Aim::Fit)),
            is_rounded: false,
            unexposed: BTreeSet::new(),
        };
        require_feasible(self.config, &subject.whole, plan)?;
        let mut origin = plan.start;
        while plan.window.is_some() && origin < plan.periods {
            subject
                .on(plan.window_start(origin)..origin)
                .map_err(|error| {
                    let stretch = format!(
                        "the window that ends at {}",
                        subject.whole.period_name(origin - 1)
                    );
                    self.blame("window", &stretch, "Choose a longer window", error)
                })?;
            origin = if subject.whole.is_exact() {
                plan.next_move(origin)
            } else {
                origin + 1
            };
        }
        Ok(subject)
    }
}

/// Returns an error if the backtest would exceed the limits on table rows, fits, simulated values
/// or memory.
fn require_feasible(config: &Config, problem: &Problem, plan: &BacktestPlan) -> Result<()> {
    let refused = |key: &str, problem: String| Err(config.backtest.section.error(key, problem));
    let origins = plan.origins();
    let series = problem.data.y.len();
    let models = config.models.len();
    let rows = origins * plan.horizons.len() * series * plan.risk_levels.len().max(1) * models;
    if rows > limits::BACKTEST_ROWS {
        return refused(
            "horizons",
            format!(
                "the table of risks would have {rows} rows, above the limit of {}. Choose fewer horizons or risk_levels, or a later start",
                limits::BACKTEST_ROWS
            ),
        );
    }
    let most = limits::BACKTEST_FITS;
    if !problem.is_exact() && origins > most {
        return refused(
            "start",
            format!(
                "`{}` is fitted at each of {origins} origins, above the limit of {most}. Choose a later start",
                problem.name
            ),
        );
    }
    if plan
        .window
        .is_some_and(|window| origins / window.refit_every > most)
    {
        return refused(
            "refit_every",
            format!(
                "this comes to more than {most} fits, the limit. Choose a larger number, or a later start"
            ),
        );
    }
    let furthest = plan.horizons[plan.horizons.len() - 1];
    if furthest > 1
        && (origins * furthest * series) as f64 * plan.simulations as f64 > limits::BACKTEST_VALUES
    {
        return refused(
            "horizons",
            format!(
                "the paths would hold more than {:e} values, the limit. Choose shorter horizons, fewer simulations or a later start",
                limits::BACKTEST_VALUES
            ),
        );
    }
    let dimension = problem.space.dimension();
    let held = plan.sampling.chains * plan.sampling.draws.max(plan.sampling.warmup);
    let samples =
        16 * plan.simulations * plan.horizons.len() * series * rayon::current_num_threads();
    let bytes = rows as f64 * RISK_ROW_BYTES
        + (origins * dimension * models) as f64 * PARAMETER_ROW_BYTES
        + plan.draws.min(held) as f64 * DRAW_BYTES
        + (held * (dimension + problem.carried_values() + 1)) as f64 * DRAW_VALUE_BYTES
        + samples as f64;
    let remedy = "Choose a later backtest.start, fewer backtest.horizons, or fewer sampler.draws";
    memory::require(bytes, "the backtest", remedy)
}

/// Returns notices on how a model is backtested, such as that future regressors are taken as known
/// or that it is refitted at every origin.
fn notices(subject: &Subject, plan: &BacktestPlan) -> Vec<Remark> {
    let problem = &subject.whole;
    let mut notices = Vec::new();
    if problem.data.supplied().next().is_some() {
        notices.push(
            "regressors and exposures are taken as known in the periods that are forecast".into(),
        );
    }
    if (plan.start..plan.periods).any(|period| subject.is_outlier(period)) {
        notices.push("a period in model.outliers is forecast like any other, and counts as an outlier from then on".into());
    }
    if !problem.is_exact() {
        notices.push(format!("`{}` has no exact likelihood to weigh its draws by, so it is fitted at each of the {} origins", problem.name, plan.origins()));
    }
    if let Some(window) = plan.window.filter(|window| window.length > plan.start) {
        notices.push(format!(
            "only {} periods come before backtest.start, so the window grows until it holds {}",
            plan.start, window.length
        ));
    }
    notices.into_iter().map(Remark::Notice).collect()
}

/// Gives every model the set of periods in which any of the models has zero exposure. Those periods
/// are not scored, so all the models are scored on the same targets.
fn mark_unexposed(subjects: &mut [Subject]) {
    let mut unexposed = BTreeSet::new();
    for Subject { whole, .. } in subjects.iter() {
        let is_unexposed = |period: &usize| !whole.data.is_exposed(period + whole.conditioned());
        unexposed.extend((0..whole.periods).filter(is_unexposed));
    }
    for subject in subjects {
        subject.unexposed = unexposed.clone();
    }
}

/// Marks each continuous model that forecasts the same series as a count model, and returns a
/// notice for each. Such a model is scored by the probability of the interval that rounds to the
/// observed count, because a density cannot be compared with a probability.
fn round_rivals_of_counts(subjects: &mut [Subject], labels: &[Vec<String>]) -> Vec<Remark> {
    let mut counted = Vec::new();
    for (subject, series) in subjects.iter().zip(labels) {
        if subject.whole.model.is_count() {
            counted.push(series);
        }
    }
    let mut notices = Vec::new();
    for (subject, series) in subjects.iter_mut().zip(labels) {
        if !subject.whole.model.is_count() && counted.contains(&series) {
            subject.is_rounded = true;
            notices.push(Remark::Notice(format!(
                "`{}` is continuous and has a rival of counts, so its log score is that of the probability of the values that round to each count",
                subject.whole.name
            )));
        }
    }
    notices
}

impl Study {
    /// Reads the data through `loader`, and builds the plan and every model. The samples are
    /// aligned to start in the same period, so all the models forecast the same periods.
    pub fn new(config: &Config, loader: Loader) -> Result<Self> {
        let first = Candidate {
            config,
            number: 0,
            loader,
        };
        let (data, mut remarks) = first.load(None)?;
        let problem = first.choice().problem(data, Aim::Fit)?;
        let plan = config.backtest.plan(&problem, config.plan, config.level)?;
        let mut subjects = vec![first.subject(problem, &plan)?];
        for number in 1..config.models.len() {
            let candidate = Candidate { number, ..first };
            let (data, own) = candidate.load(None)?;
            remarks.extend(
                own.into_iter()
                    .filter(|remark| !remarks.contains(remark))
                    .collect::<Vec<_>>(),
            );
            subjects.push(candidate.subject(candidate.choice().problem(data, Aim::Fit)?, &plan)?);
        }
        let mut labels = Vec::new();
        let mut tables = Vec::new();
        for (choice, subject) in config.models.iter().zip(&subjects) {
            let mut own = subject.whole.model.remarks();
            own.extend(notices(subject, &plan));
            own.retain(|remark| !remarks.contains(remark));
            remarks.extend(own);
            // A model of y² forecasts a different series, so it gets a different label and is not
            // ranked against the other models.
            let suffix = if choice.squared { " squared" } else { "" };
            labels.push(
                subject
                    .whole
                    .data
                    .y
                    .iter()
                    .map(|y| y.label() + suffix)
                    .collect(),
            );
            tables.push(choice.resolved(&subject.first));
        }
        mark_unexposed(&mut subjects);
        remarks.extend(round_rivals_of_counts(&mut subjects, &labels));
        Ok(Self {
            configuration: config.resolved_backtest(tables),
            subjects,
            labels,
            plan,
            remarks,
        })
    }

    /// Returns a hash of everything that determines the backtest's results: the program's version,
    /// the configuration and the data.
    pub fn fingerprint(&self) -> String {
        fingerprint(
            self.configuration.clone(),
            self.subjects.iter().map(|subject| &subject.whole.data),
        )
    }
}
