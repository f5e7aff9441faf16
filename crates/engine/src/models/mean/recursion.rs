//! The mean equation running forwards, with its lags fed back.

/// Turns residuals into observations.
pub struct Recursion {
    /// By period, the intercept and the regressors' effects.
    pub fixed: Vec<f64>,
    pub ar: Vec<f64>,
    /// The observations before the first period, oldest first.
    pub before: Vec<f64>,
    /// The last rows of the data, where a missing value leaves the lags incomplete. They are the
    /// first periods: a value that is present stands as it is, and a missing one is forecast.
    pub ragged: Vec<f64>,
}

impl Recursion {
    /// Whether earlier observations feed into later ones.
    pub fn has_lags(&self) -> bool {
        !self.ar.is_empty()
    }

    /// The ragged periods and those after them.
    pub fn periods(&self) -> usize {
        self.fixed.len()
    }

    /// Replaces each residual by its observation.
    pub fn run(&self, values: &mut [f64]) {
        for t in 0..values.len() {
            if let Some(&observed) = self.ragged.get(t).filter(|y| !y.is_nan()) {
                values[t] = observed;
                continue;
            }
            values[t] += self.mean(t, values);
        }
    }

    /// The mean of period `t`, given the observations of the periods before it.
    #[inline]
    pub fn mean(&self, t: usize, observations: &[f64]) -> f64 {
        let earlier = observations[..t].iter().rev();
        let lags = earlier.chain(self.before.iter().rev());
        self.fixed[t] + self.ar.iter().zip(lags).map(|(ar, y)| ar * y).sum::<f64>()
    }

    /// The effect on each period of a residual of one in period `shocked`.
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

    /// For each period after the data, the s.d. of y when the residuals are independent with
    /// variance one.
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
