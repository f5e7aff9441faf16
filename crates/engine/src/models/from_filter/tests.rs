//! Tests of the two adapters, on small filters whose answers are known by other routes: enumeration
//! of the regimes, or the formulas of a normal distribution or a Bernoulli chain.
//!
//! Each kind of model here has an empty summary and empty equations, which only the help would
//! show. `assert_mean` allows for Monte Carlo error.

use std::sync::Arc;

use serde_json::json;
use tractable_core::error::{Evaluated, Result, SetupResult};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use super::{BackwardSampler, Filter, FilterModel, FilterProcess, PeriodInputs};
use crate::inference::backtest::{BacktestModel, BacktestPlan, backtest};
use crate::inference::calibration::CalibrationStudy;
use crate::inference::sampler::SamplingPlan;
use crate::inference::{NullObserver, Problem};
use crate::models::options::options;
use crate::models::{
    BoxedDistribution, BuildPurpose, BuiltModel, Capabilities, DensityTarget, ExactLikelihood,
    ForecastMethod, ForecastPeriods, Kind, Likelihood, Model, ProcessOptions, ResidualScale,
    Specification, State, StateRole, kind_with_mean,
};
use crate::numeric::distribution::{
    CentreAndWidth, Component, Distribution, JointDistribution, Mixture,
};
use crate::numeric::random::{self, Rng};
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The number of draws behind each Monte Carlo mean.
const PATHS: usize = 20_000;
const SAMPLING: SamplingPlan = SamplingPlan {
    chains: 2,
    warmup: 300,
    draws: 500,
    seed: 3,
    exact: false,
};

fn exact(model: &dyn Model) -> &dyn ExactLikelihood {
    match model.likelihood() {
        Likelihood::Exact(exact) => exact,
        Likelihood::BlockGibbs(_) => panic!("a filter has an exact likelihood"),
    }
}

fn normal_density(y: f64, mean: f64, variance: f64) -> f64 {
    (-(y - mean).powi(2) / (2.0 * variance)).exp() / (std::f64::consts::TAU * variance).sqrt()
}

/// Returns `horizon` periods to forecast. `x` has one column of future values for each regressor.
fn future(horizon: usize, x: Vec<Vec<f64>>) -> ForecastPeriods {
    let no_data = blank_series(horizon);
    ForecastPeriods {
        x,
        ..ForecastPeriods::from_dataset(no_data, horizon, ForecastMethod::Exact)
    }
}

/// Builds a model of this kind on `data`, with its default options and priors.
fn problem(kind: &'static Kind, data: Dataset, purpose: BuildPurpose) -> Result<Problem> {
    let built = (kind.options.read)(&json!({}))
        .unwrap()
        .build(&data, purpose)
        .unwrap();
    let parameters = built.model.parameters();
    Problem::new(kind.name, kind, built, parameters, data, purpose)
}

static TWO_REGIMES: Kind = kind_with_mean::<TwoRegimes>("two-regimes", "", "");

options! {
    /// Normal residuals whose variance is 1 or `REGIME_VARIANCES[1]`, by a symmetric Markov chain.
    struct TwoRegimes {}
}

const REGIME_VARIANCES: [f64; 2] = [1.0, 9.0];

/// Returns the probability of the second regime one period after it was `probability`.
fn next_probability(stay: f64, probability: f64) -> f64 {
    stay * probability + (1.0 - stay) * (1.0 - probability)
}

impl ProcessOptions for TwoRegimes {
    type Process = FilterProcess<Self>;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self::Process> {
        Ok(FilterProcess::new(Self {}))
    }
}

