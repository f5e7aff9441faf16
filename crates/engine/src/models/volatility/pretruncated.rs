//! Two fast versions of the grid filter for stochastic volatility models: the likelihood of a SIMD
//! batch of parameter points, and smoothers for drawing many variance paths.
//!
//! The full filter drops the far tails of the state's distribution, estimates the error of doing so
//! as it goes, and repeats periods if that is too large. These versions skip the estimate. They are
//! pre-truncated: they use thresholds, period by period, that the full filter found sufficient at
//! nearby parameter points. A `TruncationPlan` holds those thresholds and the refinement, which is
//! the factor by which the grid's default node spacing is divided.
//!
//! The nodes are the points of the grid's quadrature rule. At a threshold d, the filter may drop
//! probabilities below exp(−d).

use rayon::prelude::*;

use super::batch_predictives;
use super::latent::{self, FilteredVolatility, GridBatching, GridSmoothing, LatentVolatility};
use super::process::{BatchProcess, ParamsAndResiduals, ProcessPathSamplerFactory};
use crate::filter::grid::{HistoryMode, StoragePool, TruncationThresholds};
use crate::filter::simd_batch::SimdBatch;
use crate::models::mean::BatchResiduals;
use crate::models::{PilotDraws, TruncationPlan};
use crate::numeric::precision::{self, Precision};

/// A SIMD batch may drop a node or a transition whose smoothed probability is below this number
/// divided by the number of periods. It drops far less in practice, since the range of nodes that
/// it keeps covers all lanes and whole groups of nodes.
const BATCH_NEGLIGIBLE_PROBABILITY: f64 = 2e-4;
/// The nodes of a SIMD batch are spaced for this many times the quadrature error of the full
/// filter.
const BATCH_QUADRATURE_ERROR_RATIO: f64 = 1e3;
/// A pre-truncated smoother may drop a node or a transition whose smoothed probability is below
/// this number divided by the number of periods.
const SMOOTHER_NEGLIGIBLE_PROBABILITY: f64 = 1e-6;
/// The largest difference in log-likelihood that is accepted between a pre-truncated smoother's
/// forward pass and the full filter.
const SMOOTHER_LOG_LIKELIHOOD_TOLERANCE: f64 = 1e-6;
/// The largest such difference at an extreme draw for which the thresholds are not extended. It is
/// lower, so that the draws between the extremes pass with room to spare.
const EXTREME_DRAW_TOLERANCE: f64 = 4e-7;
/// The truncation threshold of every period in the rough plan. It loses about 0.1 of the
/// log-likelihood of twenty years of daily returns, mostly at their crashes.
const ROUGH_THRESHOLD: u16 = 16;
/// The refinement of the rough plan, at which the quadrature error of a period is about 1e-5.
const ROUGH_REFINEMENT: f64 = 0.8;
/// A shorter series is truncated as if it had this many periods, since it is quick to filter
/// anyway.
const MIN_PERIODS: usize = 200;
/// The number of periods of filter history, about 20 MB, that passes running in parallel may hold
/// between them.
const MAX_STORED_PERIODS: usize = 20_000;

/// One level of accuracy for a SIMD batch. The sampler starts at the loosest, and moves to the next
/// when the batch disagrees with the full filter.
struct ToleranceLevel {
    /// The factor by which the node spacing is divided, relative to the first level.
    refinement: f64,
    /// The amount that is added to every truncation threshold (minus a log probability) on moving
    /// to this level.
    threshold_increase: u16,
    double_precision: bool,
}

/// The levels of accuracy, loosest first. Each costs about 1.5 times as much as the one before, or
/// twice as much where it changes to double precision. Beyond the last level the full filter is as
/// quick.
const TOLERANCE_LEVELS: [ToleranceLevel; 5] = [
    ToleranceLevel {
        refinement: 1.0,
        threshold_increase: 0,
        double_precision: false,
    },
    ToleranceLevel {
        refinement: 1.12,
        threshold_increase: 3,
        double_precision: false,
    },
    ToleranceLevel {
        refinement: 1.3,
        threshold_increase: 4,
        double_precision: false,
    },
    ToleranceLevel {
        refinement: 1.3,
        threshold_increase: 0,
        double_precision: true,
    },
    ToleranceLevel {
        refinement: 1.7,
        threshold_increase: 12,
        double_precision: true,
    },
];

/// The levels of accuracy where rounding is the likeliest cause of an error, so that double
/// precision is tried before a finer grid. That is so for a very long series, and under a leverage
/// scaling, which after a crash needs matrix entries below the range of single precision.
const DOUBLE_PRECISION_LEVELS: [ToleranceLevel; 5] = [
    ToleranceLevel {
        refinement: 1.0,
        threshold_increase: 0,
        double_precision: false,
    },
    ToleranceLevel {
        refinement: 1.0,
        threshold_increase: 1,
        double_precision: true,
    },
    ToleranceLevel {
        refinement: 1.12,
        threshold_increase: 2,
        double_precision: true,
    },
    ToleranceLevel {
        refinement: 1.3,
        threshold_increase: 4,
        double_precision: true,
    },
    ToleranceLevel {
        refinement: 1.7,
        threshold_increase: 12,
        double_precision: true,
    },
];
/// The number of periods from which single precision usually errs by more than the sampler allows.
const VERY_LONG_SERIES: usize = 30_000;

