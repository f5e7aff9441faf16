//! Prior laws as users write them, and their densities once cut to a range.

use std::f64::consts::LN_2;
use std::fmt;

use super::Range;
use crate::numeric::special::{
    beta_cdf_at_odds, gamma_cdf, ln_beta, ln_gamma, normal_cdf, student_cdf, student_log_density,
};
use crate::text;

#[derive(Clone, Debug, PartialEq)]
pub enum Prior {
    Normal {
        mean: f64,
        sd: f64,
    },
    StudentT {
        df: f64,
        location: f64,
        scale: f64,
    },
    Lognormal {
        log_mean: f64,
        log_sd: f64,
    },
    HalfNormal {
        sd: f64,
    },
    Gamma {
        shape: f64,
        rate: f64,
    },
    InverseGamma {
        shape: f64,
        scale: f64,
    },
    Exponential {
        rate: f64,
    },
    Uniform {
        low: f64,
        high: f64,
    },
    Beta {
        a: f64,
        b: f64,
    },
    /// On the correlations of a covariance matrix.
    Lkj {
        eta: f64,
    },
    /// On a whole covariance matrix. The scale matrix is diagonal; one entry stands for all.
    InverseWishart {
        df: f64,
        scales: Vec<f64>,
    },
}

/// A difference of two probabilities that is smaller than this has lost most of its digits.
const LEAST_MASS: f64 = 1e-9;

const FORMS: [(&str, &[&str]); 11] = [
    ("normal", &["mean", "sd"]),
    ("student-t", &["df", "location", "scale"]),
    ("lognormal", &["log-mean", "log-sd"]),
    ("half-normal", &["sd"]),
    ("gamma", &["shape", "rate"]),
    ("inverse-gamma", &["shape", "scale"]),
    ("exponential", &["rate"]),
    ("uniform", &["low", "high"]),
    ("beta", &["a", "b"]),
    ("lkj", &["eta"]),
    ("inverse-wishart", &["df", "scale"]),
];

impl Prior {
    pub fn normal(mean: f64, sd: f64) -> Self {
        Self::Normal { mean, sd }
    }

    pub fn gamma(shape: f64, rate: f64) -> Self {
        Self::Gamma { shape, rate }
    }

    pub fn beta(a: f64, b: f64) -> Self {
        Self::Beta { a, b }
    }

    /// A lognormal law, by its median.
    pub fn around(median: f64, log_sd: f64) -> Self {
        Self::Lognormal { log_mean: median.ln(), log_sd }
    }

    /// Reads text such as `beta(20, 1.5)`. The error says how to write it.
    pub fn parse(written: &str) -> Result<Self, String> {
        let text = text::folded(written).replace(['_', '\u{2212}'], "-");
        let Some((name, arguments)) = text.strip_suffix(')').and_then(|text| text.split_once('(')) else {
            return Err("write a prior as a name with numbers in brackets, such as \"normal(0, 1)\"".into());
        };
        let Some(&(name, labels)) = FORMS.iter().find(|form| form.0 == name.trim()) else {
            return Err(format!("there is no prior `{name}`. {}", text::choices(name, &FORMS.map(|form| form.0))));
        };
        let usage = format!("write it as {name}({})", labels.join(", "));
        let number = |word: &str| word.trim().parse().ok().filter(|value: &f64| value.is_finite());
        let values: Vec<f64> =
            arguments.split(',').map(number).collect::<Option<_>>().ok_or(format!("{usage}, with finite numbers"))?;
        let signed = |i: usize| matches!(labels.get(i), Some(&("mean" | "location" | "log-mean" | "low" | "high")));
        let prior = match (name, values.as_slice()) {
            ("normal", &[mean, sd]) => Self::Normal { mean, sd },
            ("student-t", &[df, location, scale]) => Self::StudentT { df, location, scale },
            ("lognormal", &[log_mean, log_sd]) => Self::Lognormal { log_mean, log_sd },
            ("half-normal", &[sd]) => Self::HalfNormal { sd },
            ("gamma", &[shape, rate]) => Self::Gamma { shape, rate },
            ("inverse-gamma", &[shape, scale]) => Self::InverseGamma { shape, scale },
            ("exponential", &[rate]) => Self::Exponential { rate },
            ("uniform", &[low, high]) if low < high => Self::Uniform { low, high },
            ("uniform", &[_, _]) => return Err(format!("{usage}, with low below high")),
            ("beta", &[a, b]) => Self::Beta { a, b },
            ("lkj", &[eta]) => Self::Lkj { eta },
            ("inverse-wishart", &[df, _, ..]) => Self::InverseWishart { df, scales: values[1..].to_vec() },
            _ => return Err(usage),
        };
        match (0..values.len()).find(|&i| !signed(i) && values[i] <= 0.0) {
            Some(i) => Err(format!("{usage}, with {} above zero", labels[i.min(labels.len() - 1)])),
            None => Ok(prior),
        }
    }