impl Filter for TwoRegimes {
    /// The filtered probability of the second regime.
    type State = f64;
    type Predictive = Mixture;

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::new(
            "stay",
            Range::UNIT_INTERVAL,
            Prior::beta(4.0, 1.0),
            &[0.8],
        )]
    }

    fn start(&self, _: &[f64]) -> Evaluated<f64> {
        Ok(0.5)
    }

    fn predict(&self, theta: &[f64], state: &f64, _: PeriodInputs) -> Mixture {
        let second = next_probability(theta[0], *state);
        let component = |weight, regime: usize| Component {
            weight,
            ..Component::normal(0.0, REGIME_VARIANCES[regime].sqrt())
        };
        Mixture {
            components: vec![component(1.0 - second, 0), component(second, 1)],
        }
    }

    fn update(
        &self,
        theta: &[f64],
        state: &mut f64,
        inputs: PeriodInputs,
        y: &[f64],
    ) -> Evaluated<f64> {
        let predictive = self.predict(theta, state, inputs);
        let second = predictive.components[1];
        if y[0].is_nan() {
            *state = second.weight;
            return Ok(0.0);
        }
        let log_density = predictive.log_density(y[0]);
        *state = second.weight * (second.log_density(y[0]) - log_density).exp();
        Ok(log_density)
    }

    fn states(&self) -> Vec<State> {
        vec![
            State::new("second_regime", StateRole::Plain),
            State::new("variance", StateRole::Variance),
        ]
    }

    fn filtered_means(&self, _: &[f64], &second: &f64) -> Vec<f64> {
        vec![
            second,
            (1.0 - second) * REGIME_VARIANCES[0] + second * REGIME_VARIANCES[1],
        ]
    }

    fn backward_sampler(&self) -> Option<&dyn BackwardSampler<f64>> {
        Some(self)
    }
}

impl BackwardSampler<f64> for TwoRegimes {
    fn draw_path(&self, theta: &[f64], filtered: &[f64], rng: &mut Rng, path: &mut [f64]) {
        let mut later_regime = None;
        for (t, &second) in filtered.iter().enumerate().rev() {
            let mut weights = [1.0 - second, second];
            if let Some(later) = later_regime {
                weights[later] *= theta[0];
                weights[1 - later] *= 1.0 - theta[0];
            }
            let regime: usize = random::categorical(rng, &weights);
            path[t] = regime as f64;
            path[filtered.len() + t] = REGIME_VARIANCES[regime];
            later_regime = Some(regime);
        }
    }
}

/// The probability of staying in a regime, and the intercept.
const REGIME_THETA: [f64; 2] = [0.85, 0.5];
const REGIME_DATA: [f64; 6] = [0.3, 4.0, f64::NAN, -3.0, 0.9, 0.1];

/// Sums over every sequence of regimes. Returns the density of the first `periods` observations,
/// and the probability of the second regime in period `t` given them. The variance of period u is
/// multiplied by `factors[u]`.
fn enumerate_regimes(periods: usize, t: usize, factors: &[f64]) -> (f64, f64) {
    let [stay, intercept] = REGIME_THETA;
    let mut total = 0.0;
    let mut in_second = 0.0;
    // Bit u of `sequence` is the regime of period u.
    for sequence in 0..1usize << periods {
        let regime = |u: usize| sequence >> u & 1;
        let mut density = 0.5;
        for u in 0..periods {
            if u > 0 {
                density *= if regime(u) == regime(u - 1) {
                    stay
                } else {
                    1.0 - stay
                };
            }
            if !REGIME_DATA[u].is_nan() {
                density *= normal_density(
                    REGIME_DATA[u],
                    intercept,
                    factors[u] * REGIME_VARIANCES[regime(u)],
                );
            }
        }
        total += density;
        in_second += density * regime(t) as f64;
    }
    (total, in_second / total)
}

