//! Gauss quadrature rules for the uniform, the normal and the chi distribution.
//!
//! A rule is a list of points with weights that sum to one, and approximates E f(X) by Σ weight ×
//! f(value). A Gauss rule of n points is exact for polynomials of degree below 2n, so a smooth
//! function needs very few points. The rule for a chi variable χ has no closed form, and is
//! computed from a much finer trapezoid rule.

use std::sync::OnceLock;

use nalgebra::DMatrix;
use tractable_core::stats;

/// How far below its peak the log density is followed by the trapezoid rule from which a chi rule
/// is computed.
const LOG_DENSITY_RANGE: f64 = 40.0;
/// The step of the trapezoid rule in ln χ, as a fraction of a standard deviation.
const STEP_IN_SD: f64 = 0.7;
/// The largest step of the trapezoid rule in ln χ that the growth of the density off the real axis
/// allows.
const MAX_STEP: f64 = 0.12;

/// One point of a quadrature rule, with its weight.
#[derive(Clone, Copy)]
pub struct QuadraturePoint {
    pub value: f64,
    pub weight: f64,
}

impl QuadraturePoint {
    /// The single point of the rule for a variable that always equals one.
    pub const POINT_MASS_AT_ONE: Self = Self {
        value: 1.0,
        weight: 1.0,
    };
}

/// A cache of Gauss rules of different sizes for one chi variable. Each is computed when it is
/// first needed.
pub struct ChiRules {
    /// The degrees of freedom of the chi variable.
    df: f64,
    /// The rules, indexed by their number of points.
    rules: OnceLock<Vec<OnceLock<Vec<QuadraturePoint>>>>,
}

impl ChiRules {
    /// The largest number of points in a rule. More would slow the drawing of paths for a
    /// negligible gain in accuracy.
    const MAX_POINTS: usize = 96;

    /// Creates an empty cache. If `df` is infinite, the variable is taken to equal one.
    pub fn new(df: f64) -> Self {
        Self {
            df,
            rules: OnceLock::new(),
        }
    }

    /// Returns a rule that gives the density of Z + `multiple` × χ, for a standard normal Z, to
    /// about 1e-5 out to three standard deviations. The size of the rule is capped at `MAX_POINTS`.
    #[inline(always)]
    pub fn rule_for_multiple(&self, multiple: f64) -> &[QuadraturePoint] {
        if self.df.is_infinite() {
            return &[QuadraturePoint::POINT_MASS_AT_ONE];
        }
        // This formula is fitted to the number of points n that makes the Gauss remainder, n! (2.1
        // multiple)^(2n) / (2n)!, small enough.
        let needed = 2.5 + 6.0 * multiple.abs() + 2.0 * multiple * multiple;
        let count = (needed as usize).clamp(1, Self::MAX_POINTS);
        let rules = self
            .rules
            .get_or_init(|| vec![OnceLock::new(); Self::MAX_POINTS + 1]);
        rules[count].get_or_init(|| chi_rule(self.df, count))
    }
}

/// Returns the Gauss-Legendre rule with `count` points on the interval (0, 1).
pub fn legendre_rule(count: usize) -> Vec<QuadraturePoint> {
    // These are the recurrence coefficients of the Legendre polynomials, moved to (0, 1).
    let jacobi = DMatrix::from_fn(count, count, |i, j| {
        let degree = i.max(j) as f64;
        match i.abs_diff(j) {
            0 => 0.5,
            1 => degree / (2.0 * (4.0 * degree * degree - 1.0).sqrt()),
            _ => 0.0,
        }
    });
    gauss_rule(jacobi, 0.0)
}

/// Returns the Gauss-Hermite rule with `count` points for the standard normal distribution.
pub fn hermite_rule(count: usize) -> Vec<QuadraturePoint> {
    let jacobi = DMatrix::from_fn(count, count, |i, j| match i.abs_diff(j) {
        1 => (i.max(j) as f64).sqrt(),
        _ => 0.0,
    });
    gauss_rule(jacobi, 0.0)
}

