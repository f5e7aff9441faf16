//! The lines of `[model]`, `[forecast]` and `[backtest]`.

use serde_json::json;

use super::choices::Choices;
use super::document::{Line, Proposal};
use super::spacing::{Period, Spacing};
use tractable_engine::models;
use tractable_engine::models::advice::{Look, Nature};
use tractable_engine::models::candidates::{self, Candidate};

/// The horizon of banking rules for market risk, which also serves rows without a calendar.
const RISK_HORIZON: usize = 10;
/// An autoregression has at least this many observations for each lag.
const OBSERVATIONS_PER_LAG: u64 = 5;

/// The lines of one model: its kind, the options that were chosen with it, and those that the kind advises.
fn model_lines(candidate: &Candidate, look: &Look, observations: usize) -> Vec<Line> {
    let mut lines = vec![Line::new(
        "model",
        "kind",
        json!(candidate.kind.name),
        &candidate.comment,
    )];
    for mut advised in (candidate.kind.advise)(look).options {
        if let ("lags", Some(lags)) = (advised.key, advised.value.as_u64()) {
            advised.value = json!(lags.min(observations as u64 / OBSERVATIONS_PER_LAG));
        }
        if !candidate.options.contains_key(advised.key) {
            lines.push(Line::new(
                "model",
                advised.key,
                advised.value,
                advised.comment,
            ));
        }
    }
    for (key, value) in &candidate.options {
        lines.push(Line::new("model", key, value.clone(), ""));
    }
    lines
}

/// The user's kind, or the one kind that takes the user's options, or else the models that suit the series.
pub fn choose(look: &Look, is_panel: bool, choices: &Choices) -> Vec<Candidate> {
    let keys = choices.model_keys();
    if look.several || !keys.is_empty() || choices.has_data("variance_x") {
        let kind = choices
            .kind()
            .unwrap_or_else(|| models::proposed(look, &keys));
        let comment = if kind.multivariate {
            "several series that move together"
        } else {
            "`tractable models` lists the others"
        };
        vec![Candidate::new(kind.name, kind, comment)]
    } else if is_panel {
        vec![candidates::for_panel(look)]
    } else {
        candidates::for_series(look)
    }
}

/// Adds these models, as a list if there are several.
pub fn describe(
    proposal: &mut Proposal,
    candidates: &[Candidate],
    look: &Look,
    observations: usize,
) {
    for (position, candidate) in candidates.iter().enumerate() {
        let mut lines = model_lines(candidate, look, observations);
        if candidates.len() > 1 {
            lines.insert(0, Line::new("model", "name", json!(candidate.name), ""));
            for line in &mut lines {
                line.entry = Some(position);
            }
        }
        proposal.lines.extend(lines);
    }
}

/// The usual horizon for such data, in periods.
fn horizon(spacing: &Spacing, look: &Look, is_system: bool) -> usize {
    match (spacing.period, spacing.periods_of_a_year()) {
        // Central banks forecast two years ahead.
        (Period::Month | Period::Quarter | Period::HalfYear | Period::Year, Some(year))
            if is_system =>
        {
            2 * year
        }
        _ if look.is_returns() || look.nature == Nature::RateChanges => RISK_HORIZON,
        // Two weeks, two months, a year, two years and a medium-term plan.
        (Period::Day, _) => 14,
        (Period::Week | Period::Quarter, _) => 8,
        (Period::Month, _) => 12,
        (Period::HalfYear, _) => 4,
        (Period::Year, _) => 5,
        _ => RISK_HORIZON,
    }
}

/// Adds the forecast, unless it `needs_scenario`, and the settings of a backtest.
pub fn describe_forecast(
    proposal: &mut Proposal,
    spacing: &Spacing,
    look: &Look,
    is_system: bool,
    needs_scenario: bool,
) {
    let horizon = horizon(spacing, look, is_system);
    proposal
        .backtest
        .push(Line::new("backtest", "horizons", json!([1, horizon]), ""));
    if look.is_returns() {
        proposal.backtest.push(Line::new(
            "backtest",
            "risk_levels",
            json!([0.01, 0.05]),
            "",
        ));
    }
    if needs_scenario {
        return;
    }
    let comment = if is_system {
        "periods ahead; conditions = { series = [...] } adds a scenario"
    } else if spacing.period == Period::Irregular {
        "rows ahead; the dates are uneven, so this is no fixed length of time"
    } else if look.is_returns() {
        "periods ahead, with value at risk and expected shortfall"
    } else {
        "periods ahead"
    };
    proposal
        .lines
        .push(Line::new("forecast", "horizon", json!(horizon), comment));
}