/// Runs the full filter at one `point`, and returns the truncation thresholds and the refinement
/// that suffice there. The thresholds keep every node and transition whose smoothed probability
/// exceeds `negligible_probability` divided by the number of periods. The plan is empty if the
/// filter fails.
fn plan_truncation<L: LatentVolatility>(
    variant: L::Variant,
    point: &ParamsAndResiduals,
    negligible_probability: f64,
) -> TruncationPlan {
    let Ok(filtered) =
        FilteredVolatility::<L>::new(variant, point.params, &point.e, 1.0, HistoryMode::Filtered)
    else {
        return TruncationPlan::default();
    };
    let periods = point.e.len().max(MIN_PERIODS) as f64;
    TruncationPlan {
        thresholds: filtered
            .history
            .truncation_thresholds(negligible_probability / periods),
        refinement: filtered.refinement,
        tolerance_level: 0,
    }
}

/// Returns the absolute difference in log-likelihood between the filter that `plan` truncates and
/// the full filter. It is infinite if the full filter fails, and `None` if the other does.
fn smoother_error<L: GridSmoothing>(
    variant: L::Variant,
    point: &ParamsAndResiduals,
    plan: &TruncationPlan,
) -> Option<f64> {
    let ParamsAndResiduals { params, e } = point;
    let log_likelihood = FilteredVolatility::<L>::pretruncated(
        variant,
        params,
        e,
        plan.refinement,
        &plan.thresholds,
        &StoragePool::default(),
    )?
    .log_likelihood;
    Some(
        match FilteredVolatility::<L>::new(
            variant,
            params,
            e,
            plan.refinement,
            HistoryMode::Nothing,
        ) {
            Ok(full) => (full.log_likelihood - log_likelihood).abs(),
            Err(_) => f64::INFINITY,
        },
    )
}

/// Returns a factory of pre-truncated smoothers, whose thresholds suffice at all the extreme pilot
/// draws.
///
/// Returns `None` if no thresholds could be found, or if they do not reproduce the full filter's
/// log-likelihood at the validation draws.
pub fn smoother_factory<L: GridSmoothing>(
    variant: L::Variant,
    pilots: &PilotDraws<ParamsAndResiduals>,
) -> Option<ProcessPathSamplerFactory> {
    let points_per_chunk = (MAX_STORED_PERIODS / pilots.extreme.first()?.e.len()).max(1);
    // A point has no error if the factory would decline it, which leaves it to the full filter.
    let errors_at = |points: &[&ParamsAndResiduals], plan: &TruncationPlan| -> Vec<Option<f64>> {
        let mut errors = Vec::new();
        for chunk in points.chunks(points_per_chunk) {
            errors.par_extend(
                chunk
                    .par_iter()
                    .map(|point| smoother_error::<L>(variant, point, plan)),
            );
        }
        errors
    };
    let mut plan = TruncationPlan {
        refinement: L::SMOOTHER_REFINEMENT,
        ..TruncationPlan::default()
    };
    // Finding thresholds costs several times as much as checking them. So they are found only at
    // the first extreme draw, and then at the worst of those where they fall short.
    let mut uncovered: Vec<&ParamsAndResiduals> = pilots.extreme.iter().collect();
    while let Some(worst) = uncovered.pop() {
        plan.merge(&plan_truncation::<L>(
            variant,
            worst,
            SMOOTHER_NEGLIGIBLE_PROBABILITY,
        ));
        if plan.thresholds.is_empty() {
            continue;
        }
        let errors = errors_at(&uncovered, &plan).into_iter();
        let mut checked: Vec<_> = errors
            .map(|error| error.unwrap_or(f64::INFINITY))
            .zip(uncovered)
            .collect();
        checked.retain(|&(error, _)| error > EXTREME_DRAW_TOLERANCE);
        checked.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        uncovered = checked.into_iter().map(|(_, point)| point).collect();
    }
    if plan.thresholds.is_empty() {
        return None;
    }
    let validation: Vec<&ParamsAndResiduals> = pilots.validation.iter().collect();
    let errors = errors_at(&validation, &plan);
    if !errors
        .iter()
        .flatten()
        .all(|&error| error < SMOOTHER_LOG_LIKELIHOOD_TOLERANCE)
    {
        return None;
    }
    let pool = StoragePool::default();
    Some(Box::new(move |ParamsAndResiduals { params, e }| {
        Some(
            FilteredVolatility::<L>::pretruncated(
                variant,
                params,
                &e,
                plan.refinement,
                &plan.thresholds,
                &pool,
            )?
            .into_path_sampler(e),
        )
    }))
}

/// The likelihood of a stochastic volatility model `L` for a SIMD batch, with one parameter point
/// in each lane.
pub struct LatentBatchProcess<L: LatentVolatility> {
    /// The options that say which parameters the model has.
    pub variant: L::Variant,
}

