//! The transforms that turn each column into the series to model.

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

/// A positive series is modelled in logarithms if its largest value is this many times as far above the
/// median as its smallest is below. Normal errors would then give it negative forecasts.
const SKEWED: f64 = 3.0;
/// Its standard deviation must also be this share of its mean, or the logarithm is nearly linear.
const LEAST_VARIATION: f64 = 0.25;

/// The transforms of one column.
pub struct Treatment {
    pub steps: Vec<Transform>,
    /// Why they were proposed. It is empty if they are the user's.
    pub reason: String,
}

/// How the series are to be modelled.
#[derive(Clone, Copy, PartialEq)]
pub enum Usage {
    /// Each by a model of its own that wants a stationary series.
    Alone,
    /// Together, in a VAR.
    System,
    /// By a model that has a trend of its own, and so wants levels.
    Levels,
}

impl Usage {
    /// The usage that follows from the user's kind of model.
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

    /// Whether the modelled values are changes.
    pub fn differences(&self) -> bool {
        self.steps.iter().copied().any(is_change)
    }

    /// A series with the seasons and the zeros of the transformed column, row by row. A relative change
    /// stands as a log return, and a change across a gap or from a value without a logarithm is NaN.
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

    fn value(&self) -> Value {
        let names: Vec<String> = self.steps.iter().map(|step| step.name().into()).collect();
        one_or_list(&names)
    }
}

/// The transforms for a code of FRED-MD and FRED-QD, from the appendix of McCracken and Ng (2016).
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

fn is_skewed(profile: &Profile) -> bool {
    let statistics = &profile.statistics;
    statistics.min > 0.0
        && statistics.coefficient_of_variation > LEAST_VARIATION
        && statistics.max - statistics.median > SKEWED * (statistics.median - statistics.min)
}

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

/// The user's transforms of a column, or else those of its code in the file, or else those of its content.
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

/// Whether the columns need different transforms.
pub fn differ(treatments: &[Treatment]) -> bool {
    treatments
        .iter()
        .any(|other| other.steps != treatments[0].steps)
}

/// Adds the `transform` line, unless every column stays as it is.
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

/// Adds `negatives` for counts that have corrections. The series of a panel that were not looked at may
/// have them too.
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

/// The flags with which `init` treats a column as having this content.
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

/// Asks about the first column whose content is in doubt, unless the user or the file has set its transform.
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
