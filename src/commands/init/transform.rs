//! The transforms that `init` proposes to turn each column into the series to model, and the lines
//! and questions that go with them.
//!
//! The user's own transforms come first, then a FRED-MD or FRED-QD transform code in the file, and
//! then the column's *content*, which is the kind of series that it was classified as.

use serde_json::{Value, json};

use super::choices::Choices;
use super::columns::Profile;
use super::content::Content;
use super::document::Proposal;
use super::spacing::Spacing;
use tractable_core::series::Transform;
use tractable_core::text;
use tractable_engine::models::candidates;
use tractable_readers::one_or_list;

/// The ratio (max − median) / (median − min) above which a positive series is skewed enough to be
/// modelled in logarithms. Normal errors would give such a series negative forecasts.
const SKEWED: f64 = 3.0;
/// The coefficient of variation that a skewed series must exceed to be modelled in logarithms.
/// Below it, the logarithm is nearly linear over the range of the data.
const LEAST_VARIATION: f64 = 0.25;

/// The transforms that are proposed for one column.
pub struct Treatment {
    /// The transforms, in the order in which they are applied.
    pub steps: Vec<Transform>,
    /// The reason for the transforms, for a comment in the configuration. It is empty if the user
    /// chose them.
    pub reason: String,
}

/// The class of model that the series are transformed for.
#[derive(Clone, Copy, PartialEq)]
pub enum Usage {
    /// Each series has its own model, which needs a stationary series.
    Alone,
    /// The series are modelled jointly in a VAR.
    System,
    /// The model has a trend of its own, and so takes the series in levels.
    Levels,
}

impl Usage {
    /// Returns the class of model, given whether the series form a VAR and which kind of model the
    /// user has named.
    pub fn of(is_system: bool, choices: &Choices) -> Self {
        if is_system {
            Self::System
        } else if choices.kind().is_some_and(candidates::keeps_levels) {
            Self::Levels
        } else {
            Self::Alone
        }
    }
}

/// Returns whether a transform takes the change from the previous period, either absolute or
/// relative.
fn is_change(step: Transform) -> bool {
    !matches!(
        step,
        Transform::Log | Transform::Logit | Transform::Square | Transform::Demean
    )
}

impl Treatment {
    fn new(steps: &[Transform], reason: impl Into<String>) -> Self {
        Self {
            steps: steps.to_vec(),
            reason: reason.into(),
        }
    }

    /// Returns whether any of the transforms takes changes from one period to the next.
    pub fn differences(&self) -> bool {
        self.steps.iter().copied().any(is_change)
    }

    /// Applies an approximation of the transforms to `column`, row by row, which has the same
    /// seasonality and the same zeros as the exact result.
    ///
    /// Every relative change is computed as a log return and a logit as a logarithm, while squaring
    /// and demeaning are skipped. A change across a missing value, and the logarithm of a value
    /// that is not positive, are NaN.
    pub fn applied_to(&self, column: &[f64]) -> Vec<f64> {
        let mut values = column.to_vec();
        for &step in &self.steps {
            let is_relative = !matches!(
                step,
                Transform::Diff | Transform::Square | Transform::Demean
            );
            let mut previous = f64::NAN;
            for value in &mut values {
                let mut level = *value;
                if is_relative {
                    level = if level > 0.0 { level.ln() } else { f64::NAN };
                }
                *value = if is_change(step) {
                    level - previous
                } else {
                    level
                };
                previous = level;
            }
        }
        values
    }

    /// Returns the names of the transforms as a value of `data.transform`: one name or a list.
    fn value(&self) -> Value {
        let names: Vec<String> = self.steps.iter().map(|step| step.name().into()).collect();
        one_or_list(&names)
    }
}

/// Returns the transforms for a transform code of FRED-MD and FRED-QD, from the appendix of
/// McCracken and Ng (2016).
fn by_code(code: u8) -> Treatment {
    let (steps, meaning): (&[Transform], &str) = match code {
        2 => (&[Transform::Diff], "the first difference"),
        3 => (&[Transform::Diff, Transform::Diff], "the second difference"),
        4 => (&[Transform::Log], "the logarithm"),
        5 => (
            &[Transform::LogReturn],
            "the first difference of the logarithm",
        ),
        6 => (
            &[Transform::LogReturn, Transform::Diff],
            "the second difference of the logarithm",
        ),
        7 => (
            &[Transform::PercentChange, Transform::Diff],
            "the first difference of the percent change",
        ),
        _ => (&[], "the level"),
    };
    Treatment::new(
        steps,
        format!("the file's transform code {code} asks for {meaning}"),
    )
}

/// Returns whether a column is positive, and skewed enough to the right to be modelled in
/// logarithms.
fn is_skewed(profile: &Profile) -> bool {
    let statistics = &profile.statistics;
    statistics.min > 0.0
        && statistics.coefficient_of_variation > LEAST_VARIATION
        && statistics.max - statistics.median > SKEWED * (statistics.median - statistics.min)
}

