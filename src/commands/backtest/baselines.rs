//! The baselines of a backtest: the check of `backtest.baselines` against the data, and the remarks on
//! them.
//!
//! The *reference* is the model of the configuration whose series the baselines forecast.

use tractable_core::error::{Error, Result};
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::inference::backtest::baselines::{Baseline, autoregression_model};
use tractable_engine::inference::backtest::{BacktestModel, BacktestPlan};

use crate::config::Config;
use crate::report::modelled_data::ModelledData;
use crate::report::prose::join_with_and;

/// Returns whether the `reference` model is of a series of returns.
fn is_of_returns(config: &Config, reference: &BacktestModel) -> bool {
    ModelledData::new(&reference.full_problem, &config.data_table(), false).is_return
}

/// Returns the sentence that lists the baselines that suit the data.
fn describe_suitable(reference: &BacktestModel, plan: &BacktestPlan) -> String {
    let suitable = Baseline::suitable(reference, plan).into_iter();
    let mut names: Vec<String> = suitable.map(|baseline| format!("\"{baseline}\"")).collect();
    match Baseline::max_lags(reference, plan) {
        Some(0) => names.push("\"ar(0)\"".into()),
        Some(max_lags) => names.push(format!("\"ar(0)\" to \"ar({max_lags})\"")),
        None => {}
    }
    if names.is_empty() {
        return "No baseline suits so few data. Choose a later backtest.start".into();
    }
    format!(
        "The baselines that suit these data are {}",
        join_with_and(&names)
    )
}

/// Returns the baselines that the configuration names. It is an error if one is unknown, does not suit
/// the data, or has the name of a model.
pub fn select(
    config: &Config,
    reference: &BacktestModel,
    plan: &BacktestPlan,
) -> Result<Vec<Baseline>> {
    let error = |message: String| config.backtest.section.error("baselines", message);
    let error_with_choices =
        |fault: String| error(format!("{fault}. {}", describe_suitable(reference, plan)));
    let mut baselines = Vec::new();
    for name in config.backtest.baseline_names() {
        let Some(baseline) = Baseline::parse(name) else {
            let fault = format!("there is no baseline {}", text::quoted(name));
            return Err(error_with_choices(fault));
        };
        if let Err(reason) = baseline.check(reference, plan) {
            let fault = format!("`{baseline}` does not suit these data: {reason}");
            return Err(error_with_choices(fault));
        }
        let name = baseline.to_string();
        if (config.models.iter()).any(|model| text::normalise_name(&model.name) == name) {
            return Err(error(format!(
                "a model is also called `{baseline}`. Give the model another name"
            )));
        }
        if !baselines.contains(&baseline) {
            baselines.push(baseline);
        }
    }
    Ok(baselines)
}

/// Returns the remarks on `baselines` that may not be what the user expects.
pub fn remarks(
    config: &Config,
    baselines: &[Baseline],
    reference: &BacktestModel,
    plan: &BacktestPlan,
) -> Vec<Remark> {
    let mut remarks = Vec::new();
    let observations = reference.initial_problem.observations;
    for &baseline in baselines {
        let is_naive = matches!(baseline, Baseline::RandomWalk | Baseline::SeasonalNaive);
        if is_naive && is_of_returns(config, reference) {
            remarks.push(Remark::Warning(format!(
                "the baseline `{baseline}` forecasts each return by an earlier return, which is easy \
                 to beat. For a random walk in the price, use \"ewma\" or \"ar(0)\""
            )));
        }
        if let Some(window) = baseline.window()
            && let Some(&level) = plan.risk_levels.first()
            && level * (window.min(observations) as f64) < 1.0
        {
            remarks.push(Remark::Warning(format!(
                "`{baseline}` starts with {} values, which are too few for a {} value at risk. It takes \
                 the worst of them, and so tends to understate the risk",
                window.min(observations),
                text::format_percent(level)
            )));
        }
        if let Some(window) = baseline.window().filter(|&window| window > observations) {
            remarks.push(Remark::Notice(format!(
                "only {observations} observations come before backtest.start, so `{baseline}` uses \
                 all that there are until it has {window}"
            )));
        }
    }
    if !baselines.is_empty() && reference.full_problem.data.exogenous().next().is_some() {
        remarks.push(Remark::Notice(
            "the baselines use no regressors or exposures".into(),
        ));
    }
    if !baselines.is_empty() && plan.window.is_some() {
        remarks.push(Remark::Notice(
            "of the baselines, only an autoregression follows backtest.window".into(),
        ));
    }
    remarks
}

/// Returns a model for each series of each of the `baselines` that is an autoregression.
pub fn autoregressions(
    config: &Config,
    baselines: &[Baseline],
    reference: &BacktestModel,
    plan: &BacktestPlan,
) -> Result<Vec<BacktestModel>> {
    let all_series = &reference.full_problem.data.y;
    let mut models = Vec::new();
    for baseline in baselines {
        let &Baseline::Autoregression { lags } = baseline else {
            continue;
        };
        let attribute = |error: Error| match error {
            Error::Input(reason) => config.backtest.section.error(
                "baselines",
                format!(
                    "`{baseline}` cannot be fitted to the data before some origin. Give it fewer \
                     lags, or remove it. The fit failed with this error: {reason}"
                ),
            ),
            other => other,
        };
        for (series, y) in all_series.iter().enumerate() {
            let mut name = baseline.to_string();
            if all_series.len() > 1 {
                name += &format!(" of {}", y.label());
            }
            let model =
                autoregression_model(reference, plan, series, lags, name).map_err(attribute)?;
            model
                .check_windows(plan)
                .map_err(|(_, error)| attribute(error))?;
            models.push(model);
        }
    }
    Ok(models)
}
