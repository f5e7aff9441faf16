//! Builds the configuration that `init` proposes for a data file. It selects the columns, then
//! their transforms, the calendar settings, the models and the forecast, and finally applies the
//! user's own settings.
//!
//! A `FileProfile` is the reader's sample of the file's numeric columns. The `profiles` (classified
//! columns) and their `transforms` are parallel lists, and the first column decides whatever must
//! be the same for all. The *content* of a column is the kind of series that it holds, such as
//! prices or counts. A *high-frequency* series has periods of a week or less. A *panel* is a data
//! set of many series that are fitted one by one.

use serde_json::json;
use tractable_core::series::Transform;
use tractable_engine::models::recommendation::{DataProfile, SeriesType};
use tractable_readers::{FileProfile, string_or_array};

use super::backtest_settings::BacktestProfile;
use super::classify::MIN_TREND_RISING_SHARE;
use super::column_content::ColumnContent;
use super::column_selection::{self, ColumnProfile};
use super::column_statistics::ColumnStatistics;
use super::proposed_config::ProposedConfig;
use super::row_spacing::{RowPeriod, RowSpacing};
use super::transform_selection::{self, ColumnTransformChoice, TargetModelClass};
use super::user_settings::InitUserSettings;
use super::{calendar_settings, model_selection};

/// The share of zero returns above which a series counts as stale. A log-normal stochastic variance
/// may collapse towards zero on such a series.
const STALE_ZERO_SHARE: f64 = 0.05;
/// The dispersion index (variance over the Poisson variance) above which counts are strongly
/// overdispersed. A Poisson model of such counts discards its estimate of the level at every step.
const STRONG_OVERDISPERSION: f64 = 5.0;
/// The minimum number of observations in which a changing variance can be distinguished from a
/// constant one.
const MIN_VOLATILITY_OBSERVATIONS: usize = 60;
/// The keys of `[data]` that add regressors to the mean equation.
const REGRESSOR_KEYS: [&str; 6] = ["x", "harmonics", "factors", "trend", "steps", "pulses"];

/// A proposed configuration, with the information on its series that is needed to recommend the
/// options of a VAR and of the backtest.
pub struct InitProposal {
    pub proposal: ProposedConfig,
    pub backtest: BacktestProfile,
    /// For each series, whether large shocks are a normal part of its distribution, as they are for
    /// returns, rather than outliers.
    pub heavy_tailed: Vec<bool>,
}

/// Returns whether a column holds counts per period after its transforms.
fn is_counts_after_transform(
    profile: &ColumnProfile,
    column_transform: &ColumnTransformChoice,
) -> bool {
    match profile.content() {
        ColumnContent::Counts => column_transform.steps.is_empty(),
        ColumnContent::CumulativeCounts => column_transform.steps == [Transform::Diff],
        _ => false,
    }
}

/// Returns the type of the series that the model will see, after the transforms. It is counts or
/// durations only if every column is of that type. Otherwise the first column decides.
fn classify_modelled_series(
    profiles: &[ColumnProfile],
    transforms: &[ColumnTransformChoice],
    spacing: &RowSpacing,
    user_settings: &InitUserSettings,
) -> SeriesType {
    // The models of counts and of durations accept neither lags nor regressors of the variance.
    let wants_autoregression =
        user_settings.model_keys().contains(&"lags") || user_settings.has_data_key("variance_x");
    let mut columns_with_transforms = profiles.iter().zip(transforms);
    if !wants_autoregression
        && columns_with_transforms
            .clone()
            .all(|(profile, column_transform)| is_counts_after_transform(profile, column_transform))
    {
        return SeriesType::Counts;
    }
    if !wants_autoregression
        && columns_with_transforms.all(|(profile, column_transform)| {
            profile.content() == ColumnContent::Durations && column_transform.steps.is_empty()
        })
    {
        return SeriesType::Durations;
    }
    let is_slower_than_monthly = spacing.periods_per_year().is_some_and(|count| count < 12);
    let takes_log_return = transforms[0].steps.contains(&Transform::LogReturn);
    match (profiles[0].content(), transforms[0].takes_changes()) {
        (ColumnContent::Returns, false) if !is_slower_than_monthly => SeriesType::Returns,
        (ColumnContent::StepRate, true) => SeriesType::RateChanges,
        (ColumnContent::Rate, true) if spacing.is_high_frequency && !takes_log_return => {
            SeriesType::RateChanges
        }
        (ColumnContent::CumulativeAmounts | ColumnContent::CumulativeCounts, true) | (_, false) => {
            SeriesType::Persistent
        }
        // `SeriesType::Prices` stands for any level that is modelled by its changes.
        (_, true) => SeriesType::Prices,
    }
}

