//! Seeded streams of random numbers, and draws from the distributions that the models share.
//!
//! Every unit of work derives its own stream from the run's seed, its purpose and its position
//! (such as a chain and a draw number). Results therefore do not depend on the number of threads,
//! and a checkpoint needs no generator state.

use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Gamma, Open01, Poisson, StandardNormal};

/// The pseudo-random number generator of every stream.
pub type Rng = rand_xoshiro::Xoshiro256PlusPlus;

/// What a random stream is used for. Each purpose's number is hashed into the seed of its streams,
/// so changing a number changes the results for every seed.
#[derive(Clone, Copy)]
pub enum StreamPurpose {
    /// The starting points of chains and of searches for a maximum.
    Start = 1,
    /// The steps of a Markov chain.
    Chain = 2,
    /// The draws from the proposal that estimate the marginal likelihood.
    Evidence = 3,
    /// The draws of state paths given all the data.
    Path = 4,
    /// The random numbers that one-step distributions and quantile residuals need.
    Residual = 5,
    /// The simulated paths of a forecast.
    Forecast = 6,
    /// The simulation of forecast intervals and regions.
    Interval = 7,
    /// The simulation of data from a model.
    Simulation = 8,
    /// The starting points that are drawn from the prior.
    PriorStart = 9,
    /// The check of whether the dynamics at a forecast's origin are explosive.
    Stability = 10,
    /// The seeds of a backtest's refits.
    Refit = 11,
    /// The forecasts of a backtest.
    Backtest = 12,
    /// The latent variables with which a backtest carries a draw through new periods.
    Extension = 16,
    /// The draws of filtered states.
    Filtered = 13,
    /// The random rotations that identify shocks by sign restrictions.
    Rotation = 14,
    /// The design points of a surrogate for the likelihood.
    Surrogate = 20,
    /// The draws of the last state behind the survival curves.
    Survival = 21,
    /// The randomised ranks of outcomes under the empirical distributions of baselines and of
    /// recalibrated forecasts, and the randomised PITs of a pool.
    Rank = 22,
    /// The bootstrap samples of past PITs behind the intervals of recalibrated risk measures.
    Bootstrap = 23,
}

/// The smallest gamma shape that is treated as positive. Draws with a smaller shape would all
/// underflow to zero.
const MIN_SHAPE: f64 = 1e-300;
/// The mean above which a Poisson count is drawn from its normal approximation, which is then exact
/// to the precision of a double.
const MAX_EXACT_POISSON_MEAN: f64 = 1e15;

/// Returns the stream for one unit of work. `position` is a list of indices that distinguishes it
/// from other units with the same `purpose`.
pub fn stream(seed: u64, purpose: StreamPurpose, position: &[usize]) -> Rng {
    // This hashes one more word into the state, so that nearby positions give unrelated seeds.
    let mix = |state: u64, word: u64| {
        let mixed = u128::from(state ^ word ^ 0x9e37_79b9_7f4a_7c15) * 0xd134_2543_de82_ef95;
        Rng::seed_from_u64((mixed >> 64) as u64 ^ mixed as u64).random::<u64>()
    };
    let start = mix(mix(0, seed), purpose as u64);
    Rng::seed_from_u64(
        position
            .iter()
            .fold(start, |state, &word| mix(state, word as u64)),
    )
}