    fn name_and_arguments(&self) -> (&'static str, Vec<f64>) {
        match *self {
            Self::Normal { mean, sd } => ("normal", vec![mean, sd]),
            Self::StudentT { df, location, scale } => ("student-t", vec![df, location, scale]),
            Self::Lognormal { log_mean, log_sd } => ("lognormal", vec![log_mean, log_sd]),
            Self::HalfNormal { sd } => ("half-normal", vec![sd]),
            Self::Gamma { shape, rate } => ("gamma", vec![shape, rate]),
            Self::InverseGamma { shape, scale } => ("inverse-gamma", vec![shape, scale]),
            Self::Exponential { rate } => ("exponential", vec![rate]),
            Self::Uniform { low, high } => ("uniform", vec![low, high]),
            Self::Beta { a, b } => ("beta", vec![a, b]),
            Self::Lkj { eta } => ("lkj", vec![eta]),
            Self::InverseWishart { df, ref scales } => ("inverse-wishart", [&[df], scales.as_slice()].concat()),
        }
    }

    /// As [`fmt::Display`], rounded for reading.
    pub fn brief(&self) -> String {
        let (name, arguments) = self.name_and_arguments();
        let round = |value: &f64| text::exact(text::significant(*value, 3).parse().unwrap_or(*value));
        format!("{name}({})", arguments.iter().map(round).collect::<Vec<_>>().join(", "))
    }

    pub fn is_for_matrix(&self) -> bool {
        matches!(self, Self::Lkj { .. } | Self::InverseWishart { .. })
    }

    /// Cuts the prior to a parameter's range. `None` if it has no mass there.
    pub fn cut(&self, range: Range) -> Option<CutPrior> {
        self.cut_within(range, range)
    }

    /// Renormalises the prior over `domain`, and keeps the part in `range`, outside which the data
    /// rule the parameter out. The mass that is lost there counts against the marginal likelihood.
    pub fn cut_within(&self, domain: Range, range: Range) -> Option<CutPrior> {
        let own = match *self {
            Self::Normal { .. } | Self::StudentT { .. } => Range::REAL,
            Self::Uniform { low, high } => Range::open(low, high),
            Self::Beta { .. } if range.is_bounded() => range,
            Self::Beta { .. } => Range::UNIT,
            Self::Lkj { .. } | Self::InverseWishart { .. } => return None,
            _ => Range::POSITIVE,
        };
        let support = Range::open(own.low.max(range.low), own.high.min(range.high));
        let mut cut = CutPrior { prior: self.clone(), own, support, mass: 1.0, domain_mass: 1.0 };
        if support.low >= support.high {
            return None;
        }
        cut.mass = cut.cdf(support.high) - cut.cdf(support.low);
        cut.domain_mass = cut.cdf(domain.high) - cut.cdf(domain.low);
        (cut.domain_mass > LEAST_MASS && cut.mass > LEAST_MASS * LEAST_MASS).then_some(cut)
    }
}

impl fmt::Display for Prior {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (name, arguments) = self.name_and_arguments();
        write!(out, "{name}({})", arguments.into_iter().map(text::exact).collect::<Vec<_>>().join(", "))
    }
}

/// A prior on one number, renormalised over the part of its support that lies in a range.
#[derive(Clone, Debug)]
pub struct CutPrior {
    prior: Prior,
    own: Range,
    pub support: Range,
    /// The prior's mass on the support, and on the range over which it is renormalised.
    mass: f64,
    domain_mass: f64,
}

impl CutPrior {
    fn cdf(&self, x: f64) -> f64 {
        let Range { low, high, .. } = self.own;
        if !self.own.surrounds(x) {
            return if x <= low { 0.0 } else { 1.0 };
        }
        match self.prior {
            Prior::Normal { mean, sd } => normal_cdf((x - mean) / sd),
            Prior::StudentT { df, location, scale } => student_cdf(df, (x - location) / scale),
            Prior::Lognormal { log_mean, log_sd } => normal_cdf((x.ln() - log_mean) / log_sd),
            Prior::HalfNormal { sd } => 2.0 * normal_cdf(x / sd) - 1.0,
            Prior::Gamma { shape, rate } => gamma_cdf(shape, rate * x),
            Prior::InverseGamma { shape, scale } => 1.0 - gamma_cdf(shape, scale / x),
            Prior::Exponential { rate } => -(-rate * x).exp_m1(),
            Prior::Uniform { .. } => (x - low) / (high - low),
            Prior::Beta { a, b } => beta_cdf_at_odds(a, b, (x - low) / (high - x)),
            Prior::Lkj { .. } | Prior::InverseWishart { .. } => f64::NAN,
        }
    }