#[test]
fn a_filter_behind_the_mean_equation_matches_the_enumeration_of_its_states() {
    let regressor = [0.0, 1.0, 0.0, 1.0, 0.0, 0.0];
    let factors = regressor.map(|x| if x == 1.0 { 2.0 } else { 1.0 });
    let mut data = Dataset::from_series("test", vec![Series::new("y", REGIME_DATA.to_vec())]);
    data.variance_x.push(Series::new("x", regressor.to_vec()));
    let model = TWO_REGIMES.build_for_test(&data, json!({}));
    let exact = exact(&*model);
    // The last parameter is the regressor's coefficient in the log variance, which gives `factors`.
    let theta = [REGIME_THETA[0], REGIME_THETA[1], 2f64.ln()];
    let periods = REGIME_DATA.len();
    let rng = &mut random::seeded(1);

    let log_likelihood = enumerate_regimes(periods, 0, &factors).0.ln();
    assert_close(
        exact.log_likelihood(&theta).unwrap(),
        log_likelihood,
        1e-12,
        "likelihood",
    );
    let output = exact.run_filter(&theta, rng).unwrap();
    assert_close(
        output.log_predictives().sum(),
        log_likelihood,
        1e-12,
        "sum of the terms",
    );

    let smoother = exact.smoother().unwrap();
    // A path holds every period of `second_regime`, and then every period of `variance`.
    let mut smoothed = vec![0.0; PATHS * 2 * periods];
    let sampler = smoother.path_sampler(&theta).unwrap();
    for path in smoothed.chunks_mut(2 * periods) {
        sampler(rng, path);
    }
    let mut filtered = smoothed.clone();
    smoother
        .draw_filtered(&theta, &vec![0.5; PATHS], rng, &mut filtered)
        .unwrap();
    for t in 0..periods {
        // The regressor scales the variance, and leaves the other state alone. With the regime
        // variances 1 and 9, the mean variance is 1 + 8 P(second regime).
        let means = |second: f64| [second, factors[t] * (1.0 + 8.0 * second)];
        let filtered_means = means(enumerate_regimes(t + 1, t, &factors).1);
        let smoothed_means = means(enumerate_regimes(periods, t, &factors).1);
        for state in 0..2 {
            let index = state * periods + t;
            let draws = |paths: &[f64]| -> Vec<f64> {
                paths.chunks(2 * periods).map(|path| path[index]).collect()
            };
            assert_close(
                output.filtered_means[index],
                filtered_means[state],
                1e-12,
                "filtered mean",
            );
            assert_mean(draws(&filtered), filtered_means[state], "filtered draws");
            assert_mean(draws(&smoothed), smoothed_means[state], "smoothed draws");
        }
    }
}

#[test]
fn a_filter_behind_the_mean_equation_forecasts_and_simulates_its_own_distribution() {
    let data = Dataset::from_series("test", vec![Series::new("y", REGIME_DATA.to_vec())]);
    let model = TWO_REGIMES.build_for_test(&data, json!({}));
    let [stay, intercept] = REGIME_THETA;
    let future = future(3, Vec::new());
    let predictive = model
        .predictive_distribution(&REGIME_THETA, &[], &future)
        .unwrap();
    let density = |second: f64, y: f64| {
        (1.0 - second) * normal_density(y, intercept, 1.0)
            + second * normal_density(y, intercept, 9.0)
    };
    // These are the probabilities of the second regime one and three periods after the data.
    let first = next_probability(stay, enumerate_regimes(6, 5, &[1.0; 6]).1);
    let third = next_probability(stay, next_probability(stay, first));
    assert_close(
        predictive.marginals[0][0].density(2.0),
        density(first, 2.0),
        1e-12,
        "one step",
    );

    let rng = &mut random::seeded(2);
    let mut squares = Vec::new();
    let mut densities = Vec::new();
    for _ in 0..PATHS {
        let mut path = [0.0; 3];
        let mut targets = [DensityTarget::new(2, vec![2.0])];
        (predictive.path_sampler)(rng, &mut path, &mut targets);
        squares.push((path[2] - intercept).powi(2));
        densities.push(targets[0].log_densities[0].exp());
    }
    assert_mean(squares, 1.0 + 8.0 * third, "three-step variance");
    assert_mean(densities, density(third, 2.0), "three-step density");

    // Each simulated residual must have the variance that the simulation reports for it. Entry
    // 6 + 2 of the states is the variance of period 2, after the six values of `second_regime`.
    let standardised_square = |_| {
        let simulated = model.simulate(&REGIME_THETA, rng).unwrap();
        (simulated.y[0][2] - intercept).powi(2) / simulated.states[6 + 2]
    };
    assert_mean((0..PATHS).map(standardised_square), 1.0, "simulated states");
}

