//! The sampler's fast likelihood of the latent AR(1) model: the Laplace approximation, corrected by
//! Gauss-Hermite quadrature, for a SIMD batch of parameter vectors with one in each lane.
//!
//! # The formula
//!
//! Under the Laplace approximation (`batch_mode.rs`), the deviations d_t of the state from its mode
//! form a normal Markov chain. With the gradient, the curvature c_t and the divergence of
//! `posterior_mode.rs`, it is exactly true that
//!
//! ```text
//! likelihood = Laplace's approximation × E Π_t w_t(d_t)
//! w_t(d) = exp(gradient_t d + c_t d² / 2 − divergence_t(d))
//! ```
//!
//! Each w_t is smooth and close to one. Let z_t be d_t over its standard deviation, ρ_t its
//! correlation with z_{t+1}, and h_n the Hermite polynomials that are orthonormal under the
//! standard normal distribution. By Mehler's formula,
//!
//! ```text
//! E[h_n(z_t) | z_{t+1}] = ρ_t^n h_n(z_{t+1})
//! ```
//!
//! So the expectation is computed one period at a time. A function of z_t is held as its values at
//! the nodes of a Gauss-Hermite rule, where it is multiplied by w_t. It is then converted to its
//! Hermite coefficients, and coefficient n is multiplied by ρ_t^n. Unlike a grid, the rule does not
//! have to resolve the transition density, so about eight nodes are enough however small sigma is.
//!
//! # The error
//!
//! Ever larger rules are tried until two successive ones agree, and the larger is used. Its error
//! is usually less than a tenth of their difference. If none agree, as can happen when sigma is
//! large and most counts are zero, the lane gives no value.

use std::sync::LazyLock;

use pulp::{Simd, WithSimd};

use super::batch_mode::{BatchModeSearch, LaplacePeriod};
use super::family::{CountFamily, EXP_REMAINDER_COEFFICIENTS};
use super::{LatentAr, LatentArParameters};
use crate::numeric::batch_value::BatchValue;
use crate::numeric::quadrature;

/// The number of nodes of each rule, in the order in which they are tried.
const RULE_SIZES: [usize; 5] = [6, 8, 12, 16, 24];
/// The number of times that `exp_m1` halves its argument. The Taylor series is then exact to
/// rounding for arguments up to 1.6, and to 1e-9 up to 8, beyond which a node has little weight.
const HALVINGS: i32 = 4;
/// The largest distance of a node from the mode at which `exp_m1` still has five correct digits.
const MAX_DEVIATION: f64 = 24.0;
/// The number of periods after which the coefficients are divided by the first of them. It changes
/// by a factor near one in each period, so it cannot overflow in between.
const PERIODS_PER_RESCALING: usize = 64;

/// The positive half of a Gauss-Hermite rule, whose nodes are symmetric about zero.
struct HermiteRule {
    nodes: Vec<f64>,
    weights: Vec<f64>,
    /// The even polynomials h_0, h_2, … at each node, with one row for each node.
    even_polynomials: Vec<f64>,
    /// The odd polynomials h_1, h_3, … at each node, with one row for each node.
    odd_polynomials: Vec<f64>,
}

static RULES: LazyLock<[HermiteRule; 5]> = LazyLock::new(|| RULE_SIZES.map(HermiteRule::new));

impl HermiteRule {
    /// Builds the rule with an even number `size` of nodes.
    fn new(size: usize) -> Self {
        let mut rule = Self {
            nodes: Vec::new(),
            weights: Vec::new(),
            even_polynomials: Vec::new(),
            odd_polynomials: Vec::new(),
        };
        for point in &quadrature::hermite_rule(size)[size / 2..] {
            let z = point.value;
            let mut values = vec![1.0, z];
            for n in 2..size {
                let degree = n as f64;
                values.push(
                    (z * values[n - 1] - (degree - 1.0).sqrt() * values[n - 2]) / degree.sqrt(),
                );
            }
            rule.nodes.push(z);
            // This formula keeps the relative accuracy of the tiny weights of the outer nodes.
            rule.weights
                .push(1.0 / (size as f64 * values[size - 1].powi(2)));
            rule.even_polynomials.extend(values.iter().step_by(2));
            rule.odd_polynomials.extend(values[1..].iter().step_by(2));
        }
        rule
    }
}

/// Returns e^d − 1 with a small relative error, which a large count needs. The Taylor series gives
/// it for a fraction of d, and e^(2x) − 1 = (e^x − 1) (e^x + 1) doubles the argument.
#[inline(always)]
fn exp_m1<S: Simd>(d: BatchValue<S>) -> BatchValue<S> {
    let x = d * 0.5f64.powi(HALVINGS);
    let mut sum = d.constant(EXP_REMAINDER_COEFFICIENTS[0]);
    for &coefficient in &EXP_REMAINDER_COEFFICIENTS[1..] {
        sum = sum.mul_add(x, d.constant(coefficient));
    }
    let mut result = sum.mul_add(x * x, x);
    for _ in 0..HALVINGS {
        result = result * (result + 2.0);
    }
    result
}

