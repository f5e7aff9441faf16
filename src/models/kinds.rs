//! The list of models.

use super::{Model, dlm, gamma_beta, tvp_var, volatility};
use crate::data::Dataset;
use crate::error::Result;
use crate::settings::Section;

/// Vague starting laws suit a fit, but simulating from them gives absurd data.
#[derive(Clone, Copy, PartialEq)]
pub enum Aim {
    Fit,
    Simulate,
}

pub struct Kind {
    pub name: &'static str,
    pub summary: &'static str,
    pub equations: &'static str,
    /// Keys under `[model]`, each with its meaning, in groups that kinds may share.
    pub options: &'static [&'static [(&'static str, &'static str)]],
    /// Values of `[forecast] method`. The first is the default.
    pub forecast_methods: &'static [&'static str],
    /// Options that the model takes from the data when they are not set, without recording them.
    pub from_data: &'static [&'static str],
    pub multivariate: bool,
    /// Whether `mle` adds sandwich standard errors.
    pub quasi_likelihood: bool,
    pub build: fn(&Section, &Dataset, Aim) -> Result<Box<dyn Model>>,
}

pub static KINDS: [&Kind; 9] = [
    &volatility::inverse_gamma::KIND,
    &volatility::gamma::KIND,
    &volatility::lognormal::KIND,
    &volatility::local_scale::KIND,
    &volatility::garch::KIND,
    &volatility::homoscedastic::KIND,
    &gamma_beta::KIND,
    &dlm::KIND,
    &tvp_var::KIND,
];

impl Kind {
    pub fn all_options(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.options.iter().flat_map(|group| group.iter().copied())
    }
}
