//! The families of prior distributions, and their text form, such as `normal(0, 1)`.

use std::fmt;

use tractable_core::text;

/// A prior distribution, before it is truncated to a parameter's range.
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
    /// The distribution whose logarithm is normal with the mean `log_mean` and the standard
    /// deviation `log_sd`.
    Lognormal {
        log_mean: f64,
        log_sd: f64,
    },
    /// The distribution of the absolute value of a normal variable with mean zero and the standard
    /// deviation `sd`.
    HalfNormal {
        sd: f64,
    },
    Gamma {
        shape: f64,
        rate: f64,
    },
    /// The distribution whose reciprocal is gamma with this `shape` and the rate `scale`.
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
    /// A beta distribution. It is stretched over the parameter's range if that is bounded, and lies
    /// on (0, 1) otherwise.
    Beta {
        a: f64,
        b: f64,
    },
    /// The improper prior with density one on the whole real line. It is used for missing values,
    /// and users cannot choose it.
    Flat,
    /// The prior of Lewandowski, Kurowicka and Joe (2009) on the correlations of a covariance
    /// matrix. The density of the correlation matrix is proportional to its determinant to the
    /// power `eta` − 1.
    Lkj {
        eta: f64,
    },
    /// The inverse Wishart prior on a whole covariance matrix. `scales` is the diagonal of its
    /// scale matrix, and a single entry serves for every row.
    InverseWishart {
        df: f64,
        scales: Vec<f64>,
    },
}

/// The name of each prior that users can write, with the names of its arguments.
const SIGNATURES: [(&str, &[&str]); 11] = [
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
    /// Returns the normal prior with this mean and standard deviation.
    pub fn normal(mean: f64, sd: f64) -> Self {
        Self::Normal { mean, sd }
    }

    /// Returns the gamma prior with this shape and rate, whose mean is `shape / rate`.
    pub fn gamma(shape: f64, rate: f64) -> Self {
        Self::Gamma { shape, rate }
    }

    /// Returns the Beta(`a`, `b`) prior, which is stretched over the parameter's range if that is
    /// bounded.
    pub fn beta(a: f64, b: f64) -> Self {
        Self::Beta { a, b }
    }

    /// Returns the lognormal prior with this `median`, whose logarithm has the standard deviation
    /// `log_sd`.
    pub fn lognormal_with_median(median: f64, log_sd: f64) -> Self {
        Self::Lognormal {
            log_mean: median.ln(),
            log_sd,
        }
    }

    /// Parses text such as `beta(20, 1.5)`. The error is a message that tells the user how to write
    /// the prior.
    pub fn parse(input: &str) -> Result<Self, String> {
        let text = text::normalise_name(input).replace(['_', '\u{2212}'], "-");
        let Some((name, arguments)) = text.strip_suffix(')').and_then(|text| text.split_once('('))
        else {
            return Err(
                "write a prior as a name with numbers in brackets, such as \"normal(0, 1)\"".into(),
            );
        };
        let Some(&(name, argument_names)) = SIGNATURES
            .iter()
            .find(|(known_name, _)| *known_name == name.trim())
        else {
            return Err(format!(
                "there is no prior `{name}`. {}",
                text::suggest_choices(name, &SIGNATURES.map(|(known_name, _)| known_name))
            ));
        };
        let usage = format!("write it as {name}({})", argument_names.join(", "));
        let parse_number = |word: &str| {
            word.trim()
                .parse()
                .ok()
                .filter(|value: &f64| value.is_finite())
        };
        let values: Vec<f64> = arguments
            .split(',')
            .map(parse_number)
            .collect::<Option<_>>()
            .ok_or(format!("{usage}, with finite numbers"))?;
        let may_be_non_positive = |i: usize| {
            matches!(
                argument_names.get(i),
                Some(&("mean" | "location" | "log-mean" | "low" | "high"))
            )
        };
        let prior = match (name, values.as_slice()) {
            ("normal", &[mean, sd]) => Self::Normal { mean, sd },
            ("student-t", &[df, location, scale]) => Self::StudentT {
                df,
                location,
                scale,
            },
            ("lognormal", &[log_mean, log_sd]) => Self::Lognormal { log_mean, log_sd },
            ("half-normal", &[sd]) => Self::HalfNormal { sd },
            ("gamma", &[shape, rate]) => Self::Gamma { shape, rate },
            ("inverse-gamma", &[shape, scale]) => Self::InverseGamma { shape, scale },
            ("exponential", &[rate]) => Self::Exponential { rate },
            ("uniform", &[low, high]) if low < high => Self::Uniform { low, high },
            ("uniform", &[_, _]) => return Err(format!("{usage}, with low below high")),
            ("beta", &[a, b]) => Self::Beta { a, b },
            ("lkj", &[eta]) => Self::Lkj { eta },
            ("inverse-wishart", &[df, _, ..]) => Self::InverseWishart {
                df,
                scales: values[1..].to_vec(),
            },
            _ => return Err(usage),
        };
        match (0..values.len()).find(|&i| !may_be_non_positive(i) && values[i] <= 0.0) {
            Some(i) => Err(format!(
                "{usage}, with {} above zero",
                argument_names[i.min(argument_names.len() - 1)]
            )),
            None => Ok(prior),
        }
    }

    /// Returns the prior's name and arguments, in the order in which they are written.
    fn name_and_arguments(&self) -> (&'static str, Vec<f64>) {
        match *self {
            Self::Normal { mean, sd } => ("normal", vec![mean, sd]),
            Self::StudentT {
                df,
                location,
                scale,
            } => ("student-t", vec![df, location, scale]),
            Self::Lognormal { log_mean, log_sd } => ("lognormal", vec![log_mean, log_sd]),
            Self::HalfNormal { sd } => ("half-normal", vec![sd]),
            Self::Gamma { shape, rate } => ("gamma", vec![shape, rate]),
            Self::InverseGamma { shape, scale } => ("inverse-gamma", vec![shape, scale]),
            Self::Exponential { rate } => ("exponential", vec![rate]),
            Self::Uniform { low, high } => ("uniform", vec![low, high]),
            Self::Beta { a, b } => ("beta", vec![a, b]),
            Self::Flat => ("flat", Vec::new()),
            Self::Lkj { eta } => ("lkj", vec![eta]),
            Self::InverseWishart { df, ref scales } => {
                ("inverse-wishart", [&[df], scales.as_slice()].concat())
            }
        }
    }

    /// Formats the prior as `Display` does, with its arguments rounded to three significant digits.
    pub fn format_rounded(&self) -> String {
        let (name, arguments) = self.name_and_arguments();
        let round = |value: &f64| {
            text::format_exact(
                text::format_significant(*value, 3)
                    .parse()
                    .unwrap_or(*value),
            )
        };
        format!(
            "{name}({})",
            arguments.iter().map(round).collect::<Vec<_>>().join(", ")
        )
    }

    /// Returns whether this is a prior on a matrix rather than on one number.
    pub fn is_for_matrix(&self) -> bool {
        matches!(self, Self::Lkj { .. } | Self::InverseWishart { .. })
    }
}

