//! The predictive distribution of the time-varying VAR under one parameter draw: its Student t
//! marginals at horizon 1, its paths, and the importance sampler for its densities.

use std::rc::Rc;

use super::forecast::TvpVarForecaster;
use super::importance_sampling::importance_sampler;
use crate::models::{PredictiveDistribution, var_common};

impl<'a> TvpVarForecaster<'a> {
    /// Returns the predictive distribution at every horizon.
    pub fn predictive_distribution(self) -> PredictiveDistribution<'a> {
        let v = self.dynamics.v;
        let one_step_marginals = self.origin_distribution.marginals(v, &self.first_x);
        let df = self.origin_distribution.student_df(v);
        let layout = &self.model.sample.layout;
        let future = self.future;
        let forecaster = Rc::new(self);
        PredictiveDistribution {
            importance_sampler: Some(importance_sampler(forecaster.clone())),
            ..var_common::predictive_distribution(
                layout,
                future,
                forecaster.path_sampler(),
                one_step_marginals,
                df,
            )
        }
    }
}