/// Returns whether the columns are to be modelled jointly in a VAR. The user's kind of model
/// decides, if there is one. Otherwise several low-frequency columns make a VAR, unless they are
/// all counts, `y` is `"*"` or a family is set.
fn should_use_var(
    profiles: &[ColumnProfile],
    spacing: &RowSpacing,
    user_settings: &InitUserSettings,
) -> bool {
    if let Some(kind) = user_settings.kind() {
        return kind.capabilities.multivariate;
    }
    profiles.len() > 1
        && !spacing.is_high_frequency
        && !user_settings.selects_all_columns()
        && !user_settings.model_keys().contains(&"family")
        && !profiles.iter().all(|profile| profile.content().is_counts())
}

/// Summarises the data for the choice of models. `modelled` holds the statistics of the first
/// series after its transforms. `has_regressors` is left false, for the caller to set once the
/// seasonal terms are known.
fn build_data_profile(
    series_type: SeriesType,
    modelled: &ColumnStatistics,
    spacing: &RowSpacing,
    is_var: bool,
) -> DataProfile {
    let differenced = matches!(series_type, SeriesType::Prices | SeriesType::RateChanges);
    // In a model with lags, a repeated value gives a residual of zero. Only high-frequency changes
    // are modelled without lags, and for those it is a zero change that does so.
    let unchanged_share = match (differenced, spacing.is_high_frequency) {
        (true, true) => modelled.zero_share,
        (true, false) => modelled.zero_share.max(modelled.changes.zero_share),
        (false, _) => modelled.changes.zero_share,
    };
    DataProfile {
        series_type,
        is_multivariate: is_var,
        is_high_frequency: spacing.is_high_frequency,
        is_quarterly: spacing.period == RowPeriod::Quarter,
        is_differenced: differenced,
        unchanged_fraction: unchanged_share,
        has_many_zeros: modelled.zero_share > STALE_ZERO_SHARE,
        is_overdispersed: modelled.dispersion_index > STRONG_OVERDISPERSION,
        is_short: modelled.count < MIN_VOLATILITY_OBSERVATIONS,
        is_trending: series_type == SeriesType::Persistent
            && modelled.changes.rising_share > MIN_TREND_RISING_SHARE,
        has_regressors: false,
    }
}

/// Handles `y = "*"` when the columns need different transforms, since `"*"` allows only one for
/// all. The columns are listed by name instead. If the file has more columns than were sampled,
/// `"*"` stays and all get the transform of the first.
fn list_columns_if_needed(
    file_profile: &FileProfile,
    profiles: &mut Vec<ColumnProfile>,
    transforms: &mut Vec<ColumnTransformChoice>,
    user_settings: &mut InitUserSettings,
) {
    if !user_settings.selects_all_columns() || !transform_selection::transforms_differ(transforms) {
        return;
    }
    if file_profile.has_more_columns {
        profiles.truncate(1);
        transforms.truncate(1);
    } else {
        let names: Vec<String> = profiles
            .iter()
            .map(|profile| profile.name().into())
            .collect();
        user_settings.tables["data"]["y"] = string_or_array(&names);
    }
}

/// Adds the `[data]` settings that counts may need, `negatives` and `absent`. `counts` are the
/// per-period counts of the first series.
fn add_count_settings(
    proposal: &mut ProposedConfig,
    profiles: &[ColumnProfile],
    counts: &[f64],
    spacing: &RowSpacing,
    is_panel: bool,
    user_settings: &InitUserSettings,
) {
    let may_have_corrections = profiles.iter().any(|profile| {
        profile.content() == ColumnContent::CumulativeCounts || profile.statistics.min < 0.0
    });
    transform_selection::add_negatives_setting(proposal, counts, is_panel && may_have_corrections);
    if !user_settings.has_data_key("absent") {
        calendar_settings::add_absent_setting(proposal, &profiles[0], spacing);
    }
}

/// Returns whether to test the series for seasonality. Returns and rate changes have no season
/// worth modelling, a VAR's year of lags captures one, and the user's regressors or `seasonal`
/// option may already do so.
fn should_test_seasonality(data_profile: &DataProfile, user_settings: &InitUserSettings) -> bool {
    let has_user_seasonal_terms = ["x", "harmonics", "factors"]
        .iter()
        .any(|key| user_settings.has_data_key(key))
        || user_settings.model_keys().contains(&"seasonal");
    !(has_user_seasonal_terms
        || data_profile.is_multivariate
        || data_profile.is_returns()
        || data_profile.series_type == SeriesType::RateChanges)
}

