//! Finds the columns of a table that hold the time of each row, from the user's `data.time` or by
//! type inference on a sample of the rows.
//!
//! The time may be in one column, or be split into components such as year, month, day and hour.

use tractable_core::error::{Result, refuse};
use tractable_core::series::timestamp;
use tractable_core::stats;

use super::cell::{Cell, Row};
use super::column_names;
use super::date_format::{self, YEAR_RANGE};
use super::request::{DateFormat, TimeColumnChoice};
use super::table::Table;
use super::time_components::{
    ComponentColumn, TimeComponent, TimeJoiner, is_named_period, seconds_of_day,
};
use super::time_inference::{self, InferredTimeType};

/// The columns that together hold the time of each row of a table.
#[derive(Clone)]
pub struct TimeColumns {
    joiner: TimeJoiner,
    /// The names of the columns, from the longest unit to the shortest.
    pub names: Vec<String>,
    /// Whether the values only put the rows in order, so that they can be dropped if the rows are
    /// already sorted.
    pub is_only_for_ordering: bool,
    /// Whether the columns were inferred, and not named by the user.
    pub is_inferred: bool,
}

/// Returns the largest value in `cells`, provided that nearly all of them are numbers, and that all
/// those numbers are integers of at least `min_value`.
fn max_if_integers(cells: &[Cell], min_value: f64) -> Option<f64> {
    let values: Vec<f64> = cells.iter().filter_map(Cell::plain_number).collect();
    let fits = time_inference::is_nearly_all(values.len(), cells.len())
        && values
            .iter()
            .all(|&value| value.fract() == 0.0 && value >= min_value);
    fits.then(|| stats::max(values))
}

/// Returns the component that a column of integers counts, if they run from 1 to the length of a
/// yearly cycle: 4, 12, 52 or 53, or 365 or 366.
fn component_from_cycle(cells: &[Cell]) -> Option<TimeComponent> {
    let starts_at_one = cells.iter().any(|cell| cell.plain_number() == Some(1.0));
    match max_if_integers(cells, 1.0).filter(|_| starts_at_one)? as u64 {
        4 => Some(TimeComponent::Quarter),
        12 => Some(TimeComponent::Month),
        52 | 53 => Some(TimeComponent::Week),
        365 | 366 => Some(TimeComponent::Day),
        _ => None,
    }
}

/// Infers from a column's name and its sampled cells which component of a time it holds. Returns
/// `None` for a complete date, and for a column that is not a time.
fn infer_component(name: &str, cells: &[Cell]) -> Option<TimeComponent> {
    let holds_for_majority =
        |test: fn(&Cell) -> bool| 2 * cells.iter().filter(|cell| test(cell)).count() > cells.len();
    if holds_for_majority(|cell| seconds_of_day(cell).is_some()) {
        return Some(TimeComponent::TimeOfDay);
    }
    // Codes such as `M1` or `Q2` may equally be the names of series, so they count as periods only
    // under a suitable column name, or with none: an unnamed column is called `column3` or the
    // like. Names such as `Jan` count under any column name.
    let has_time_name = column_names::mentions_time(name)
        || column_names::is_time_name(name)
        || name.starts_with("column");
    if holds_for_majority(is_named_period)
        && (has_time_name
            || cells
                .iter()
                .any(|cell| cell.to_string().chars().all(char::is_alphabetic)))
    {
        return Some(TimeComponent::NamedPeriod);
    }
    let is_day_fraction = |cell: &Cell| {
        cell.plain_number()
            .is_some_and(|value| (0.0..1.0).contains(&value))
    };
    let has_time_of_day_name = column_names::equals_keyword(name, "time hhmm hhmmss");
    if has_time_of_day_name
        && cells.iter().all(is_day_fraction)
        && max_if_integers(cells, 0.0).is_none()
    {
        return Some(TimeComponent::TimeOfDay);
    }
    let largest = max_if_integers(cells, 0.0)?;
    // Each candidate has its column names, its component and its largest valid value. Month 13
    // stands for the whole year.
    let candidates = [
        (
            column_names::YEAR_NAMES,
            TimeComponent::Year,
            YEAR_RANGE.end,
        ),
        (column_names::QUARTER_NAMES, TimeComponent::Quarter, 4.0),
        (column_names::MONTH_NAMES, TimeComponent::Month, 13.0),
        (column_names::WEEK_NAMES, TimeComponent::Week, 53.0),
        (column_names::DAY_NAMES, TimeComponent::Day, 366.0),
        (column_names::HOUR_NAMES, TimeComponent::Hour, 24.0),
        (column_names::MINUTE_NAMES, TimeComponent::Minute, 59.0),
        ("time hhmm", TimeComponent::Hhmm, 2_400.0),
        ("time hhmmss", TimeComponent::Hhmmss, 240_000.0),
    ];
    match candidates.iter().find(|&&(keywords, _, max_value)| {
        largest <= max_value && column_names::equals_keyword(name, keywords)
    }) {
        Some(&(_, component, _)) => Some(component),
        None if column_names::equals_keyword(name, "period") => component_from_cycle(cells),
        None => None,
    }
}

