//! A first guess at what a file holds and how to model it.

use serde_json::{Map, Value, json};

use crate::io::read::{Survey, one_or_list};
use crate::models::advice::{Look, Nature, Rival};
use crate::models::{self, Kind};
use crate::numeric::stats;
use crate::series::{Calendar, Series, TimeKind};
use crate::text::{self, folded};

/// Periods shorter than this many days are weeks or less. Without dates, so are those of a series
/// with more rows than eighty years have months.
const FREQUENT_DAYS: f64 = 10.0;
const FREQUENT_ROWS: usize = 1_000;
const QUARTER_DAYS: std::ops::Range<f64> = 80.0..100.0;
const WEEKS_OF_A_YEAR: f64 = 52.18;
/// A VAR is proposed for at most this many series, with at least this many rows for each.
const MOST_SERIES: usize = 6;
const ROWS_PER_SERIES: usize = 20;
/// Each series has at least this share of its values, which allows for a ragged edge and a few gaps.
const LEAST_PRESENT: f64 = 0.9;
/// A VAR is forecast this many years ahead, as central banks do.
const SYSTEM_YEARS: usize = 2;
/// With more than this share of zero returns, a log-normal variance may collapse on them.
const STALE_SHARE: f64 = 0.05;
/// The horizon of banking rules for market risk.
const RISK_HORIZON: usize = 10;
/// Other columns that a comment names.
const SHOWN_COLUMNS: usize = 6;

/// One line of the configuration.
pub struct Line {
    pub table: &'static str,
    /// The number of its table, where there is a list of them.
    pub entry: Option<usize>,
    pub key: String,
    pub value: Value,
    pub comment: String,
}

impl Line {
    /// An empty `comment` is left out.
    pub fn new(table: &'static str, key: &str, value: Value, comment: impl Into<String>) -> Self {
        Self {
            table,
            entry: None,
            key: key.into(),
            value,
            comment: comment.into(),
        }
    }
}

/// The columns to model when the user has named none. Several slow ones make a system, if one is
/// `allowed`.
fn choose(survey: &Survey, system_allowed: bool) -> &[Series] {
    let columns = &survey.columns[..];
    if let Some(at) = survey.likeliest {
        return &columns[at..=at];
    }
    let is_slow = |column: &Series| {
        matches!(
            Nature::of(column, false),
            Nature::Persistent | Nature::Prices
        ) && stats::present(&column.values).len() as f64
            >= LEAST_PRESENT * column.values.len() as f64
    };
    let is_system = columns.len() <= MOST_SERIES
        && columns[0].values.len() >= ROWS_PER_SERIES * columns.len()
        && columns.iter().all(is_slow);
    if system_allowed && is_system {
        columns
    } else {
        &columns[..1]
    }
}

/// The lines that say which columns to read.
fn column_lines(survey: &Survey, columns: &[Series]) -> Vec<Line> {
    let names: Vec<&String> = columns.iter().map(|column| &column.name).collect();
    let all = survey.columns.iter().map(|column| &column.name);
    let others: Vec<&String> = all
        .filter(|name| !names.contains(name))
        .take(SHOWN_COLUMNS)
        .collect();
    let also = if others.is_empty() {
        String::new()
    } else {
        format!("the file also has {}", text::list(&others))
    };
    let mut lines = vec![Line::new(
        "data",
        "y",
        if let [only] = names[..] {
            json!(only)
        } else {
            json!(names)
        },
        also,
    )];
    if let Some(times) = &survey.times
        && !survey.time.is_empty()
    {
        let span = format!(
            "{} to {}; from and to select a part",
            times.format(0),
            times.format(times.values.len() - 1)
        );
        lines.push(Line::new("data", "time", one_or_list(&survey.time), span));
    }
    for needed in &survey.needed {
        lines.push(Line::new(
            "data",
            needed.key,
            needed.value.clone(),
            &needed.reason,
        ));
    }
    lines
}

/// The line that turns prices into `returns`, if there are any.
fn transform_line(columns: &[Series], frequent: bool, returns: &str) -> Option<Line> {
    let prices: Vec<&Series> = columns
        .iter()
        .filter(|column| Nature::of(column, frequent) == Nature::Prices)
        .collect();
    if prices.is_empty() {
        return None;
    }
    let value = if prices.len() == columns.len() {
        json!(returns)
    } else {
        prices
            .iter()
            .map(|column| (column.name.clone(), returns))
            .collect()
    };
    Some(Line::new(
        "data",
        "transform",
        value,
        format!("the values look like {}", Nature::Prices.describe()),
    ))
}

fn kind_line(kind: &Kind, look: &Look) -> Line {
    let reading = if kind.multivariate {
        "several series that move together"
    } else if look.differenced {
        "returns"
    } else {
        look.nature.describe()
    };
    Line::new(
        "model",
        "kind",
        json!(kind.name),
        format!("for {reading}; `tractable models` lists the others"),
    )
}

/// The line that gives counts a season, if their dates have one and they cover it twice.
fn harmonics_line(year: Option<usize>, days: Option<f64>, rows: usize) -> Option<Line> {
    let (period, count, cycle) = match (year, days) {
        (Some(52), _) => (json!(WEEKS_OF_A_YEAR), 2, "year"),
        (Some(12), _) => (json!(12), 2, "year"),
        (Some(4), _) => (json!(4), 2, "year"),
        (None, Some(1.0)) => (json!(7), 3, "week"),
        _ => return None,
    };
    let comment =
        format!("waves for the season of a {cycle}; steps = [\"...\"] adds an intervention");
    (rows as f64 >= 2.0 * period.as_f64()?).then(|| {
        Line::new(
            "data",
            "harmonics",
            json!({"period": period, "count": count}),
            comment,
        )
    })
}