static NORMAL_RESIDUALS: Kind = kind_with_mean::<NormalResidualOptions>("normal-residuals", "", "");

options! {
    /// Independent normal residuals, whose variance is that of the least-squares residuals.
    struct NormalResidualOptions {}
}

/// A filter that offers a backward sampler although it has no latent states.
struct NormalResiduals {
    variance: f64,
}

impl ProcessOptions for NormalResidualOptions {
    type Process = FilterProcess<NormalResiduals>;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        scale: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self::Process> {
        Ok(FilterProcess::new(NormalResiduals {
            variance: scale()?.variance,
        }))
    }
}

impl Filter for NormalResiduals {
    type State = ();
    type Predictive = Mixture;

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }

    fn start(&self, _: &[f64]) -> Evaluated<()> {
        Ok(())
    }

    fn predict(&self, _: &[f64], (): &(), _: PeriodInputs) -> Mixture {
        Mixture::from(Component::normal(0.0, self.variance.sqrt()))
    }

    fn update(
        &self,
        theta: &[f64],
        (): &mut (),
        inputs: PeriodInputs,
        y: &[f64],
    ) -> Evaluated<f64> {
        Ok(self.predict(theta, &(), inputs).log_density(y[0]))
    }

    fn filter_dimension(&self) -> usize {
        7
    }

    fn backward_sampler(&self) -> Option<&dyn BackwardSampler<()>> {
        Some(self)
    }
}

impl BackwardSampler<()> for NormalResiduals {
    fn draw_path(&self, _: &[f64], _: &[()], _: &mut Rng, _: &mut [f64]) {}
}

#[test]
fn in_a_backtest_a_process_gets_the_scale_of_the_training_sample() {
    let dataset = |y: &[f64]| Dataset::from_series("test", vec![Series::new("y", y.to_vec())]);
    // The first half has a mean square of 1 and the second of 49, so the whole has one of 25.
    let y = [[1.0, -1.0].repeat(10), [7.0, -7.0].repeat(10)].concat();
    let mut data = dataset(&y);
    for (training_sample, variance) in [(None, 25.0), (Some(dataset(&y[..20])), 1.0)] {
        data.training_sample = training_sample.map(Arc::new);
        let model = NORMAL_RESIDUALS.build_for_test(&data, json!({"intercept": false}));
        let expected: f64 = y
            .iter()
            .map(|&y| normal_density(y, 0.0, variance).ln())
            .sum();
        let log_likelihood = exact(&*model).log_likelihood(&[]).unwrap();
        assert_close(log_likelihood, expected, 1e-9, "likelihood");
    }
}

#[test]
fn both_adapters_report_the_dimension_of_a_filter_and_offer_no_smoother_without_states() {
    let data = Dataset::from_series("test", vec![Series::new("y", [1.0, -1.0].repeat(10))]);
    let behind_the_mean = NORMAL_RESIDUALS.build_for_test(&data, json!({}));
    let alone = FilterModel::new(NormalResiduals { variance: 1.0 }, &data);
    for model in [&*behind_the_mean, &alone] {
        assert_eq!(model.filter_dimension(), 7);
        assert!(exact(model).smoother().is_none());
    }
}

static TWO_SERIES: Kind = Kind {
    capabilities: Capabilities {
        multivariate: true,
        ..Capabilities::REGRESSION
    },
    ..Kind::new::<TwoSeries>("two-series", "", "")
};

options! {
    /// Two series with unit variances and the correlation `CORRELATION`. The mean of the first is
    /// `slope` times the regressor. That of the second is half the first one's previous shock.
    struct TwoSeries {}
}

const CORRELATION: f64 = 0.6;

impl Specification for TwoSeries {
    fn build(&self, data: &Dataset, _: BuildPurpose) -> SetupResult<BuiltModel> {
        Ok(BuiltModel::new(FilterModel::new(Self {}, data), self))
    }
}

