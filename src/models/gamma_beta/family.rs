//! The eleven families of Table 1 of Gamerman, Santos and Franco (2013).

use std::f64::consts::SQRT_2;

use super::form::{Form, Power};
use crate::parameter::{DataBound, Parameter, Prior, Range};

#[derive(Clone, Copy, PartialEq)]
pub enum Support {
    /// Whole numbers from this one.
    Counts(u8),
    Positive,
    Real,
}

impl Support {
    pub fn holds(self, y: f64) -> bool {
        match self {
            Self::Counts(least) => y >= f64::from(least) && y.fract() == 0.0,
            Self::Positive => y > 0.0,
            Self::Real => true,
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::Counts(least) => format!("whole numbers from {least}"),
            Self::Positive => "numbers above zero".into(),
            Self::Real => "any numbers".into(),
        }
    }
}

/// The observations in brief, for default priors and for ranges that the data bound.
pub struct Sample {
    pub centre: f64,
    pub spread: f64,
    /// Infinite when there are no observations.
    pub least: f64,
    pub least_place: String,
}

pub struct Family {
    pub name: &'static str,
    pub support: Support,
    pub parameters: fn(&Sample) -> Vec<Parameter>,
    pub form: fn(&[f64]) -> Form,
}

fn shape(name: &str, start: f64) -> Parameter {
    Parameter::new(name, Range::POSITIVE, Prior::around(start, 1.5), &[start])
}

fn location(sample: &Sample) -> Parameter {
    Parameter::real("theta", (0.0, 2.5 * sample.centre.hypot(sample.spread)), sample.centre, 0.3 * sample.spread)
}

/// A parameter that cannot pass the smallest observation.
fn bound(name: &str, range: Range, prior: Prior, start: f64, sample: &Sample) -> Parameter {
    let data_bound = sample.least.is_finite().then(|| DataBound {
        domain: Range::above(range.low),
        reason: format!("it cannot pass the smallest observation, at {}", sample.least_place),
    });
    Parameter { data_bound, ..Parameter::new(name, range, prior, &[start]) }
}

fn one_sided(exponent: f64, shape: f64) -> Form {
    Form::Power(Power { location: 0.0, factor: 1.0, exponent, shape, two_sided: false })
}

fn two_sided(location: f64, factor: f64, exponent: f64) -> Form {
    Form::Power(Power { location, factor, exponent, shape: 1.0 / exponent, two_sided: true })
}

pub static FAMILIES: [Family; 11] = [
    Family { name: "poisson", support: Support::Counts(0), parameters: |_| Vec::new(), form: |_| Form::Poisson },
    Family {
        name: "borel-tanner",
        support: Support::Counts(1),
        parameters: |sample| {
            let rho = bound(
                "rho",
                Range::open(1.0, sample.least).with_low().with_high(),
                Prior::around(1.0, 1.0),
                1.0,
                sample,
            );
            vec![Parameter {
                whole: true,
                fixed: Some(if sample.least.is_finite() { sample.least } else { 1.0 }),
                ..rho
            }]
        },
        form: |own| Form::BorelTanner { rho: own[0] },
    },
    Family {
        name: "gamma",
        support: Support::Positive,
        parameters: |sample| vec![shape("chi", (sample.centre / sample.spread).powi(2).clamp(0.5, 1e4))],
        form: |own| one_sided(1.0, own[0]),
    },
    Family {
        name: "weibull",
        support: Support::Positive,
        parameters: |_| vec![shape("nu", 1.0)],
        form: |own| one_sided(own[0], 1.0),
    },
    Family {
        name: "pareto",
        support: Support::Positive,
        parameters: |sample| {
            let top = sample.least.min(sample.centre);
            vec![bound(
                "rho",
                Range::open(0.0, sample.least).with_high(),
                Prior::Uniform { low: 0.0, high: top },
                0.9 * top,
                sample,
            )]
        },
        form: |own| Form::Pareto { rho: own[0] },
    },
    Family {
        name: "normal",
        support: Support::Real,
        parameters: |sample| vec![location(sample)],
        form: |own| two_sided(own[0], 0.5, 2.0),
    },
    Family {
        name: "laplace",
        support: Support::Real,
        parameters: |sample| vec![location(sample)],
        form: |own| two_sided(own[0], SQRT_2, 1.0),
    },
    Family {
        name: "inverse-gaussian",
        support: Support::Positive,
        parameters: |sample| vec![shape("theta", sample.centre)],
        form: |own| Form::InverseGaussian { theta: own[0] },
    },
    Family {
        name: "rayleigh",
        support: Support::Real,
        parameters: |sample| {
            let start = sample.least.min(sample.centre) - 0.2 * sample.spread;
            let below =
                bound("theta", Range::open(f64::NEG_INFINITY, sample.least), location(sample).prior, start, sample);
            vec![Parameter { unit: sample.spread, ..below }]
        },
        form: |own| Form::Power(Power { location: own[0], factor: 0.5, exponent: 2.0, shape: 1.0, two_sided: false }),
    },
    Family {
        name: "power-exponential",
        support: Support::Real,
        parameters: |sample| {
            vec![shape("nu", 1.5), location(sample), Parameter { fixed: Some(1.0), ..shape("kappa", 1.0) }]
        },
        form: |own| two_sided(own[1], 0.5 * own[2].powf(-own[0]), own[0]),
    },
    Family {
        name: "generalized-gamma",
        support: Support::Positive,
        parameters: |_| vec![shape("nu", 1.0), shape("chi", 1.0)],
        form: |own| one_sided(own[0], own[1]),
    },
];
