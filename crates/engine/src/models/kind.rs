//! What stands for a model before there are data: its name, its options and how to build it.

use serde_json::{Map, Value};

use super::advice::{Advice, Look};
use super::options::{Description, Options};
use super::traits::{Method, Model};
use tractable_core::error::Setup;
use tractable_core::series::Dataset;

/// Vague starting laws suit a fit, but simulating from them gives absurd data.
#[derive(Clone, Copy, PartialEq)]
pub enum Aim {
    Fit,
    Simulate,
    /// To forecast without data. One blank row stands for the origin.
    Project,
}

/// A model, and the options that would build it again.
pub struct Built {
    pub model: Box<dyn Model>,
    /// With the defaults that followed the data filled in.
    pub options: Map<String, Value>,
}

impl Built {
    /// `options` are those that the model was built from, with its defaults in place.
    pub fn new(model: impl Model + 'static, options: &impl Options) -> Self {
        Self {
            model: Box::new(model),
            options: options.values(),
        }
    }
}

/// A kind's typed options, from which its model is built.
pub trait Specification: Send + Sync {
    /// The model on these data, which it may refuse.
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built>;

    /// The first rows that the model conditions on.
    fn lags(&self) -> usize {
        0
    }

    /// Whether this is a mean equation before a residual process. Such a model can use
    /// `data.variance_x`, and its parameters say all about its start.
    fn is_volatility(&self) -> bool {
        false
    }

    /// Whether these options record every default that follows the data, so that [`Kind::from_data`]
    /// is of no account.
    fn records_its_start(&self) -> bool {
        false
    }

    /// The column that the model wants as its exposure.
    fn exposure(&self) -> Option<&str> {
        None
    }
}

/// A kind's type of options, with the type itself hidden.
pub struct OptionsType {
    pub describe: fn() -> Vec<Description>,
    pub read: fn(&Value) -> Setup<Box<dyn Specification>>,
}

impl OptionsType {
    /// Stands for the type `T`.
    pub const fn of<T: Options + Specification + 'static>() -> Self {
        Self {
            describe: T::describe,
            read: |table| Ok(Box::new(T::read(table)?)),
        }
    }
}

/// One entry in the list of models.
pub struct Kind {
    pub name: &'static str,
    pub summary: &'static str,
    pub equations: &'static str,
    pub options: OptionsType,
    /// Options, as JSON, under which `tractable models` shows the optional parameters too.
    pub showcase: &'static str,
    /// The ways in which it can forecast. The first is the default.
    pub forecast_methods: &'static [Method],
    /// Options that the model takes from the data when they are not set, without recording them.
    pub from_data: &'static [&'static str],
    /// Whether it models several series together.
    pub multivariate: bool,
    /// Whether `mle` adds sandwich standard errors.
    pub quasi_likelihood: bool,
    /// What `init` should write for data of this look.
    pub advise: fn(&Look) -> Advice,
}

#[cfg(test)]
impl Kind {
    /// The model under options that must be sound.
    pub fn fitted_to(&self, data: &Dataset, options: Value) -> Box<dyn Model> {
        (self.options.read)(&options)
            .unwrap()
            .build(data, Aim::Fit)
            .unwrap()
            .model
    }
}