/// Writes the factor w_t of a `period` at each of the standardised `nodes`.
///
/// Each loop applies one function to all the nodes, so that the processor can overlap them.
#[inline(always)]
fn write_factors<S: Simd>(
    period: &LaplacePeriod<S>,
    is_poisson: bool,
    nodes: &[f64],
    factors: &mut [BatchValue<S>],
) {
    // The divergence of a logistic family is written for its smaller probability, and so for the
    // deviation times `sign`. Its linear term is moved into `slope`.
    let scale = period.sign * period.sd;
    for (factor, &z) in factors.iter_mut().zip(nodes) {
        *factor = exp_m1(scale * z);
    }
    let mut slope = period.total;
    if !is_poisson {
        slope = slope * period.smaller_probability;
        for factor in factors.iter_mut() {
            *factor = (period.smaller_probability * *factor).ln_1p();
        }
    }
    let linear = slope.mul_add(scale, period.gradient * period.sd);
    let quadratic = period.curvature * scale * scale * 0.5;
    for (factor, &z) in factors.iter_mut().zip(nodes) {
        let z = scale.constant(z);
        *factor = factor
            .mul_add(-period.total, quadratic.mul_add(z, linear) * z)
            .exp();
    }
}

/// Returns ln E Π_t w_t(d_t) by a `rule` with `PAIRS` pairs of nodes. It is NaN in a lane for which
/// the rule fails.
#[inline(always)]
fn log_correction<S: Simd, const PAIRS: usize>(
    periods: &[LaplacePeriod<S>],
    is_poisson: bool,
    rule: &HermiteRule,
) -> BatchValue<S> {
    let zero = periods[0].sd.constant(0.0);
    let even_polynomials = &rule.even_polynomials.as_chunks::<PAIRS>().0[..PAIRS];
    let odd_polynomials = &rule.odd_polynomials.as_chunks::<PAIRS>().0[..PAIRS];
    let weights = &rule.weights[..PAIRS];
    let nodes: [[f64; 2]; PAIRS] = std::array::from_fn(|j| [rule.nodes[j], -rule.nodes[j]]);
    // These are the coefficients of the even and of the odd polynomials.
    let mut even = [zero; PAIRS];
    let mut odd = [zero; PAIRS];
    even[0] = zero.constant(1.0);
    let mut factors = [[zero; 2]; PAIRS];
    let mut log_scale = zero;
    let mut max_sd = zero;
    for block in periods.chunks(PERIODS_PER_RESCALING) {
        for period in block {
            max_sd = max_sd.max(period.sd);
            write_factors(
                period,
                is_poisson,
                nodes.as_flattened(),
                factors.as_flattened_mut(),
            );
            let mut next_even = [zero; PAIRS];
            let mut next_odd = [zero; PAIRS];
            for j in 0..PAIRS {
                let mut even_part = zero;
                let mut odd_part = zero;
                for n in 0..PAIRS {
                    even_part = even[n].mul_add(zero.constant(even_polynomials[j][n]), even_part);
                    odd_part = odd[n].mul_add(zero.constant(odd_polynomials[j][n]), odd_part);
                }
                let [factor_above, factor_below] = factors[j];
                let above = (even_part + odd_part) * (factor_above * weights[j]);
                let below = (even_part - odd_part) * (factor_below * weights[j]);
                for n in 0..PAIRS {
                    next_even[n] = (above + below)
                        .mul_add(zero.constant(even_polynomials[j][n]), next_even[n]);
                    next_odd[n] =
                        (above - below).mul_add(zero.constant(odd_polynomials[j][n]), next_odd[n]);
                }
            }
            let mut power = zero.constant(1.0);
            for n in 0..PAIRS {
                even[n] = next_even[n] * power;
                odd[n] = next_odd[n] * (power * period.correlation);
                power = power * (period.correlation * period.correlation);
            }
        }
        log_scale = log_scale + even[0].map(f64::ln);
        let inverse = even[0].recip();
        for coefficient in even.iter_mut().chain(&mut odd) {
            *coefficient = *coefficient * inverse;
        }
    }
    let sd_limit = zero.constant(MAX_DEVIATION / rule.nodes[PAIRS - 1]);
    max_sd.where_above(sd_limit, zero.constant(f64::NAN), log_scale)
}

/// The inputs for one batch. Dispatching it to an instruction set computes the log-likelihoods.
pub struct HermiteBatch<'a> {
    pub model: &'a LatentAr,
    /// The parameters of each lane.
    pub parameters: &'a [LatentArParameters<'a>],
    /// The largest difference in log-likelihood at which two rules agree.
    pub tolerance: f64,
}

impl WithSimd for HermiteBatch<'_> {
    /// The log-likelihood of each lane, or `None` if no two rules agreed.
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let laplace = BatchModeSearch::new(simd, self.model, self.parameters).run();
        let periods = &laplace.periods;
        let is_poisson = self.model.family == CountFamily::Poisson;
        let mut results = vec![None; self.parameters.len()];
        let mut previous = BatchValue::splat(simd, f64::NAN);
        for rule in RULES.iter() {
            let correction = match rule.nodes.len() {
                3 => log_correction::<S, 3>(periods, is_poisson, rule),
                4 => log_correction::<S, 4>(periods, is_poisson, rule),
                6 => log_correction::<S, 6>(periods, is_poisson, rule),
                8 => log_correction::<S, 8>(periods, is_poisson, rule),
                _ => log_correction::<S, 12>(periods, is_poisson, rule),
            };
            let current = laplace.log_likelihood + correction;
            for (lane, result) in results.iter_mut().enumerate() {
                if (current.lanes()[lane] - previous.lanes()[lane]).abs() < self.tolerance {
                    *result = Some(current.lanes()[lane]);
                }
            }
            if results.iter().all(Option::is_some) {
                break;
            }
            previous = current;
        }
        results
    }
}