/// The sampled cells of one column, with what has been inferred from them about its part in the
/// time.
struct ColumnSample {
    column: usize,
    /// The column's cells in the sampled data rows, without those that are missing.
    cells: Vec<Cell>,
    /// The type of time that the column would be by itself, if any.
    time_type: Option<InferredTimeType>,
    /// The component of a time that the column could be, if any.
    component: Option<TimeComponent>,
    /// Whether some value occurs twice, or some row has none.
    has_repeats: bool,
    varies: bool,
}

impl ColumnSample {
    fn new(table: &Table, column: usize) -> Self {
        let heading = &table.headings[column];
        // The unnamed index of a data frame, which pandas calls `__index_level_0__`, is treated
        // like an unnamed first column, which is called `column1` and is likely to be the time.
        let name = if heading.is_index && heading.name.starts_with("__") {
            "column1"
        } else {
            &heading.name
        };
        let cells: Vec<Cell> = table
            .sampled_cells(column)
            .filter(|cell| !cell.is_missing())
            .cloned()
            .collect();
        let distinct: std::collections::HashSet<String> =
            cells.iter().map(ToString::to_string).collect();
        Self {
            column,
            time_type: time_inference::infer_time_type(
                name,
                &cells,
                table.options.date_format.as_ref(),
            ),
            component: infer_component(name, &cells),
            has_repeats: distinct.len() < table.sampled_cells(column).count(),
            varies: distinct.len() > 1,
            cells,
        }
    }

    fn as_component(&self, component: TimeComponent) -> ComponentColumn {
        ComponentColumn {
            component,
            column: self.column,
        }
    }
}

/// Returns the first column that holds one of the `components`, which are tried in the given order.
fn find_component(
    samples: &[ColumnSample],
    components: &[TimeComponent],
) -> Option<ComponentColumn> {
    let column_with = |&component: &TimeComponent| {
        samples
            .iter()
            .find(|sample| sample.component == Some(component))
            .map(|sample| sample.as_component(component))
    };
    components.iter().find_map(column_with)
}

/// Returns the columns that give the time of day: one column for all of it, or the hour and any
/// minute.
fn time_of_day_components(samples: &[ColumnSample]) -> Vec<ComponentColumn> {
    match find_component(
        samples,
        &[
            TimeComponent::TimeOfDay,
            TimeComponent::Hhmmss,
            TimeComponent::Hhmm,
            TimeComponent::Hour,
        ],
    ) {
        Some(hour) if hour.component == TimeComponent::Hour => [hour]
            .into_iter()
            .chain(find_component(samples, &[TimeComponent::Minute]))
            .collect(),
        time_of_day => time_of_day.into_iter().collect(),
    }
}

/// Returns a column of years that repeat, followed by the columns that subdivide the year. Returns
/// `None` if there are no such columns.
fn calendar_components(samples: &[ColumnSample]) -> Option<Vec<ComponentColumn>> {
    let by_name = samples
        .iter()
        .position(|sample| sample.component == Some(TimeComponent::Year));
    let is_years = |sample: &ColumnSample| {
        max_if_integers(&sample.cells, YEAR_RANGE.start)
            .is_some_and(|largest| largest < YEAR_RANGE.end)
    };
    let by_time_type = samples
        .iter()
        .position(|sample| sample.time_type == Some(InferredTimeType::Years));
    // A few distinct years are not enough to show regular spacing, but a full cycle of months or
    // quarters in the next column identifies them.
    let by_neighbour = samples
        .array_windows()
        .position(|[year, next]| is_years(year) && component_from_cycle(&next.cells).is_some());
    let year_index = by_name.or(by_time_type).or(by_neighbour)?;
    if !samples[year_index].has_repeats {
        return None;
    }
    let mut components = vec![samples[year_index].as_component(TimeComponent::Year)];
    let month = find_component(samples, &[TimeComponent::Month, TimeComponent::NamedPeriod]);
    let day = find_component(samples, &[TimeComponent::Day]);
    if let (Some(month), Some(day)) = (month, day) {
        components.extend([month, day]);
        components.extend(time_of_day_components(samples));
    } else if let Some(component) = find_component(
        samples,
        &[
            TimeComponent::Week,
            TimeComponent::Month,
            TimeComponent::NamedPeriod,
            TimeComponent::Quarter,
            TimeComponent::Day,
        ],
    ) {
        components.push(component);
    } else {
        // No column is named as a part of the year, so the one after the year is judged by its
        // values.
        let next = samples.get(year_index + 1)?;
        let component = if next.cells.iter().all(is_named_period) && next.varies {
            TimeComponent::NamedPeriod
        } else {
            component_from_cycle(&next.cells)?
        };
        components.push(next.as_component(component));
    }
    Some(components)
}

