//! A backtest's recommendation in words, as a table and as a chart.
//!
//! A *candidate* is a model, a pool or a baseline. CRPS is the continuous ranked probability score.

use tractable_core::stats;
use tractable_core::text::{self, format_significant};

use super::evaluation::Evaluation;
use super::recommendation::{Candidate, Criterion, Recommendation};
use crate::config::forecast::USUAL_RECALIBRATION_WINDOW;
use crate::report::bar_chart::{self, Bar};
use crate::report::p_value::{SIGNIFICANCE_LEVEL, format_p_value, format_p_value_in_brackets};
use crate::report::period_unit::PeriodUnit;
use crate::report::picture::Picture;
use crate::report::prose::{join_with_and, sentence};
use crate::report::text_table::TextTable;
use crate::store::RecommendationRecord;

/// The largest number of series that a sentence names for one candidate. More are counted.
const MAX_NAMED_SERIES: usize = 4;

impl Criterion {
    /// Returns the name of the loss in a sentence.
    pub fn noun(self) -> &'static str {
        match self {
            Self::JointLoss => "joint loss",
            Self::Crps => "CRPS",
            Self::RelativeCrps => "mean CRPS ratio",
        }
    }
}

/// Returns a candidate's name in backticks, after "the baseline" if it is one.
fn mention(candidate: &Candidate) -> String {
    if candidate.is_baseline {
        format!("the baseline `{}`", candidate.name)
    } else {
        format!("`{}`", candidate.name)
    }
}

/// Returns the words that open a sentence on the recommendation's horizon.
fn horizon_phrase(recommendation: &Recommendation, unit: PeriodUnit) -> String {
    match (recommendation.criterion, recommendation.horizon) {
        (Criterion::JointLoss, 2..) => {
            format!("for the sum of {}", unit.count(recommendation.horizon))
        }
        (_, horizon) => unit.ahead(horizon),
    }
}

/// Returns what to use and why, when `chosen` is recommended.
fn describe_choice(
    evaluation: &Evaluation,
    recommendation: &Recommendation,
    chosen: &Candidate,
) -> String {
    let mut subject = mention(chosen);
    if evaluation.is_recalibrated(&chosen.name, recommendation.horizon) {
        subject += " with recalibration";
    }
    let noun = recommendation.criterion.noun();
    let is_alone = recommendation.candidates.len() == 1;
    let no_comparison =
        "add `baselines` under `[backtest]` to see whether it beats simple forecasts";
    let is_short = recommendation.required_forecasts.is_some();
    match (recommendation.criterion, recommendation.qualified().count()) {
        (Criterion::JointLoss, _) if is_alone && is_short => {
            format!("no test of risk rejects {subject}; {no_comparison}")
        }
        (Criterion::JointLoss, 1) if is_short => {
            format!("use {subject} for now: it alone is not ruled out")
        }
        (Criterion::JointLoss, count) if is_short => format!(
            "use {subject} for now: of the {count} that are not ruled out, it has the least joint loss"
        ),
        (Criterion::JointLoss, _) if is_alone => {
            format!("{subject} passes its tests of risk; {no_comparison}")
        }
        _ if is_alone => format!("{subject} was compared with nothing; {no_comparison}"),
        (Criterion::JointLoss, 1) => format!("use {subject}: it alone passes its tests of risk"),
        (Criterion::JointLoss, count) if recommendation.horizon > 1 => {
            format!("use {subject}: of the {count} that pass, it has the least joint loss")
        }
        (Criterion::JointLoss, count) => format!(
            "use {subject}: of the {count} that pass their tests of risk, it has the least joint \
             loss of value at risk and expected shortfall"
        ),
        _ if chosen.is_baseline => format!("use {subject}: no model has a lower {noun}"),
        _ => format!("use {subject}: it has the least {noun}"),
    }
}

/// Returns the candidates with which the `chosen` one is compared in words: the one with the least loss,
/// the next that qualifies, and the best baseline or, if a baseline was chosen, the best model. That last
/// is one that qualifies, if any does.
fn rivals<'a>(recommendation: &'a Recommendation, chosen: &Candidate) -> Vec<&'a Candidate> {
    let candidates = &recommendation.candidates;
    let has_other_role = |candidate: &&Candidate| candidate.is_baseline != chosen.is_baseline;
    let best_of_other_role = recommendation
        .qualified()
        .chain(candidates)
        .find(has_other_role);
    let notable = [
        candidates.first(),
        recommendation.qualified().nth(1),
        best_of_other_role,
    ];
    let is_rival = |candidate: &&Candidate| {
        let mut notable = notable.iter().flatten();
        candidate.name != chosen.name && notable.any(|rival| rival.name == candidate.name)
    };
    candidates.iter().filter(is_rival).collect()
}