/// Computes a Gauss rule from the Jacobi matrix, which holds the recurrence coefficients of the
/// orthonormal polynomials (Golub and Welsch 1969). The polynomials' variable is measured from
/// `centre`. The points are returned in increasing order.
fn gauss_rule(jacobi: DMatrix<f64>, centre: f64) -> Vec<QuadraturePoint> {
    let eigen = jacobi.symmetric_eigen();
    let point = |(i, value): (usize, &f64)| QuadraturePoint {
        value: centre + value,
        weight: eigen.eigenvectors[(0, i)].powi(2),
    };
    let mut rule: Vec<QuadraturePoint> = eigen.eigenvalues.iter().enumerate().map(point).collect();
    rule.sort_by(|a, b| a.value.total_cmp(&b.value));
    rule
}

/// Returns a trapezoid rule in ln χ that is accurate for the moments of χ up to the order
/// `moments`. Its values are χ − √df, and its weights are not normalised.
fn trapezoid_chi_rule(df: f64, moments: f64) -> Vec<QuadraturePoint> {
    // The variable is u = ln(χ / √df). Its log density is df (u − (exp(2u) − 1) / 2) relative to
    // its peak at zero, and its standard deviation is about 1 / √(2 df).
    let step = (STEP_IN_SD / (2.0 * (df + moments)).sqrt()).min(MAX_STEP);
    // The polynomials of the highest degree matter out to this distance from the peak, relative to
    // √df.
    let half_width =
        ((2.0 * LOG_DENSITY_RANGE).sqrt() + (2.0 * moments).sqrt()) / (2.0 * df).sqrt();
    let lowest = -(half_width + LOG_DENSITY_RANGE / df);
    let point = |i: i32| {
        let u = f64::from(i) * step;
        QuadraturePoint {
            value: df.sqrt() * u.exp_m1(),
            weight: (df * (u - (2.0 * u).exp_m1() / 2.0)).exp(),
        }
    };
    let highest = (2.0 * half_width).ln_1p();
    ((lowest / step) as i32..=(highest / step) as i32 + 1)
        .map(point)
        .collect()
}

/// Returns the Gauss rule with `count` points for a chi variable with `df` degrees of freedom. The
/// Jacobi matrix is computed by the Stieltjes procedure.
pub fn chi_rule(df: f64, count: usize) -> Vec<QuadraturePoint> {
    let trapezoid = trapezoid_chi_rule(df, 2.0 * count as f64);
    // The vectors hold two successive orthonormal polynomials at the trapezoid rule's points, times
    // the square roots of the weights.
    let mut current: Vec<f64> = trapezoid.iter().map(|point| point.weight.sqrt()).collect();
    let mut previous = vec![0.0; trapezoid.len()];
    let mut jacobi = DMatrix::zeros(count, count);
    for degree in 0..count {
        let norm = stats::dot(&current, &current).sqrt();
        for value in &mut current {
            *value /= norm;
        }
        let terms = current.iter().zip(&trapezoid);
        let mut next: Vec<f64> = terms.map(|(entry, point)| entry * point.value).collect();
        let centre = stats::dot(&next, &current);
        stats::add_scaled(&mut next, -centre, &current);
        stats::add_scaled(&mut next, -norm, &previous);
        jacobi[(degree, degree)] = centre;
        if degree > 0 {
            jacobi[(degree, degree - 1)] = norm;
            jacobi[(degree - 1, degree)] = norm;
        }
        previous = std::mem::replace(&mut current, next);
    }
    gauss_rule(jacobi, df.sqrt())
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::special::ln_gamma_ratio;

    #[test]
    fn a_chi_rule_of_n_points_matches_moments_below_order_2n() {
        for df in [3.001, 9.0, 60.0, 1e7] {
            for count in [1, 2, 5, 16] {
                let rule = chi_rule(df, count);
                for power in 0..2 * count as i32 {
                    // E (χ / √df)^p = Γ((df + p) / 2) / (Γ(df / 2) (df / 2)^(p / 2)).
                    let half = f64::from(power) / 2.0;
                    let expected = (ln_gamma_ratio(df / 2.0, half) - half * (df / 2.0).ln()).exp();
                    let term = |point: &QuadraturePoint| {
                        point.weight * (point.value / df.sqrt()).powi(power)
                    };
                    let found: f64 = rule.iter().map(term).sum();
                    assert_close(
                        found / expected,
                        1.0,
                        1e-9,
                        &format!("{df}, {count}, {power}"),
                    );
                }
            }
        }
    }
}