    pub fn log_density(&self, x: f64) -> f64 {
        if !self.support.surrounds(x) {
            return f64::NEG_INFINITY;
        }
        let Range { low, high, .. } = self.own;
        let normal = |x: f64, sd: f64| student_log_density(f64::INFINITY, x / sd) - sd.ln();
        let whole = match self.prior {
            Prior::Normal { mean, sd } => normal(x - mean, sd),
            Prior::StudentT { df, location, scale } => student_log_density(df, (x - location) / scale) - scale.ln(),
            Prior::Lognormal { log_mean, log_sd } => normal(x.ln() - log_mean, log_sd) - x.ln(),
            Prior::HalfNormal { sd } => normal(x, sd) + LN_2,
            Prior::Gamma { shape, rate } => shape * (rate * x).ln() - x.ln() - rate * x - ln_gamma(shape),
            Prior::InverseGamma { shape, scale } => shape * (scale / x).ln() - x.ln() - scale / x - ln_gamma(shape),
            Prior::Exponential { rate } => rate.ln() - rate * x,
            Prior::Uniform { .. } => -(high - low).ln(),
            Prior::Beta { a, b } => {
                (a - 1.0) * (x - low).ln() + (b - 1.0) * (high - x).ln()
                    - (a + b - 1.0) * (high - low).ln()
                    - ln_beta(a, b)
            }
            Prior::Lkj { .. } | Prior::InverseWishart { .. } => f64::NAN,
        };
        whole - self.domain_mass.ln()
    }

    /// By bisection on a scale that covers every magnitude.
    pub fn quantile(&self, probability: f64) -> f64 {
        let target = self.cdf(self.support.low) + probability * self.mass;
        let value = |u: f64| if self.support == Range::REAL { 1e-100 * u.sinh() } else { self.support.constrain(u).0 };
        let (mut low, mut high) = if value(1.0) > value(-1.0) { (-700.0, 700.0) } else { (700.0, -700.0) };
        for _ in 0..64 {
            let middle = 0.5 * (low + high);
            *(if self.cdf(value(middle)) < target { &mut low } else { &mut high }) = middle;
        }
        value(low)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::numeric::special::integrate;
    use crate::testing::assert_close;

    #[test]
    fn cut_priors_integrate_to_one_and_invert() {
        let range = Range::open(0.2, 3.0);
        for text in [
            "normal(0, 1)",
            "student-t(3, 1, 2)",
            "lognormal(-1, 2)",
            "half-normal(0.7)",
            "gamma(2, 0.25)",
            "inverse-gamma(3, 2)",
            "exponential(4)",
            "uniform(-1, 1)",
            "Beta( 5,1.5 )",
        ] {
            let cut = Prior::parse(text).unwrap().cut(range).unwrap();
            let mass = |to| integrate(|x| cut.log_density(x).exp(), cut.support.low, to);
            assert_close(mass(cut.support.high), 1.0, 1e-9, text);
            assert_close(mass(cut.quantile(0.3)), 0.3, 1e-9, text);
        }
        assert!(Prior::parse("uniform(4, 5)").unwrap().cut(range).is_none());
    }

    #[test]
    fn mistakes_are_explained() {
        assert!(Prior::parse("nromal(0, 1)").unwrap_err().contains("Did you mean `normal`"));
        assert!(Prior::parse("gamma(2)").unwrap_err().contains("gamma(shape, rate)"));
        assert!(Prior::parse("normal(0, -1)").unwrap_err().contains("sd above zero"));
    }

    proptest! {
        #![proptest_config(crate::testing::property_config())]

        #[test]
        fn written_priors_read_back(location in -1e9..1e9f64, exponent in -200.0..200.0f64) {
            let scale = exponent.exp();
            for prior in [Prior::normal(location, scale), Prior::gamma(scale, 1.0 / scale), Prior::StudentT { df: 3.0, location, scale }] {
                prop_assert_eq!(Prior::parse(&prior.to_string()), Ok(prior));
            }
        }

        #[test]
        fn any_text_is_read_or_refused(text in "(normal|beta|uniform|inverse-wishart|é)?[(]?[-0-9e.,an ]{0,12}[)]?") {
            match Prior::parse(&text) {
                Ok(prior) => prop_assert_eq!(Prior::parse(&prior.to_string()), Ok(prior)),
                Err(message) => prop_assert!(message.contains("write") || message.contains("choices")),
            }
        }
    }
}