/// Returns the clause that compares the `chosen` candidate with a `rival`.
fn describe_rival(
    recommendation: &Recommendation,
    chosen: &Candidate,
    rival: &Candidate,
) -> String {
    let mut name = mention(rival);
    match &rival.fault {
        Some(fault) if rival.loss < chosen.loss => {
            return format!(
                "{name} has a lower {}, but {fault}",
                recommendation.criterion.noun()
            );
        }
        Some(fault) if rival.loss.is_nan() => {
            return format!("{name} is ruled out, because {fault}");
        }
        Some(_) => name += ", which is ruled out,",
        None => {}
    }
    let mut size = String::new();
    if recommendation.criterion != Criterion::JointLoss {
        size = format!(" of {:.1}%", 100.0 * (1.0 - chosen.loss / rival.loss));
    }
    let judgement = match recommendation.p_value_against_leader(rival) {
        None => "rests on too few forecasts to be tested".into(),
        Some(p_value) if p_value < SIGNIFICANCE_LEVEL => {
            format!("is clear {}", format_p_value_in_brackets(p_value))
        }
        Some(p_value) => format!("is within noise {}", format_p_value_in_brackets(p_value)),
    };
    format!("its lead{size} over {name} {judgement}")
}

/// Returns the sentence that says which candidate is best for which series, if they are not all won by
/// the same one.
fn describe_series(recommendation: &Recommendation) -> Option<String> {
    if recommendation.criterion != Criterion::RelativeCrps {
        return None;
    }
    let candidates = &recommendation.candidates;
    let mut series_won = vec![Vec::new(); candidates.len()];
    for (series, name) in recommendation.series.iter().enumerate() {
        let crps_of = |candidate: &Candidate| candidate.crps_by_series[series];
        let least = stats::min(candidates.iter().map(crps_of));
        if let Some(winner) = candidates.iter().position(|other| crps_of(other) == least) {
            series_won[winner].push(format!("`{name}`"));
        }
    }
    let mut phrases = Vec::new();
    for (candidate, names) in candidates.iter().zip(series_won) {
        match names.len() {
            0 => {}
            1..=MAX_NAMED_SERIES => phrases.push(format!(
                "`{}` for {}",
                candidate.name,
                join_with_and(&names)
            )),
            count => phrases.push(format!("`{}` for {count} series", candidate.name)),
        }
    }
    (phrases.len() > 1).then(|| format!("Series by series, the best is {}.", phrases.join("; ")))
}

/// Returns the recommendation at one horizon with its reasons, in full sentences.
fn sentences(evaluation: &Evaluation, recommendation: &Recommendation) -> Vec<String> {
    let opening = horizon_phrase(recommendation, evaluation.unit);
    let Some(chosen) = recommendation.chosen() else {
        let leader = recommendation.leader();
        let fault = leader.fault.as_deref().unwrap_or_default();
        let name = mention(leader);
        if recommendation.candidates.len() == 1 {
            return vec![sentence(&format!(
                "{opening}, {name} is not recommended, because {fault}"
            ))];
        }
        let has_baselines = (recommendation.candidates.iter()).any(|other| other.is_baseline);
        let subject = if has_baselines {
            "no model or baseline"
        } else {
            "no model"
        };
        let detail = if leader.loss.is_nan() {
            format!("{name} is ruled out, because {fault}")
        } else {
            format!(
                "{name} has the least {}, but {fault}",
                recommendation.criterion.noun()
            )
        };
        return vec![
            sentence(&format!(
                "{opening}, {subject} passes, so none is recommended"
            )),
            sentence(&detail),
        ];
    };
    let choice = describe_choice(evaluation, recommendation, chosen);
    let mut sentences = vec![sentence(&format!("{opening}, {choice}"))];
    let mut rivals = rivals(recommendation, chosen);
    if let Some(required) = recommendation.required_forecasts {
        sentences.push(format!(
            "The record is too short to confirm that choice, which takes {required} forecasts."
        ));
        rivals.retain(|rival| rival.loss.is_nan() || rival.loss < chosen.loss);
    }
    // The clauses on the chosen candidate's lead come first, so that "its" refers to that candidate.
    rivals.sort_by_key(|rival| rival.loss.is_nan() || rival.loss < chosen.loss);
    let clauses: Vec<String> = (rivals.iter())
        .map(|rival| describe_rival(recommendation, chosen, rival))
        .collect();
    if !clauses.is_empty() {
        sentences.push(sentence(&clauses.join("; ")));
    }
    sentences.extend(describe_series(recommendation));
    sentences
}