impl<L: GridBatching> LatentBatchProcess<L> {
    /// Returns the levels of accuracy among which the plan's tolerance level chooses.
    fn levels(&self, plan: &TruncationPlan) -> &'static [ToleranceLevel] {
        if L::has_leverage_scaling(self.variant)
            || plan.thresholds.lower_tail.len() >= VERY_LONG_SERIES
        {
            &DOUBLE_PRECISION_LEVELS
        } else {
            &TOLERANCE_LEVELS
        }
    }

    /// Returns whether the plan's tolerance level asks for double precision, or its thresholds are
    /// beyond the range of single precision.
    fn needs_double_precision(&self, plan: &TruncationPlan) -> bool {
        self.levels(plan)[plan.tolerance_level].double_precision
            || !SimdBatch::<L, f32>::has_range_for(&plan.thresholds)
    }

    /// Filters the batch in the precision `P`. Returns the log-likelihood of each point, or `None`
    /// for a point that needs the full filter.
    fn filter_batch<P: Precision>(
        &self,
        batch_params: &[&[f64]],
        residuals: &BatchResiduals,
        plan: &TruncationPlan,
    ) -> Vec<Option<f64>> {
        if plan.thresholds.is_empty() || !SimdBatch::<L, P>::has_range_for(&plan.thresholds) {
            return vec![None; batch_params.len()];
        }
        let periods = residuals.observed.len();
        let error_exponent = latent::quadrature_error_exponent(periods);
        // The quadrature error of one period is about exp(−error_exponent × refinement²).
        let coarsening = (1.0 - BATCH_QUADRATURE_ERROR_RATIO.ln() / error_exponent).sqrt();
        let refinement =
            coarsening * plan.refinement * self.levels(plan)[plan.tolerance_level].refinement;
        let mut batch = SimdBatch::<L, P>::new(plan.thresholds.lower_tail.len());
        let mut log_constants = Vec::new();
        let mut e = Vec::new();
        for (lane, params) in batch_params.iter().enumerate() {
            residuals.write_lane(lane, &mut e);
            let Ok(grid) = L::new(self.variant, params, &e, refinement) else {
                log_constants.push(None);
                continue;
            };
            let coefficients = grid.emission_coefficients(&e);
            let anchor_node = grid.anchor_node(residuals.robust_variance);
            log_constants.push(Some(coefficients.log_constant));
            batch.push(
                grid,
                anchor_node,
                &coefficients.by_period,
                coefficients.leverage.as_ref(),
            );
        }
        // There is a total only for each point that was pushed, which is each that has a constant.
        let mut log_totals = batch
            .filter(residuals.observed, &plan.thresholds)
            .into_iter();
        let log_likelihood = |log_constant: Option<f64>| {
            let sum = log_constant? + log_totals.next()??;
            sum.is_finite().then_some(sum)
        };
        log_constants.into_iter().map(log_likelihood).collect()
    }
}

impl<L: GridBatching> BatchProcess for LatentBatchProcess<L> {
    fn truncation_plan(&self, point: &ParamsAndResiduals) -> TruncationPlan {
        plan_truncation::<L>(self.variant, point, BATCH_NEGLIGIBLE_PROBABILITY)
    }

    fn rough_plan(&self, periods: usize) -> Option<TruncationPlan> {
        Some(TruncationPlan {
            // A model may append a period to sum out its last state, and one more harms no other.
            thresholds: TruncationThresholds::constant(periods + 1, ROUGH_THRESHOLD),
            refinement: ROUGH_REFINEMENT,
            tolerance_level: 0,
        })
    }

    fn allows_surrogate(&self) -> bool {
        true
    }

    fn tighten(&self, plan: &TruncationPlan) -> Option<TruncationPlan> {
        let mut tighter = plan.clone();
        tighter.tolerance_level += 1;
        tighter.thresholds.raise_by(
            self.levels(plan)
                .get(tighter.tolerance_level)?
                .threshold_increase,
        );
        Some(tighter)
    }

    fn max_batch_size(&self, plan: &TruncationPlan) -> usize {
        if self.needs_double_precision(plan) {
            precision::width::<f64>()
        } else {
            precision::width::<f32>()
        }
    }

    fn batch_sort_key(&self, params: &[f64]) -> f64 {
        L::batch_sort_key(self.variant, params)
    }

    fn log_likelihoods(
        &self,
        batch_params: &[&[f64]],
        residuals: &BatchResiduals,
        plan: &TruncationPlan,
    ) -> Vec<Option<f64>> {
        if self.needs_double_precision(plan) {
            self.filter_batch::<f64>(batch_params, residuals, plan)
        } else {
            self.filter_batch::<f32>(batch_params, residuals, plan)
        }
    }

    fn log_predictives(&self, points: &[ParamsAndResiduals], first_period: usize) -> Vec<Vec<f64>> {
        batch_predictives::log_predictives::<L>(self.variant, points, first_period)
    }
}
