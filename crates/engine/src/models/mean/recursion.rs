//! The mean equation run forwards, which turns residuals into observations for forecasts and
//! simulations.
//!
//! ```text
//! y_t = exogenous_mean[t] + Σ ar[i] y_{t-i} + e_t
//! ```

/// The mean equation at given coefficients over a run of periods, which are counted from zero.
pub struct MeanRecursion {
    /// The intercept plus the effect of the regressors, for each period.
    pub exogenous_mean: Vec<f64>,
    /// The autoregressive coefficients, from lag 1 upwards.
    pub ar: Vec<f64>,
    /// The observations before the first period, oldest first. Any lag beyond them counts as zero.
    pub initial_lags: Vec<f64>,
    /// The *ragged edge*: the last rows of the data, if a missing value (NaN) leaves too few
    /// complete lags to forecast from the end of the sample. These rows are the first periods of
    /// the recursion. An observed value among them is kept as it is, and a missing one is forecast.
    pub ragged_edge: Vec<f64>,
}

impl MeanRecursion {
    /// Returns whether the equation has autoregressive terms.
    pub fn has_lags(&self) -> bool {
        !self.ar.is_empty()
    }

    /// Returns the number of periods, including those of the ragged edge.
    pub fn periods(&self) -> usize {
        self.exogenous_mean.len()
    }

    /// Replaces the residuals e_t in `values` by the observations y_t that they imply.
    pub fn run(&self, values: &mut [f64]) {
        for t in 0..values.len() {
            if let Some(&observed) = self.ragged_edge.get(t).filter(|y| !y.is_nan()) {
                values[t] = observed;
                continue;
            }
            values[t] += self.conditional_mean(t, values);
        }
    }

    /// Returns the mean of y in each of the first `periods` periods, which is its path when all
    /// the residuals are zero.
    pub fn mean_path(&self, periods: usize) -> Vec<f64> {
        let mut means = vec![0.0; periods];
        self.run(&mut means);
        means
    }

    /// Returns the mean of y in period `t`, given `observations[..t]` and the initial lags.
    #[inline]
    pub fn conditional_mean(&self, t: usize, observations: &[f64]) -> f64 {
        let earlier = observations[..t].iter().rev();
        let lags = earlier.chain(self.initial_lags.iter().rev());
        self.exogenous_mean[t] + self.ar.iter().zip(lags).map(|(ar, y)| ar * y).sum::<f64>()
    }

    /// Returns the effect on y in each period of a unit residual in `shock_period`. Observed values
    /// in the ragged edge do not respond.
    fn impulse_response(&self, shock_period: usize) -> Vec<f64> {
        let homogeneous = Self {
            exogenous_mean: vec![0.0; self.periods()],
            ar: self.ar.clone(),
            initial_lags: Vec::new(),
            ragged_edge: self
                .ragged_edge
                .iter()
                .map(|y| if y.is_nan() { f64::NAN } else { 0.0 })
                .collect(),
        };
        let mut response = vec![0.0; self.periods()];
        response[shock_period] = 1.0;
        homogeneous.run(&mut response);
        response
    }

    /// Returns the forecast s.d. of y in each period after the ragged edge, when the residuals are
    /// independent with variance one. It includes the effect of the values that are missing in the
    /// ragged edge.
    pub fn forecast_sd_multipliers(&self) -> Vec<f64> {
        let first_forecast_period = self.ragged_edge.len();
        // The h-step variance is the sum of the first h squared impulse responses.
        let mut variances = Vec::new();
        let mut cumulative_variance = 0.0;
        for effect in &self.impulse_response(first_forecast_period)[first_forecast_period..] {
            cumulative_variance += effect * effect;
            variances.push(cumulative_variance);
        }
        for shock_period in (0..first_forecast_period).filter(|&t| self.ragged_edge[t].is_nan()) {
            for (variance, effect) in variances
                .iter_mut()
                .zip(&self.impulse_response(shock_period)[first_forecast_period..])
            {
                *variance += effect * effect;
            }
        }
        variances.into_iter().map(f64::sqrt).collect()
    }
}