/// Returns the sentences with which a backtest's answer opens: the recommendation at the shortest
/// horizon and at the longest, and what to try if every model fails its tests of risk.
pub fn opening_sentences(evaluation: &Evaluation, by_horizon: &[Recommendation]) -> Vec<String> {
    let Some(first) = by_horizon.first() else {
        return Vec::new();
    };
    let mut opening = sentences(evaluation, first);
    // A candidate that fails at the shortest horizon is ruled out at every other.
    let judges_risk = first.criterion == Criterion::JointLoss;
    if let [_, .., last] = by_horizon
        && (first.chosen().is_some() || !judges_risk)
        && (last.candidates.len() > 1 || last.chosen().is_none())
    {
        opening.extend(sentences(evaluation, last));
    }
    if judges_risk && !evaluation.info.is_recalibrated() {
        opening.extend(recalibration_advice(evaluation, first));
    }
    opening
}

/// Returns the advice to recalibrate, if no model qualifies in the `first` recommendation, or if the one
/// with the least loss lacks an expected shortfall at a later horizon.
fn recalibration_advice(evaluation: &Evaluation, first: &Recommendation) -> Option<String> {
    let setting =
        format!("`recalibrate = {USUAL_RECALIBRATION_WINDOW}` under `[backtest]` and `[forecast]`");
    if first.qualified().all(|candidate| candidate.is_baseline) {
        return Some(format!(
            "To correct each model's tails by its past forecasts, set {setting}."
        ));
    }
    let least_loss = &first.candidates[0];
    evaluation.horizon_without_shortfall(&least_loss.name)?;
    Some(format!(
        "Resampling its past shocks can give a model the missing expected shortfall: set {setting}."
    ))
}

/// Returns the recommendations as `backtest.json` holds them.
pub fn records(
    evaluation: &Evaluation,
    by_horizon: &[Recommendation],
) -> Vec<RecommendationRecord> {
    let record = |recommendation: &Recommendation| RecommendationRecord {
        horizon: recommendation.horizon,
        model: recommendation.chosen().map(|chosen| chosen.name.clone()),
        criterion: match recommendation.criterion {
            Criterion::JointLoss => "joint_loss".into(),
            Criterion::Crps | Criterion::RelativeCrps => "crps".into(),
        },
        reason: sentences(evaluation, recommendation).join(" "),
    };
    by_horizon.iter().map(record).collect()
}

/// Returns the caption and the table of every candidate's standing at each horizon, or `None` if there is
/// only one candidate.
pub fn table(by_horizon: &[Recommendation]) -> Option<(String, TextTable)> {
    let first = by_horizon
        .first()
        .filter(|first| first.candidates.len() > 1)?;
    let noun = first.criterion.noun();
    let header = ["model", "horizon", noun, "p"];
    let mut table = TextTable::new(header, 1).with_text_column("standing");
    for (index, recommendation) in by_horizon.iter().enumerate() {
        if index > 0 {
            table.push_row([]);
        }
        for candidate in &recommendation.candidates {
            let is_leader = candidate.name == recommendation.leader().name;
            let mut p_value = None;
            if !is_leader && !candidate.loss.is_nan() {
                p_value = recommendation.p_value_against_leader(candidate);
            }
            let standing = match (&candidate.fault, p_value) {
                (Some(fault), _) => fault,
                (None, _) if is_leader => "recommended",
                (None, None) => "too short a record to tell",
                (None, Some(p_value)) if p_value < SIGNIFICANCE_LEVEL => "clearly worse",
                (None, Some(_)) => "within noise",
            };
            table.push_row([
                candidate.name.clone(),
                recommendation.horizon.to_string(),
                format_significant(candidate.loss, 4),
                format_p_value(p_value.unwrap_or(f64::NAN)),
                standing.into(),
            ]);
        }
    }
    let caption = format!(
        "Recommendation by horizon: a lower {noun} is better, and p tests the difference from the \
         recommended one, or else from the first"
    );
    Some((caption, table))
}

/// Draws how far each candidate's loss lies above the least, leaving out those that have no loss. It is
/// empty for a single candidate.
pub fn chart(recommendation: &Recommendation, unit: PeriodUnit) -> Picture {
    let least = recommendation.candidates[0].loss;
    let mut bars = Vec::new();
    for candidate in &recommendation.candidates {
        if candidate.loss.is_nan() {
            continue;
        }
        let standing = match &candidate.fault {
            Some(_) => ", ruled out",
            None if candidate.name == recommendation.leader().name => ", recommended",
            None => "",
        };
        let excess = candidate.loss - least;
        let figure = match excess {
            0.0 => "least".into(),
            _ => format_significant(excess, 2),
        };
        bars.push(Bar {
            label: text::printable(&candidate.name),
            length: excess,
            annotation: figure + standing,
        });
    }
    let caption = format!(
        "The {} above the least, {} (smaller is better)",
        recommendation.criterion.noun(),
        horizon_phrase(recommendation, unit)
    );
    bar_chart::draw(&caption, &bars)
}