/// A score of how well one column would serve as the time. Scores are compared field by field, so
/// the first field matters most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TimeColumnScore {
    /// Whether the name is not that of a publication or revision date.
    is_observation_time: bool,
    varies_or_has_time_name: bool,
    /// Whether the column holds dates, or years that do not repeat.
    is_complete_date: bool,
    time_type: InferredTimeType,
    /// The column's index, reversed so that the leftmost column wins a tie.
    leftmost: std::cmp::Reverse<usize>,
}

impl TimeColumnScore {
    /// Scores a column, or returns `None` if it does not hold times.
    fn new(table: &Table, sample: &ColumnSample) -> Option<Self> {
        let name = &table.headings[sample.column].name;
        let time_type = sample.time_type?;
        let is_complete_date = time_type == InferredTimeType::Dates
            || (time_type == InferredTimeType::Years && !sample.has_repeats);
        Some(Self {
            is_observation_time: !column_names::is_revision_date(name),
            // A constant column may still be the time, since the first rows of a panel may all have
            // the same date.
            varies_or_has_time_name: sample.varies || column_names::is_time_name(name),
            is_complete_date,
            time_type: if is_complete_date {
                InferredTimeType::Dates
            } else {
                time_type
            },
            leftmost: std::cmp::Reverse(sample.column),
        })
    }
}

/// Returns whether the file marks a column as a count of undated periods, while its numbers would
/// be mistaken for years or serial dates.
fn resembles_dates_by_chance(table: &Table, column: usize) -> bool {
    let heading = &table.headings[column];
    if !heading.counts_periods || table.options.date_format.is_some() {
        return false;
    }
    let cells = ColumnSample::new(table, column).cells;
    date_format::infer_format(&cells, &heading.name) != Some(DateFormat::Number)
}

impl TimeColumns {
    fn new(table: &Table, components: Vec<ComponentColumn>, is_inferred: bool) -> Self {
        Self {
            names: components
                .iter()
                .map(|component_column| table.headings[component_column.column].name.clone())
                .collect(),
            is_only_for_ordering: components.len() == 1
                && resembles_dates_by_chance(table, components[0].column),
            joiner: TimeJoiner::new(components),
            is_inferred,
        }
    }

    /// Infers the time columns, or returns `None` if the table has none. The `assigned_columns` are
    /// excluded, and one of the `regressors` can be the time by itself only if it holds years or
    /// dates.
    ///
    /// A column of complete observation dates is preferred, then a year with the columns that
    /// subdivide it, and then any other time-like column. If the dates repeat, the columns that
    /// give the time of day are added.
    pub fn infer(table: &Table, assigned_columns: &[usize], regressors: &[usize]) -> Option<Self> {
        let unassigned =
            (0..table.headings.len()).filter(|column| !assigned_columns.contains(column));
        let mut samples: Vec<ColumnSample> = unassigned
            .filter(|&column| table.may_be_time(column))
            .map(|column| ColumnSample::new(table, column))
            .collect();
        for sample in samples
            .iter_mut()
            .filter(|sample| regressors.contains(&sample.column))
        {
            sample.time_type = sample
                .time_type
                .filter(|&time_type| time_type >= InferredTimeType::Years);
        }
        let scores = samples
            .iter()
            .filter_map(|sample| Some((TimeColumnScore::new(table, sample)?, sample)));
        let best = scores.max_by(|(a, _), (b, _)| a.cmp(b));
        let has_complete_date = best.as_ref().is_some_and(|(score, _)| {
            score.is_observation_time && score.varies_or_has_time_name && score.is_complete_date
        });
        if !has_complete_date && let Some(components) = calendar_components(&samples) {
            return Some(Self::new(table, components, true));
        }
        let (score, sample) = best?;
        // A constant date of publication or revision is not the time.
        if !score.varies_or_has_time_name && !score.is_observation_time {
            return None;
        }
        // A time of day without a date can only put the rows in order.
        let is_time_of_day = sample.component == Some(TimeComponent::TimeOfDay)
            && score.time_type == InferredTimeType::Unparsed;
        let mut components = vec![sample.as_component(if is_time_of_day {
            TimeComponent::TimeOfDay
        } else {
            TimeComponent::Date
        })];
        let includes_time_of_day = sample.cells.iter().any(|cell| {
            timestamp::parse(&cell.to_string()).is_some_and(|stamp| stamp.time_of_day != 0.0)
        });
        if score.is_complete_date && sample.has_repeats && !includes_time_of_day {
            let time_of_day_columns = time_of_day_components(&samples);
            let varies = |component_column: &ComponentColumn| {
                samples
                    .iter()
                    .any(|other| other.column == component_column.column && other.varies)
            };
            if time_of_day_columns.iter().any(varies) || !sample.varies {
                components.extend(time_of_day_columns);
            }
        }
        let mut time_columns = Self::new(table, components, true);
        time_columns.is_only_for_ordering |=
            score.time_type == InferredTimeType::Count || is_time_of_day;
        Some(time_columns)
    }