/// A bivariate normal distribution with unit variances and the correlation `CORRELATION`.
struct BivariateNormal {
    means: [f64; 2],
}

impl JointDistribution for BivariateNormal {
    fn conditional(&self, series: usize, given: &[f64]) -> BoxedDistribution {
        let component = match given {
            &[first] if series == 1 && !first.is_nan() => Component::normal(
                self.means[1] + CORRELATION * (first - self.means[0]),
                (1.0 - CORRELATION * CORRELATION).sqrt(),
            ),
            _ => Component::normal(self.means[series], 1.0),
        };
        Box::new(Mixture::from(component))
    }
}

impl Filter for TwoSeries {
    /// The previous shock of the first series, or zero if it is missing.
    type State = f64;
    type Predictive = BivariateNormal;

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::real(
            "coef[x]",
            Prior::normal(0.0, 1.0),
            0.0,
            1.0,
        )]
    }

    fn start(&self, _: &[f64]) -> Evaluated<f64> {
        Ok(0.0)
    }

    fn predict(&self, theta: &[f64], shock: &f64, inputs: PeriodInputs) -> BivariateNormal {
        let [slope] = leading_values(theta);
        BivariateNormal {
            means: [slope * inputs.x[0], 0.5 * shock],
        }
    }

    fn update(
        &self,
        theta: &[f64],
        shock: &mut f64,
        inputs: PeriodInputs,
        y: &[f64],
    ) -> Evaluated<f64> {
        let predictive = self.predict(theta, shock, inputs);
        *shock = if y[0].is_nan() {
            0.0
        } else {
            y[0] - predictive.means[0]
        };
        let present = (0..2).filter(|&series| !y[series].is_nan());
        Ok(present
            .map(|series| {
                predictive
                    .conditional(series, &y[..series])
                    .log_density(y[series])
            })
            .sum())
    }
}

/// Returns data for `TwoSeries`, in which period 30 lacks one series and period 31 lacks both.
fn two_series_data() -> Dataset {
    let rng = &mut random::seeded(4);
    let mut series = |name| Series::new(name, random::normals(rng, 36));
    let mut data = Dataset::from_series("test", vec![series("a"), series("b")]);
    data.x.push(series("x"));
    data.y[1].values[30..32].fill(f64::NAN);
    data.y[0].values[31] = f64::NAN;
    data
}

#[test]
fn a_filter_of_two_series_forecasts_their_joint_distribution() {
    let data = two_series_data();
    let model = TWO_SERIES.build_for_test(&data, json!({}));
    let theta = [0.7];
    let output = exact(&*model)
        .run_filter(&theta, &mut random::seeded(0))
        .unwrap();
    assert_close(
        output.log_predictives().sum(),
        exact(&*model).log_likelihood(&theta).unwrap(),
        1e-10,
        "sum of the terms",
    );
    assert_eq!(model.observed()[30..32], [true, false]);

    // Two steps ahead, the first series has the mean 0.7 × 2 = 1.4. The second has the mean zero
    // and the variance 1 + 0.5² = 1.25, and the covariance is unchanged.
    let future = future(2, vec![vec![0.0, 2.0]]);
    let predictive = model.predictive_distribution(&theta, &[], &future).unwrap();
    let [a, b] = [1.0, -0.5];
    let joint = normal_density(a, 1.4, 1.0)
        * normal_density(b, CORRELATION * (a - 1.4), 1.25 - CORRELATION * CORRELATION);
    let rng = &mut random::seeded(5);
    let mut products = Vec::new();
    let mut marginal_densities = Vec::new();
    let mut joint_densities = Vec::new();
    for _ in 0..PATHS {
        // The path holds both series at horizon 1, and then both at horizon 2.
        let mut path = [0.0; 4];
        let mut targets = [DensityTarget::new(1, vec![a, b])];
        (predictive.path_sampler)(rng, &mut path, &mut targets);
        products.push((path[2] - 1.4) * path[3]);
        marginal_densities.push(targets[0].log_densities[1].exp());
        joint_densities.push(targets[0].joint_log_density.exp());
    }
    assert_mean(products, CORRELATION, "covariance");
    assert_mean(
        marginal_densities,
        normal_density(b, 0.0, 1.25),
        "marginal density",
    );
    assert_mean(joint_densities, joint, "joint density");
}