/// Returns the transforms that suit the column's content, its frequency and the class of model.
fn by_content(profile: &Profile, spacing: &Spacing, usage: Usage) -> Treatment {
    let content = profile.content();
    let is_positive = profile.statistics.min > 0.0;
    let because = |steps: &[Transform], consequence: &str| {
        Treatment::new(
            steps,
            format!("the values look like {}{consequence}", content.describe()),
        )
    };
    match content {
        Content::CumulativeCounts | Content::CumulativeAmounts => because(
            &[Transform::Diff],
            ", so the differences are what is new in each period",
        ),
        _ if usage == Usage::Levels => because(&[], ""),
        Content::Prices | Content::Index if !is_positive => because(
            &[Transform::Diff],
            ", but some are zero or below and have no logarithm; if those mark gaps, list them \
             under data.missing and use \"log-return\"",
        ),
        Content::Prices => because(&[Transform::LogReturn], ", whose returns are modelled"),
        Content::Index if usage == Usage::System && spacing.periods_of_a_year().is_some() => {
            because(&[Transform::AnnualizedChange], ", whose growth is modelled")
        }
        Content::Index => because(&[Transform::PercentChange], ", whose growth is modelled"),
        Content::Logarithm => because(&[Transform::Diff], ", whose differences are growth rates"),
        Content::Rate if spacing.frequent && usage == Usage::Alone => because(
            &[Transform::Diff],
            ", which can reach zero, so its changes are modelled and not its returns",
        ),
        Content::StepRate if usage == Usage::Alone => {
            because(&[Transform::Diff], ", so its changes are modelled")
        }
        Content::Volumes if is_positive => {
            because(&[Transform::Log], ", which are positive and skewed")
        }
        Content::Level | Content::Percentage
            if usage == Usage::Alone
                && is_skewed(profile)
                && (content == Content::Level || spacing.frequent) =>
        {
            because(
                &[Transform::Log],
                ", positive and skewed; the logarithm keeps forecasts above zero",
            )
        }
        _ => because(&[], ""),
    }
}

/// Selects the transforms of a column. They are the user's if any are set, or else those of the
/// column's FRED transform code, or else those that suit its content. A model with its own trend
/// ignores the code.
pub fn treatment(
    profile: &Profile,
    spacing: &Spacing,
    usage: Usage,
    choices: &Choices,
) -> Treatment {
    if let Some(steps) = choices.transforms(profile.name()) {
        return Treatment::new(&steps, "");
    }
    match profile.column.transform_code {
        Some(code) if usage != Usage::Levels => by_code(code),
        _ => by_content(profile, spacing, usage),
    }
}

/// Returns whether the columns need different transforms.
pub fn differ(treatments: &[Treatment]) -> bool {
    treatments
        .iter()
        .any(|other| other.steps != treatments[0].steps)
}

/// Adds the `data.transform` line, unless no column is transformed. If the columns need different
/// transforms, its value is a table keyed by column name.
pub fn describe(proposal: &mut Proposal, profiles: &[Profile], treatments: &[Treatment]) {
    if !differ(treatments) {
        if !treatments[0].steps.is_empty() {
            proposal.set_data("transform", treatments[0].value(), &treatments[0].reason);
        }
        return;
    }
    let mut table = serde_json::Map::new();
    let mut reasons: Vec<String> = Vec::new();
    let mut explained: Vec<&str> = Vec::new();
    for (profile, treatment) in profiles.iter().zip(treatments) {
        if treatment.steps.is_empty() {
            continue;
        }
        table.insert(profile.name().into(), treatment.value());
        if !treatment.reason.is_empty() && !explained.contains(&treatment.reason.as_str()) {
            explained.push(&treatment.reason);
            let alike = profiles.iter().zip(treatments);
            let alike = alike.filter(|(_, other)| other.reason == treatment.reason);
            let names: Vec<&str> = alike.map(|(profile, _)| profile.name()).collect();
            reasons.push(format!("for {}, {}", text::list(&names), treatment.reason));
        }
    }
    proposal.set_data("transform", Value::Object(table), reasons.join("; "));
}

/// Adds `negatives = "missing"` if some `counts` are negative, which marks corrections of earlier
/// counts. It also does so if `others_may_be_negative`, which says that other series of a panel may
/// have such corrections.
pub fn describe_corrections(proposal: &mut Proposal, counts: &[f64], has_unseen_series: bool) {
    let corrections = counts.iter().filter(|&&count| count < 0.0).count();
    let found = if corrections > 0 {
        format!(
            "the counts are negative in {}",
            text::count(corrections, "period")
        )
    } else if has_unseen_series {
        "a count may be negative in some series".into()
    } else {
        return;
    };
    let comment = format!(
        "{found}, which corrects earlier ones; such a period gets no observation, and the earlier \
         counts stay too high by the correction"
    );
    proposal.set_data("negatives", json!("missing"), comment);
}

/// Returns the command-line flags that make `init` treat a column as having this `content`.
fn flags_for(content: Content, spacing: &Spacing) -> String {
    let transform = match content {
        Content::Counts => {
            return format!("--transform none --kind {}", candidates::count_kind().name);
        }
        Content::Prices => Transform::LogReturn.name(),
        Content::Index => Transform::PercentChange.name(),
        Content::Volumes => Transform::Log.name(),
        Content::Rate if !spacing.frequent => "none",
        Content::Rate
        | Content::StepRate
        | Content::Logarithm
        | Content::CumulativeCounts
        | Content::CumulativeAmounts => Transform::Diff.name(),
        Content::Returns | Content::Percentage | Content::Durations | Content::Level => "none",
    };
    format!("--transform {transform}")
}

/// Adds a question about the first column whose classification is ambiguous, unless the user or a
/// transform code in the file has set its transform.
pub fn ask_about_content(
    proposal: &mut Proposal,
    profiles: &[Profile],
    spacing: &Spacing,
    choices: &Choices,
) {
    if choices.has_data("transform") {
        return;
    }
    for profile in profiles {
        if let Some(alternative) = profile.classification.alternative
            && profile.column.transform_code.is_none()
        {
            proposal.ask(format!(
                "Does {} hold {}, as is assumed here, or {}? Its name and values do not settle \
                 that. For the latter, delete this file and run init again with {}.",
                text::list(&[profile.name()]),
                profile.content().describe(),
                alternative.describe(),
                flags_for(alternative, spacing)
            ));
            return;
        }
    }
}