/// Builds the proposed configuration for the file that `file_profile` describes, given the user's
/// own settings.
pub fn propose(file_profile: &FileProfile, mut user_settings: InitUserSettings) -> InitProposal {
    let spacing = RowSpacing::infer(
        file_profile.times.as_ref(),
        file_profile.columns[0].series.values.len(),
    );
    let mut profiles = column_selection::select_columns(file_profile, &spacing, &user_settings);
    let is_var = should_use_var(&profiles, &spacing, &user_settings);
    let is_panel = file_profile.is_long_panel
        || user_settings.selects_all_columns()
        || (profiles.len() > 1 && !is_var);
    let model_class = TargetModelClass::new(is_var, &user_settings);
    let select_for_column = |profile| {
        transform_selection::select_transform(profile, &spacing, model_class, &user_settings)
    };
    let mut transforms: Vec<ColumnTransformChoice> =
        profiles.iter().map(select_for_column).collect();
    let series_type = classify_modelled_series(&profiles, &transforms, &spacing, &user_settings);
    list_columns_if_needed(
        file_profile,
        &mut profiles,
        &mut transforms,
        &mut user_settings,
    );
    let values = transforms[0].apply_approximately(&profiles[0].column.series.values);
    let modelled = ColumnStatistics::compute(&values);
    let mut data_profile = build_data_profile(series_type, &modelled, &spacing, is_var);

    let mut proposal = ProposedConfig::default();
    column_selection::add_column_lines(&mut proposal, file_profile, &profiles, &user_settings);
    transform_selection::add_transform_line(&mut proposal, &profiles, &transforms);
    transform_selection::add_content_question(&mut proposal, &profiles, &spacing, &user_settings);
    let is_counts = series_type == SeriesType::Counts && !is_var;
    if is_counts {
        add_count_settings(
            &mut proposal,
            &profiles,
            &values,
            &spacing,
            is_panel,
            &user_settings,
        );
    }
    if series_type == SeriesType::RateChanges && data_profile.has_many_zeros {
        let comment = "a zero change in the rate is a real observation, and \"missing\" would \
                       overstate the volatility";
        proposal.add_data_line("zeros", json!("keep"), comment);
    }
    // A model with its own trend holds the season in its state, instead of in regressors.
    let has_seasonal_state = model_class == TargetModelClass::Trend && !is_counts;
    if should_test_seasonality(&data_profile, &user_settings) && !has_seasonal_state {
        calendar_settings::add_seasonal_regressors(&mut proposal, &values, &spacing, is_counts);
    }
    let is_set = |key: &&str| proposal.has_data_key(key) || user_settings.has_data_key(key);
    data_profile.has_regressors = REGRESSOR_KEYS.iter().any(is_set);

    let candidates = model_selection::select_models(&data_profile, is_panel, &user_settings);
    model_selection::add_model_lines(&mut proposal, &candidates, &data_profile, modelled.count);
    if should_test_seasonality(&data_profile, &user_settings) && has_seasonal_state {
        calendar_settings::add_seasonal_state(&mut proposal, &values, &spacing);
    }
    // The user would have to supply the future values of any regressors from the file.
    if !user_settings.needs_future_values() {
        model_selection::add_forecast_line(&mut proposal, &spacing, &data_profile, is_var);
    }
    proposal.apply_user_settings(&user_settings.tables);
    let is_heavy_tailed = |profile: &ColumnProfile| {
        spacing.is_high_frequency
            || matches!(
                profile.content(),
                ColumnContent::Prices | ColumnContent::Returns
            )
    };
    let has_season = ["harmonics", "factors"]
        .iter()
        .any(|key| proposal.has_data_key(key))
        || proposal.has_key("model", "seasonal");
    InitProposal {
        proposal,
        backtest: BacktestProfile {
            horizon: model_selection::default_horizon(&spacing, &data_profile, is_var),
            is_returns: data_profile.is_returns() && !is_var,
            is_differenced: data_profile.is_differenced,
            is_counts,
            has_season,
            periods_per_year: spacing.periods_per_year(),
        },
        heavy_tailed: profiles.iter().map(is_heavy_tailed).collect(),
    }
}