    /// Assigns a component to each of several `columns` that the user named. A column's name and
    /// values decide where they can, and otherwise the component of the column before it does.
    fn from_named_columns(table: &Table, columns: &[usize]) -> Result<Self> {
        let mut components: Vec<ComponentColumn> = Vec::new();
        for &column in columns {
            let sample = ColumnSample::new(table, column);
            let is_years = max_if_integers(&sample.cells, YEAR_RANGE.start)
                .is_some_and(|largest| largest < YEAR_RANGE.end);
            let component = match (
                sample.component,
                components
                    .last()
                    .map(|component_column| component_column.component),
            ) {
                (Some(component), _) => Some(component),
                _ if is_years => Some(TimeComponent::Year),
                _ if sample.cells.iter().all(is_named_period) => Some(TimeComponent::NamedPeriod),
                (None, None) => Some(TimeComponent::Date),
                (None, Some(TimeComponent::Year)) if columns.len() == 2 => {
                    component_from_cycle(&sample.cells)
                }
                (None, Some(TimeComponent::Year)) => Some(TimeComponent::Month),
                (None, Some(TimeComponent::Month | TimeComponent::NamedPeriod)) => {
                    Some(TimeComponent::Day)
                }
                (None, Some(TimeComponent::Date | TimeComponent::Day)) => Some(TimeComponent::Hour),
                (None, Some(TimeComponent::Hour)) => Some(TimeComponent::Minute),
                (None, Some(_)) => None,
            };
            let Some(component) = component else {
                refuse!(
                    "{}: cannot tell from its name or its values which part of the time the \
                     column `{}` holds (data.time). Rename it to month, quarter, week, day or hour",
                    table.source,
                    table.headings[column].name
                );
            };
            components.push(sample.as_component(component));
        }
        components.sort_by_key(|component_column| component_column.component as u8);
        if !matches!(
            components[0].component,
            TimeComponent::Date | TimeComponent::Year
        ) {
            refuse!(
                "{}: none of the columns in data.time holds a year or a date. Add the one that does",
                table.source
            );
        }
        Ok(Self::new(table, components, false))
    }

    /// Returns the time columns that `choice` names, or infers them if it leaves them open. Returns
    /// `None` if the data have no times.
    pub fn resolve(
        table: &Table,
        choice: &TimeColumnChoice,
        assigned_columns: &[usize],
        regressors: &[usize],
    ) -> Result<Option<Self>> {
        let names = match choice {
            TimeColumnChoice::None => return Ok(None),
            TimeColumnChoice::Infer => return Ok(Self::infer(table, assigned_columns, regressors)),
            TimeColumnChoice::Named(names) => names,
        };
        let columns: Vec<usize> = names
            .iter()
            .map(|name| table.find_column(name, "data.time"))
            .collect::<Result<_>>()?;
        match columns[..] {
            [] => Ok(None),
            [column] => Ok(Some(Self::new(
                table,
                vec![ComponentColumn {
                    component: TimeComponent::Date,
                    column,
                }],
                false,
            ))),
            _ => Self::from_named_columns(table, &columns).map(Some),
        }
    }

    /// Returns whether a column looks like a time or a component of one, and so is not a series to
    /// model.
    pub fn is_time_like(table: &Table, column: usize) -> bool {
        let sample = ColumnSample::new(table, column);
        sample.time_type.is_some()
            || sample.component.is_some()
            || column_names::is_time_name(&table.headings[column].name)
    }

    /// Returns the indices of the time columns in the table.
    pub fn columns(&self) -> impl Iterator<Item = usize> + '_ {
        self.joiner
            .components
            .iter()
            .map(|component_column| component_column.column)
    }

    /// Returns the name of the time in messages, such as `year + month`.
    pub fn name(&self) -> String {
        self.names.join(" + ")
    }

    /// Returns the time of the next row as one cell. The rows must be passed in the order of the
    /// file.
    pub fn time_cell(&mut self, row: &Row) -> Cell {
        self.joiner.join(row)
    }
}