/// A list of models.
fn rival_lines(rivals: Vec<Rival>) -> Vec<Line> {
    let mut lines = Vec::new();
    for (number, rival) in rivals.into_iter().enumerate() {
        let mut own = vec![
            Line::new("model", "name", json!(rival.name), ""),
            Line::new("model", "kind", json!(rival.kind), rival.comment),
        ];
        let options: Map<String, Value> = serde_json::from_str(rival.options).unwrap_or_default();
        own.extend(
            options
                .into_iter()
                .map(|(key, value)| Line::new("model", &key, value, "")),
        );
        lines.extend(own.into_iter().map(|line| Line {
            entry: Some(number),
            ..line
        }));
    }
    lines
}

/// Whether many of a column's values are zero, or its changes if it is to be `differenced`.
fn is_stale(column: &Series, differenced: bool) -> bool {
    let mut values = stats::present(&column.values);
    if differenced {
        values = stats::differences(&values);
    }
    values.iter().filter(|&&value| value == 0.0).count() as f64 > STALE_SHARE * values.len() as f64
}

/// The proposal, given what the user has already decided in `chosen`.
pub fn propose(survey: &Survey, chosen: &Value) -> Vec<Line> {
    let dates = survey
        .times
        .as_ref()
        .filter(|times| times.kind != TimeKind::Number);
    let days = dates.map(|times| stats::median(&stats::differences(&times.days())));
    let frequent = days.map_or(survey.columns[0].values.len() > FREQUENT_ROWS, |days| {
        days < FREQUENT_DAYS
    });
    let named_kind = chosen["model"]["kind"]
        .as_str()
        .and_then(|name| models::find(&folded(name)));
    let columns = if chosen["data"]["y"] == "*" {
        &survey.columns[..1]
    } else if !chosen["data"]["y"].is_null() || named_kind.is_some_and(|kind| kind.multivariate) {
        &survey.columns[..]
    } else {
        choose(
            survey,
            !frequent && named_kind.is_none() && !survey.is_long_panel,
        )
    };
    let nature = Nature::of(&columns[0], frequent);
    let transform = chosen["data"].get("transform");
    let differenced = nature == Nature::Prices
        || transform.is_some_and(|transform| transform != "none" && transform != "log");
    let look = Look {
        nature,
        several: columns.len() > 1,
        frequent,
        quarterly: days.is_some_and(|days| QUARTER_DAYS.contains(&days)),
        differenced,
        is_stale: is_stale(&columns[0], differenced),
    };
    let keys: Vec<&str> = chosen["model"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, _)| key.as_str())
        .collect();
    let kind = named_kind.unwrap_or_else(|| models::proposed(&look, &keys));
    let advice = (kind.advise)(&look);

    let mut lines = column_lines(survey, columns);
    // Rows may be absent, so the usual step decides.
    let year = days.and_then(|days| {
        [52, 12, 4, 2, 1]
            .into_iter()
            .find(|&periods| (days * periods as f64 / 365.25 - 1.0).abs() < 0.05)
    });
    if !advice.keeps_levels {
        let returns = match year {
            _ if frequent => "log-return",
            Some(_) if kind.multivariate => "annualized-change",
            _ => "percent-change",
        };
        lines.extend(transform_line(columns, frequent, returns));
    }
    let is_panel = look.several || survey.is_long_panel || chosen["data"]["y"] == "*";
    let has_regressors = ["x", "variance_x"]
        .iter()
        .any(|key| !chosen["data"][key].is_null());
    let is_counts = nature == Nature::Counts && !differenced;
    if keys.is_empty() && !is_panel && (look.is_returns() || is_counts) {
        let (rivals, comment) = if is_counts {
            (models::rivals_for_counts(), "periods ahead")
        } else {
            (
                models::rivals_for_returns(&look),
                "periods ahead, with value at risk and expected shortfall",
            )
        };
        lines.extend(rival_lines(rivals));
        // Regressors need a scenario, and may hold the season already. Rows make a cycle only if none is left out.
        if !has_regressors {
            lines.push(Line::new(
                "forecast",
                "horizon",
                json!(RISK_HORIZON),
                comment,
            ));
            let is_unbroken =
                year.is_some() || dates.and_then(Calendar::of) == Some(Calendar::Even(1.0));
            lines.extend(
                harmonics_line(year, days, columns[0].values.len())
                    .filter(|_| is_counts && is_unbroken),
            );
        }
        return lines;
    }
    lines.push(kind_line(kind, &look));
    lines.extend(
        advice
            .options
            .into_iter()
            .map(|option| Line::new("model", option.key, option.value, option.comment)),
    );
    if let Some(year) = year
        && kind.multivariate
        && !has_regressors
    {
        let comment = "periods ahead; conditions = { series = [...] } adds a scenario";
        lines.push(Line::new(
            "forecast",
            "horizon",
            json!(SYSTEM_YEARS * year),
            comment,
        ));
    }
    lines
}
