//! The mean equation run forwards, which turns residuals into observations for forecasts and
//! simulations.
//!
//! ```text
//! y_t = exogenous_mean[t] + Σ ar[i] y_{t-i} + e_t
//! ```

/// The mean equation at given coefficients over a run of periods, which are counted from zero.
pub struct Recursion {
    /// The intercept plus the effect of the regressors, for each period.
    pub fixed: Vec<f64>,
    /// The autoregressive coefficients, from lag 1 upwards.
    pub ar: Vec<f64>,
    /// The observations before the first period, oldest first.
    pub before: Vec<f64>,
    /// The last rows of the data, if a missing value (NaN) leaves too few complete lags to forecast
    /// from the end of the sample. These rows are the first periods of the recursion. An observed
    /// value among them is kept as it is, and a missing one is forecast.
    pub ragged: Vec<f64>,
}

impl Recursion {
    /// Returns whether the equation has autoregressive terms.
    pub fn has_lags(&self) -> bool {
        !self.ar.is_empty()
    }

    /// Returns the number of periods, including those of the ragged edge.
    pub fn periods(&self) -> usize {
        self.fixed.len()
    }

    /// Replaces the residuals e_t in `values` by the observations y_t that they imply.
    pub fn run(&self, values: &mut [f64]) {
        for t in 0..values.len() {
            if let Some(&observed) = self.ragged.get(t).filter(|y| !y.is_nan()) {
                values[t] = observed;
                continue;
            }
            values[t] += self.mean(t, values);
        }
    }

    /// Returns the mean of y in period `t`, given `observations[..t]` and the initial lags.
    #[inline]
    pub fn mean(&self, t: usize, observations: &[f64]) -> f64 {
        let earlier = observations[..t].iter().rev();
        let lags = earlier.chain(self.before.iter().rev());
        self.fixed[t] + self.ar.iter().zip(lags).map(|(ar, y)| ar * y).sum::<f64>()
    }

    /// Returns the effect on y in each period of a unit residual in `shock_period`. Observed values
    /// in the ragged edge do not respond.
    fn response(&self, shocked: usize) -> Vec<f64> {
        let bare = Self {
            fixed: vec![0.0; self.periods()],
            ar: self.ar.clone(),
            before: Vec::new(),
            ragged: self
                .ragged
                .iter()
                .map(|y| if y.is_nan() { f64::NAN } else { 0.0 })
                .collect(),
        };
        let mut response = vec![0.0; self.periods()];
        response[shocked] = 1.0;
        bare.run(&mut response);
        response
    }

    /// Returns the forecast s.d. of y in each period after the ragged edge, when the residuals are
    /// independent with variance one. It includes the effect of the values that are missing in the
    /// ragged edge.
    pub fn sd_factors(&self) -> Vec<f64> {
        let first = self.ragged.len();
        let mut variances = Vec::new();
        let mut total = 0.0;
        for effect in &self.response(first)[first..] {
            total += effect * effect;
            variances.push(total);
        }
        for shocked in (0..first).filter(|&t| self.ragged[t].is_nan()) {
            for (variance, effect) in variances.iter_mut().zip(&self.response(shocked)[first..]) {
                *variance += effect * effect;
            }
        }
        variances.into_iter().map(f64::sqrt).collect()
    }
}