#[test]
fn the_backtest_of_a_filter_scores_the_ratio_of_its_marginal_likelihoods() {
    const START: usize = 28;
    let data = two_series_data();
    // The marginal likelihood of the first periods comes from quadrature over the one parameter.
    // Its prior is standard normal, and the constant factors cancel in a ratio.
    let log_marginal_likelihood = |periods: usize| {
        let model = TWO_SERIES.build_for_test(&data.select(0..periods), json!({}));
        let log_joint = |node: i32| {
            let slope = f64::from(node) / 100.0;
            exact(&*model).log_likelihood(&[slope]).unwrap() - slope * slope / 2.0
        };
        stats::log_sum_exp(&(-300..=300).map(log_joint).collect::<Vec<_>>())
    };
    let build = |data| problem(&TWO_SERIES, data, BuildPurpose::Fit);
    let mut full_data = data.clone();
    full_data.training_sample = Some(Arc::new(data.select(0..START)));
    let model = BacktestModel {
        initial_problem: build(data.select(0..START)).unwrap(),
        full_problem: build(full_data).unwrap(),
        builder: Box::new(build),
        is_rounded: false,
        is_baseline: false,
        zero_exposure_periods: Default::default(),
    };
    let plan = BacktestPlan {
        start: START,
        periods: data.len(),
        horizons: vec![1, 2],
        risk_levels: vec![0.05],
        window: None,
        level: 0.9,
        sampling: SAMPLING,
        max_weighted_draws: 1_000,
        simulations: 1_000,
        recalibration: None,
        is_pooled: false,
    };
    let records = backtest(&[model], &plan, None, &NullObserver).unwrap();
    for (origin, score) in (START..).zip(records[0].joint_log_scores(1)) {
        // The origin is the index of the period that is forecast, and period 31 has no value.
        if origin == 31 {
            assert!(score.is_nan());
            continue;
        }
        // Over the posterior, a period's log density has an s.d. below 0.7. With at least 500
        // effective draws, this tolerance is above four Monte Carlo errors.
        let expected = log_marginal_likelihood(origin + 1) - log_marginal_likelihood(origin);
        assert_close(score, expected, 4.0 * 0.7 / 500f64.sqrt(), "log score");
    }
}

static BERNOULLI_CHAIN: Kind = Kind::new::<BernoulliChain>("bernoulli-chain", "", "");

options! {
    /// Counts of zero or one, each of which repeats the one before with the probability `stay`.
    struct BernoulliChain {}
}

impl Specification for BernoulliChain {
    fn build(&self, data: &Dataset, _: BuildPurpose) -> SetupResult<BuiltModel> {
        Ok(BuiltModel::new(FilterModel::new(Self {}, data), self))
    }
}

/// The distribution that is one with this probability, and otherwise zero.
#[derive(Clone)]
struct Bernoulli(f64);

impl Distribution for Bernoulli {
    fn cdf(&self, y: f64) -> f64 {
        f64::from(y >= 0.0) * (1.0 - self.0) + f64::from(y >= 1.0) * self.0
    }

    fn log_density(&self, y: f64) -> f64 {
        (self.cdf(y) - self.cdf(y - 1.0)).ln()
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        (1.0 - self.0) * bound.max(0.0) + self.0 * (bound - 1.0).max(0.0)
    }

    fn mean(&self) -> f64 {
        self.0
    }

    fn variance(&self) -> f64 {
        self.0 * (1.0 - self.0)
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.0,
            width: 0.5,
        }
    }

    fn is_count(&self) -> bool {
        true
    }
}

