//! The models that `init` proposes, and the lines of `[model]`, `[forecast]` and `[backtest]`.
//!
//! The choices depend on a `DataProfile`, which summarises the series as the model will see it,
//! after its transforms.

use serde_json::json;

use super::choices::Choices;
use super::document::{Line, Proposal};
use super::spacing::{Period, Spacing};
use tractable_engine::models;
use tractable_engine::models::advice::{Look, Nature};
use tractable_engine::models::candidates::{self, Candidate};

/// The forecast horizon, in periods, of the banking rules for market risk. It is also the default
/// for rows that have no regular calendar period.
const RISK_HORIZON: usize = 10;
/// The minimum number of observations for each lag of a proposed autoregression.
const OBSERVATIONS_PER_LAG: u64 = 5;

/// Returns the lines of one model: its kind, the options that the kind recommends for the data, and
/// the candidate's own options, which take precedence. The recommended lags are capped by the
/// number of `observations`.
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

/// Selects the models to propose.
///
/// For a VAR, or if the user has set `[model]` keys or `data.variance_x`, there is one model: the
/// kind that the user named, or else a kind that accepts those keys. A panel also gets one model.
/// Any other series gets the list of candidates that suit it.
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

/// Adds the lines of the `candidates`: a `[model]` table for one, or named `[[model]]` tables for
/// several.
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

/// Returns the conventional forecast horizon for such data, in periods.
fn horizon(spacing: &Spacing, look: &Look, is_system: bool) -> usize {
    match (spacing.period, spacing.periods_of_a_year()) {
        // A VAR forecasts two years ahead, as central banks do.
        (Period::Month | Period::Quarter | Period::HalfYear | Period::Year, Some(year))
            if is_system =>
        {
            2 * year
        }
        _ if look.is_returns() || look.nature == Nature::RateChanges => RISK_HORIZON,
        // The horizons are two weeks for daily data, two months for weekly, one year for monthly,
        // two years for quarterly and half-yearly, and five years (a medium-term plan) for yearly
        // data.
        (Period::Day, _) => 14,
        (Period::Week | Period::Quarter, _) => 8,
        (Period::Month, _) => 12,
        (Period::HalfYear, _) => 4,
        (Period::Year, _) => 5,
        _ => RISK_HORIZON,
    }
}

/// Adds the suggested `[backtest]` lines and `forecast.horizon`. The forecast is left out if it
/// `needs_future_values` of regressors, which the user would have to supply.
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
