//! The models that `init` proposes, and the lines of `[model]` and `[forecast]`.
//!
//! The choices depend on a `DataProfile`, which summarises the series as the model will see it,
//! after its transforms. A *kind* is a type of model, as `model.kind` names it. A *panel* is a data
//! set of many series that are fitted one by one.

use serde_json::json;
use tractable_engine::models::candidates::{self, ProposedModel};
use tractable_engine::models::recommendation::{DataProfile, SeriesType};

use super::proposed_config::{ConfigLine, ProposedConfig};
use super::row_spacing::{RowPeriod, RowSpacing};
use super::user_settings::InitUserSettings;

/// The forecast horizon, in periods, of the banking rules for market risk. It is also the default
/// for rows that have no regular calendar period.
const RISK_HORIZON: usize = 10;
/// The minimum number of observations for each lag of a proposed autoregression.
const MIN_OBSERVATIONS_PER_LAG: u64 = 5;

/// Returns the lines of one model: its kind, the options that the kind recommends for the data, and
/// the candidate's own options, which take precedence. The recommended lags are capped by the
/// number of `observations`.
fn model_lines(
    candidate: &ProposedModel,
    data_profile: &DataProfile,
    observations: usize,
) -> Vec<ConfigLine> {
    let mut lines = vec![ConfigLine::new(
        "model",
        "kind",
        json!(candidate.kind.name),
        &candidate.comment,
    )];
    for mut recommended in (candidate.kind.recommend)(data_profile).options {
        if let ("lags", Some(lags)) = (recommended.key, recommended.value.as_u64()) {
            recommended.value = json!(lags.min(observations as u64 / MIN_OBSERVATIONS_PER_LAG));
        }
        if !candidate.options.contains_key(recommended.key) {
            lines.push(ConfigLine::new(
                "model",
                recommended.key,
                recommended.value,
                recommended.comment,
            ));
        }
    }
    for (key, value) in &candidate.options {
        lines.push(ConfigLine::new("model", key, value.clone(), ""));
    }
    lines
}

/// Selects the models to propose.
///
/// For a VAR, or if the user has set `[model]` keys or `data.variance_x`, there is one model: the
/// kind that the user named, or else a kind that accepts those keys. A panel also gets one model.
/// Any other series gets the list of candidates that suit it.
pub fn select_models(
    data_profile: &DataProfile,
    is_panel: bool,
    user_settings: &InitUserSettings,
) -> Vec<ProposedModel> {
    let keys = user_settings.model_keys();
    if data_profile.is_multivariate || !keys.is_empty() || user_settings.has_data_key("variance_x")
    {
        let kind = user_settings
            .kind()
            .unwrap_or_else(|| candidates::default_kind(data_profile, &keys));
        let comment = if kind.capabilities.multivariate {
            "several series that move together"
        } else {
            "`tractable models` lists the other kinds"
        };
        vec![ProposedModel::new(kind.name, kind, comment)]
    } else if is_panel {
        vec![candidates::for_panel(data_profile)]
    } else {
        candidates::for_series(data_profile)
    }
}

/// Adds the lines of the `candidates`: a `[model]` table for one, or named `[[model]]` tables for
/// several.
pub fn add_model_lines(
    proposal: &mut ProposedConfig,
    candidates: &[ProposedModel],
    data_profile: &DataProfile,
    observations: usize,
) {
    for (position, candidate) in candidates.iter().enumerate() {
        let mut lines = model_lines(candidate, data_profile, observations);
        if candidates.len() > 1 {
            lines.insert(
                0,
                ConfigLine::new("model", "name", json!(candidate.name), ""),
            );
            for line in &mut lines {
                line.table_index = Some(position);
            }
        }
        proposal.lines.extend(lines);
    }
}

/// Returns the conventional forecast horizon for such data, in periods.
pub fn default_horizon(spacing: &RowSpacing, data_profile: &DataProfile, is_var: bool) -> usize {
    match (spacing.period, spacing.periods_per_year()) {
        // A VAR forecasts two years ahead, as central banks do.
        (
            RowPeriod::Month | RowPeriod::Quarter | RowPeriod::HalfYear | RowPeriod::Year,
            Some(periods_per_year),
        ) if is_var => 2 * periods_per_year,
        _ if data_profile.is_returns() || data_profile.series_type == SeriesType::RateChanges => {
            RISK_HORIZON
        }
        // The horizons are two weeks for daily data, two months for weekly, one year for monthly,
        // two years for quarterly and half-yearly, and five years (a medium-term plan) for yearly
        // data.
        (RowPeriod::Day, _) => 14,
        (RowPeriod::Week | RowPeriod::Quarter, _) => 8,
        (RowPeriod::Month, _) => 12,
        (RowPeriod::HalfYear, _) => 4,
        (RowPeriod::Year, _) => 5,
        _ => RISK_HORIZON,
    }
}

/// Adds the line of `forecast.horizon`.
pub fn add_forecast_line(
    proposal: &mut ProposedConfig,
    spacing: &RowSpacing,
    data_profile: &DataProfile,
    is_var: bool,
) {
    let horizon = default_horizon(spacing, data_profile, is_var);
    let comment = if is_var {
        "periods ahead; conditions = { series = [...] } adds a scenario"
    } else if spacing.period == RowPeriod::Irregular {
        "rows ahead; the dates are uneven, so this is not a fixed length of time"
    } else if data_profile.is_returns() {
        "periods ahead, with value at risk and expected shortfall"
    } else {
        "periods ahead"
    };
    proposal.lines.push(ConfigLine::new(
        "forecast",
        "horizon",
        json!(horizon),
        comment,
    ));
}