impl Filter for BernoulliChain {
    /// The probability that the latest count is one.
    type State = f64;
    type Predictive = Bernoulli;

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::new(
            "stay",
            Range::UNIT_INTERVAL,
            Prior::beta(4.0, 2.0),
            &[0.6],
        )]
    }

    fn start(&self, _: &[f64]) -> Evaluated<f64> {
        Ok(0.5)
    }

    fn predict(&self, theta: &[f64], state: &f64, _: PeriodInputs) -> Bernoulli {
        Bernoulli(next_probability(theta[0], *state))
    }

    fn update(
        &self,
        theta: &[f64],
        state: &mut f64,
        inputs: PeriodInputs,
        y: &[f64],
    ) -> Evaluated<f64> {
        let predictive = self.predict(theta, state, inputs);
        if y[0].is_nan() {
            *state = predictive.0;
            return Ok(0.0);
        }
        *state = y[0];
        Ok(predictive.log_density(y[0]))
    }

    fn is_count(&self) -> bool {
        true
    }
}

fn blank_series(periods: usize) -> Dataset {
    Dataset::from_series("test", vec![Series::new("y", vec![f64::NAN; periods])])
}

#[test]
fn the_pits_of_counts_that_a_filter_simulates_are_uniform() {
    let rng = &mut random::seeded(6);
    let mut data = blank_series(PATHS);
    let simulated = BERNOULLI_CHAIN
        .build_for_test(&data, json!({}))
        .simulate(&[0.8], rng)
        .unwrap();
    let repeats = simulated.y[0]
        .windows(2)
        .map(|pair| f64::from(pair[0] == pair[1]));
    assert_mean(repeats, 0.8, "frequency of repeats");
    data.y[0].values.clone_from(&simulated.y[0]);
    let model = BERNOULLI_CHAIN.build_for_test(&data, json!({}));
    let residuals = exact(&*model).run_filter(&[0.8], rng).unwrap().residuals;
    // A uniform variable U has E[U^power] = 1 / (power + 1).
    for power in [1, 2] {
        let moments = residuals.iter().map(|residual| residual.pit.powi(power));
        assert_mean(moments, 1.0 / f64::from(power + 1), "moment of the PIT");
    }
}

/// Simulation-based calibration: over data sets that are simulated from the prior, the rank of the
/// true `stay` among its posterior draws is uniform.
#[test]
fn a_filter_without_states_is_calibrated() {
    let study = CalibrationStudy {
        template: &problem(&BERNOULLI_CHAIN, blank_series(30), BuildPurpose::Simulate).unwrap(),
        rebuild: &|data| problem(&BERNOULLI_CHAIN, data, BuildPurpose::Fit),
        plan: SAMPLING,
    };
    assert_eq!(study.quantity_names(), ["stay", "log-likelihood"]);
    let rank = |set| {
        study
            .run_replication(set, &NullObserver)
            .unwrap()
            .unwrap()
            .ranks[0]
    };
    let ranks: Vec<usize> = (0..100).map(rank).collect();
    assert!(crate::inference::calibration::uniformity_p_value(&ranks) > 1e-3);
}

#[test]
fn regressors_are_an_error_for_a_kind_that_takes_none() {
    let mut data = blank_series(30);
    data.x.push(Series::new("rain", vec![1.0; 30]));
    let error = problem(&BERNOULLI_CHAIN, data, BuildPurpose::Simulate)
        .err()
        .unwrap();
    assert!(
        error
            .to_string()
            .contains("takes no regressors, but `rain` is given as one")
    );
}

#[test]
fn draws_from_a_mixture_of_skewed_components_follow_its_distribution_function() {
    let mixture = Mixture {
        components: vec![
            Component {
                weight: 0.3,
                skew: 0.5,
                ..Component::student(1.0, 2.0, 4.0)
            },
            Component {
                weight: 0.7,
                ..Component::normal(-1.0, 0.5)
            },
        ],
    };
    let rng = &mut random::seeded(7);
    let draws: Vec<f64> = (0..PATHS).map(|_| mixture.draw(rng)).collect();
    for bound in [-2.0, -1.0, 0.5, 1.0, 4.0] {
        assert_mean(
            draws.iter().map(|&y| f64::from(y <= bound)),
            mixture.cdf(bound),
            "frequency",
        );
    }
}