/// Returns a generator with a fixed seed, for tests.
#[cfg(test)]
pub fn seeded(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

/// Draws from the uniform distribution on the open interval (0, 1).
pub fn uniform(rng: &mut Rng) -> f64 {
    rng.sample(Open01)
}

/// Draws from the standard normal distribution.
pub fn normal(rng: &mut Rng) -> f64 {
    rng.sample(StandardNormal)
}

/// Draws `count` independent standard normal values.
pub fn normals(rng: &mut Rng, count: usize) -> Vec<f64> {
    (0..count).map(|_| normal(rng)).collect()
}

/// Draws from the gamma distribution with this `shape` and rate one. A shape of zero gives zero.
pub fn gamma(rng: &mut Rng, shape: f64) -> f64 {
    if shape < MIN_SHAPE {
        return 0.0;
    }
    Gamma::new(shape, 1.0).map_or(f64::NAN, |distribution| distribution.sample(rng))
}

/// Draws from Beta(a, b), or returns one if b is zero. It works with the logarithms of two gamma
/// variables, so it is correct even for shapes so small that both would underflow.
pub fn beta(rng: &mut Rng, a: f64, b: f64) -> f64 {
    if b <= 0.0 {
        return 1.0;
    }
    // A Gamma(shape) variable is a Gamma(shape + 1) one times U^(1 / shape), for a uniform U.
    let mut draw_log_gamma =
        |shape: f64| gamma(rng, shape + 1.0).ln() + uniform(rng).ln() / shape.max(MIN_SHAPE);
    let log_gamma_a = draw_log_gamma(a);
    1.0 / (1.0 + (draw_log_gamma(b) - log_gamma_a).exp())
}

/// Draws a Poisson count with any `mean` from zero up.
pub fn poisson(rng: &mut Rng, mean: f64) -> f64 {
    if mean <= 0.0 {
        0.0
    } else if mean > MAX_EXACT_POISSON_MEAN {
        (mean + mean.sqrt() * normal(rng)).round()
    } else {
        Poisson::new(mean).map_or(f64::NAN, |distribution| distribution.sample(rng))
    }
}

/// Draws from Gamma(`shape` + Z, rate one), where Z is a Poisson count with this `mean`.
///
/// Twice that is a noncentral chi-squared variable. From one degree of freedom up, it is the square
/// of a normal variable plus a central chi-squared one, which is several times quicker to draw.
#[inline]
pub fn poisson_gamma(rng: &mut Rng, shape: f64, mean: f64) -> f64 {
    if shape < 0.5 {
        let count = poisson(rng, mean);
        return gamma(rng, shape + count);
    }
    0.5 * (normal(rng) + (2.0 * mean).sqrt()).powi(2) + gamma(rng, shape - 0.5)
}

/// Draws the variance factor df / χ²(df) that turns a normal variable into a Student t one. Returns
/// one if `df` is infinite.
pub fn student_mixing(rng: &mut Rng, df: f64) -> f64 {
    if df.is_finite() {
        df / 2.0 / gamma(rng, df / 2.0)
    } else {
        1.0
    }
}

/// Draws from Student's t distribution with scale one, or from the standard normal if `df` is
/// infinite.
pub fn student(rng: &mut Rng, df: f64) -> f64 {
    normal(rng) * student_mixing(rng, df).sqrt()
}

/// Draws an index with probability proportional to its entry in `weights`.
pub fn categorical(rng: &mut Rng, weights: &[f64]) -> usize {
    let mut remainder = uniform(rng) * weights.iter().sum::<f64>();
    for (index, weight) in weights.iter().enumerate() {
        remainder -= weight;
        if remainder < 0.0 {
            return index;
        }
    }
    // Rounding has left a small remainder, so the last index with positive weight is taken.
    weights
        .iter()
        .rposition(|&weight| weight > 0.0)
        .unwrap_or(0)
}

/// Draws a generalised inverse Gaussian variable v by rejection from the gamma distribution for
/// which ln v has the same mode, ln `mode`. With x = mode / v, the acceptance probability is
/// (x e^(1−x))^`inverse_coefficient`, where that coefficient is chi / (2 mode).
fn gig_by_gamma_rejection(rng: &mut Rng, order: f64, inverse_coefficient: f64, mode: f64) -> f64 {
    let shape = order + inverse_coefficient;
    loop {
        let x = shape / gamma(rng, shape);
        let u = uniform(rng);
        // The first test is a squeeze: it implies the second, and needs no logarithm.
        if inverse_coefficient * (x - 1.0).powi(2) <= x * (1.0 - u)
            || u.ln() <= inverse_coefficient * (x.ln() + 1.0 - x)
        {
            return mode / x;
        }
    }
}

/// Draws from the generalised inverse Gaussian distribution, whose density is proportional to
/// `v^(order - 1) exp(-(chi / v + psi v) / 2)`.
///
/// It uses rejection sampling. For an order of one or more, the proposal is a gamma distribution.
/// For a smaller order it uses the log-concavity of the density of ln v, which is bounded by a flat
/// centre with two tangent exponential tails.
pub fn generalized_inverse_gaussian(rng: &mut Rng, order: f64, chi: f64, psi: f64) -> f64 {
    if chi == 0.0 {
        return 2.0 * gamma(rng, order) / psi;
    }
    // The density of ln v peaks at ln `mode`, where its logarithm has the second derivative
    // −`root`. Each form of `mode` avoids cancellation for its sign of the order.
    let root = (order * order + chi * psi).sqrt();
    let mode = if order >= 0.0 {
        (order + root) / psi
    } else {
        chi / (root - order)
    };
    let inverse_coefficient = chi / mode / 2.0;
    if order >= 1.0 && (inverse_coefficient + order).is_finite() {
        return gig_by_gamma_rejection(rng, order, inverse_coefficient, mode);
    }
    let linear_coefficient = psi * mode / 2.0;
    // These give the log density of x = ln(v / mode), relative to its peak, and its derivative.
    // Their argument `v` is exp(x).
    let log_density = |x: f64, v: f64| {
        order * x - inverse_coefficient * (1.0 / v - 1.0) - linear_coefficient * (v - 1.0)
    };
    let slope = |v: f64| order + inverse_coefficient / v - linear_coefficient * v;
    let width = (2.0 / root).sqrt().min(3.0);
    let exp_width = width.exp();
    let tails = [(-width, 1.0 / exp_width), (width, exp_width)]
        .map(|(x, v)| (x, log_density(x, v), slope(v)));
    let [left_mass, right_mass] =
        tails.map(|(_, edge_log_density, slope)| edge_log_density.exp() / slope.abs());
    if !(left_mass + right_mass).is_finite() {
        return f64::NAN;
    }
    loop {
        // The index 2 is beyond `tails`, and selects the flat centre from −`width` to `width`.
        let (x, log_envelope) =
            match tails.get(categorical(rng, &[left_mass, right_mass, 2.0 * width])) {
                Some(&(edge, edge_log_density, slope)) => {
                    let log_uniform = uniform(rng).ln();
                    (edge + log_uniform / slope, edge_log_density + log_uniform)
                }
                None => (width * (2.0 * uniform(rng) - 1.0), 0.0),
            };
        let v = x.exp();
        if uniform(rng).ln() <= log_density(x, v) - log_envelope {
            return mode * v;
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_mean;

    use super::*;

    #[test]
    fn generalized_inverse_gaussian_has_the_moments_of_its_density() {
        let mut rng = seeded(1);
        for (order, chi, psi) in [
            (2.5, 0.3, 4.0),
            (-0.3, 0.01, 2.0),
            (400.0, 90.0, 50.0),
            (1.0, 40.0, 3.0),
            (0.2, 1e-9, 1.0),
        ] {
            // This is the unnormalised moment E v^power, by a Riemann sum over x = ln v from −30 to
            // 8. Subtracting 2 from x prevents overflow, and leaves a factor that cancels in the
            // ratios.
            let moment = |power: f64| -> f64 {
                let integrand = |x: f64| {
                    ((order + power) * (x - 2.0) - (chi * (-x).exp() + psi * x.exp()) / 2.0).exp()
                };
                (-30_000..8_000)
                    .map(|i| integrand(f64::from(i) * 1e-3))
                    .sum::<f64>()
                    * (2.0 * power).exp()
            };
            let draws: Vec<f64> = (0..40_000)
                .map(|_| generalized_inverse_gaussian(&mut rng, order, chi, psi))
                .collect();
            assert_mean(draws.iter().copied(), moment(1.0) / moment(0.0), "mean");
            assert_mean(
                draws.iter().map(|v| v.powf(0.1)),
                moment(0.1) / moment(0.0),
                "low moment",
            );
        }
    }

    /// The mean is shape + mean, and the Laplace transform at one is 2^−shape exp(−mean / 2).
    #[test]
    fn the_poisson_mixture_of_gammas_has_its_mean_and_laplace_transform() {
        let mut rng = seeded(6);
        for (shape, mean) in [(0.2, 1.5), (0.5, 0.3), (2.5, 4.0), (1.0, 0.0)] {
            let draws: Vec<f64> = (0..40_000)
                .map(|_| poisson_gamma(&mut rng, shape, mean))
                .collect();
            assert_mean(draws.iter().copied(), shape + mean, "mean");
            let transform = 0.5_f64.powf(shape) * (-mean / 2.0).exp();
            assert_mean(
                draws.iter().map(|draw| (-draw).exp()),
                transform,
                "Laplace transform",
            );
        }
    }

    #[test]
    fn beta_survives_tiny_shapes() {
        let mut rng = seeded(2);
        assert_mean(
            (0..20_000).map(|_| beta(&mut rng, 3e-20, 1e-20)),
            0.75,
            "tiny shapes",
        );
        assert_mean(
            (0..20_000).map(|_| beta(&mut rng, 2.0, 6.0)),
            0.25,
            "ordinary shapes",
        );
    }
}