impl fmt::Display for Prior {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (name, arguments) = self.name_and_arguments();
        write!(
            out,
            "{name}({})",
            arguments
                .into_iter()
                .map(text::format_exact)
                .collect::<Vec<_>>()
                .join(", ")
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn mistakes_are_explained() {
        assert!(
            Prior::parse("nromal(0, 1)")
                .unwrap_err()
                .contains("Did you mean `normal`")
        );
        assert!(
            Prior::parse("gamma(2)")
                .unwrap_err()
                .contains("gamma(shape, rate)")
        );
        assert!(
            Prior::parse("normal(0, -1)")
                .unwrap_err()
                .contains("sd above zero")
        );
    }

    proptest! {
        #![proptest_config(tractable_core::testing::property_config())]

        #[test]
        fn formatted_priors_parse_back(location in -1e9..1e9f64, exponent in -200.0..200.0f64) {
            let scale = exponent.exp();
            let student = Prior::StudentT { df: 3.0, location, scale };
            let gamma = Prior::gamma(scale, 1.0 / scale);
            for prior in [Prior::normal(location, scale), gamma, student] {
                prop_assert_eq!(Prior::parse(&prior.to_string()), Ok(prior));
            }
        }

        #[test]
        fn any_text_is_parsed_or_gives_a_helpful_error(
            text in "(normal|beta|uniform|inverse-wishart|é)?[(]?[-0-9e.,an ]{0,12}[)]?"
        ) {
            match Prior::parse(&text) {
                Ok(prior) => prop_assert_eq!(Prior::parse(&prior.to_string()), Ok(prior)),
                Err(message) => prop_assert!(message.contains("write") || message.contains("choices")),
            }
        }
    }
}
