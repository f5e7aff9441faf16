//! Finds the columns of a table that hold the time of each row, from the user's `data.time` or by
//! type inference on a sample of the rows.
//!
//! The time may be in one column, or be split into components such as year, month, day and hour.

use super::cell::{Cell, Row};
use super::likeness::{self, Likeness};
use super::names;
use super::pieces::{Joiner, Part, Piece, is_period, seconds_of_day};
use super::request::{DateFormat, TimeColumn};
use super::spelling::{self, YEARS};
use super::table::Table;
use tractable_core::error::{Result, refuse};
use tractable_core::series::stamp;
use tractable_core::stats;

/// The columns that together hold the time of each row of a table.
#[derive(Clone)]
pub struct Timing {
    joiner: Joiner,
    /// The names of the columns, from the longest unit to the shortest.
    pub names: Vec<String>,
    /// Whether the values only put the rows in order, so that they can be dropped if the rows are
    /// already sorted.
    pub is_count: bool,
    /// Whether the columns were inferred, and not named by the user.
    pub is_guessed: bool,
}

/// Returns the largest value in `cells`, provided that nearly all of them are numbers, and that all
/// those numbers are integers of at least `min_value`.
fn whole_up_to(cells: &[Cell], least: f64) -> Option<f64> {
    let values: Vec<f64> = cells.iter().filter_map(Cell::plain_number).collect();
    let fits = likeness::is_nearly_all(values.len(), cells.len())
        && values
            .iter()
            .all(|&value| value.fract() == 0.0 && value >= least);
    fits.then(|| stats::max(values))
}

/// Returns the component that a column of integers counts, if they run from 1 to the length of a
/// yearly cycle: 4, 12, 52 or 53, or 365 or 366.
fn cycle_of(cells: &[Cell]) -> Option<Part> {
    let starts_at_one = cells.iter().any(|cell| cell.plain_number() == Some(1.0));
    match whole_up_to(cells, 1.0).filter(|_| starts_at_one)? as u64 {
        4 => Some(Part::Quarter),
        12 => Some(Part::Month),
        52 | 53 => Some(Part::Week),
        365 | 366 => Some(Part::Day),
        _ => None,
    }
}

/// Infers from a column's name and its sampled cells which component of a time it holds. Returns
/// `None` for a complete date, and for a column that is not a time.
fn part_of(name: &str, cells: &[Cell]) -> Option<Part> {
    let most =
        |test: fn(&Cell) -> bool| 2 * cells.iter().filter(|cell| test(cell)).count() > cells.len();
    if most(|cell| seconds_of_day(cell).is_some()) {
        return Some(Part::Clock);
    }
    // Codes such as `M1` or `Q2` may equally be the names of series, so they count as periods only
    // under a suitable column name.
    let is_named = names::mentions_time(name) || names::is_time(name) || name.starts_with("column");
    if most(is_period)
        && (is_named
            || cells
                .iter()
                .any(|cell| cell.to_string().chars().all(char::is_alphabetic)))
    {
        return Some(Part::Period);
    }
    let is_share = |cell: &Cell| {
        cell.plain_number()
            .is_some_and(|value| (0.0..1.0).contains(&value))
    };
    let says_clock = names::is_called(name, "time hhmm hhmmss");
    if says_clock && cells.iter().all(is_share) && whole_up_to(cells, 0.0).is_none() {
        return Some(Part::Clock);
    }
    let largest = whole_up_to(cells, 0.0)?;
    // Each candidate has its column names, its component and its largest valid value.
    let named = [
        (names::YEAR, Part::Year, YEARS.end),
        (names::QUARTER, Part::Quarter, 4.0),
        (names::MONTH, Part::Month, 13.0),
        (names::WEEK, Part::Week, 53.0),
        (names::DAY, Part::Day, 366.0),
        (names::HOUR, Part::Hour, 24.0),
        (names::MINUTE, Part::Minute, 59.0),
        ("time hhmm", Part::ShortClock, 2_400.0),
        ("time hhmmss", Part::LongClock, 240_000.0),
    ];
    match named
        .iter()
        .find(|&&(known, _, most)| largest <= most && names::is_called(name, known))
    {
        Some(&(_, part, _)) => Some(part),
        None if names::is_called(name, "period") => cycle_of(cells),
        None => None,
    }
}

/// The sampled cells of one column, with what has been inferred from them about its part in the
/// time.
struct Glimpse {
    column: usize,
    /// The column's cells in the sampled data rows, without those that are missing.
    cells: Vec<Cell>,
    /// The type of time that the column would be by itself, if any.
    likeness: Option<Likeness>,
    /// The component of a time that the column could be, if any.
    part: Option<Part>,
    /// Whether some value occurs twice, or some row has none.
    repeats: bool,
    varies: bool,
}

impl Glimpse {
    fn of(table: &Table, column: usize) -> Self {
        let heading = &table.headings[column];
        // The unnamed index of a data frame is treated like an unnamed first column, which is
        // likely to be the time.
        let name = if heading.is_index && heading.name.starts_with("__") {
            "column1"
        } else {
            &heading.name
        };
        let cells: Vec<Cell> = table
            .sampled(column)
            .filter(|cell| !cell.is_missing())
            .cloned()
            .collect();
        let distinct: std::collections::HashSet<String> =
            cells.iter().map(ToString::to_string).collect();
        Self {
            column,
            likeness: likeness::of(name, &cells, table.format.dates.as_ref()),
            part: part_of(name, &cells),
            repeats: distinct.len() < table.sampled(column).count(),
            varies: distinct.len() > 1,
            cells,
        }
    }

    fn as_part(&self, part: Part) -> Piece {
        Piece {
            part,
            column: self.column,
        }
    }
}

/// Returns the first column that holds one of the `components`, which are tried in the given order.
fn first_with(glimpses: &[Glimpse], parts: &[Part]) -> Option<Piece> {
    let with = |&part: &Part| {
        glimpses
            .iter()
            .find(|glimpse| glimpse.part == Some(part))
            .map(|glimpse| glimpse.as_part(part))
    };
    parts.iter().find_map(with)
}

/// Returns the columns that give the time of day: one column for all of it, or the hour and any
/// minute.
fn clock_pieces(glimpses: &[Glimpse]) -> Vec<Piece> {
    match first_with(
        glimpses,
        &[Part::Clock, Part::LongClock, Part::ShortClock, Part::Hour],
    ) {
        Some(hour) if hour.part == Part::Hour => [hour]
            .into_iter()
            .chain(first_with(glimpses, &[Part::Minute]))
            .collect(),
        clock => clock.into_iter().collect(),
    }
}

/// Returns a column of years that repeat, followed by the columns that subdivide the year. Returns
/// `None` if there are no such columns.
fn calendar_pieces(glimpses: &[Glimpse]) -> Option<Vec<Piece>> {
    let by_name = glimpses
        .iter()
        .position(|glimpse| glimpse.part == Some(Part::Year));
    let is_years = |glimpse: &Glimpse| {
        whole_up_to(&glimpse.cells, YEARS.start).is_some_and(|largest| largest < YEARS.end)
    };
    let by_likeness = glimpses
        .iter()
        .position(|glimpse| glimpse.likeness == Some(Likeness::Years));
    // A few distinct years are not enough to show regular spacing, but a full cycle of months or
    // quarters in the next column identifies them.
    let by_neighbour = glimpses
        .array_windows()
        .position(|[year, next]| is_years(year) && cycle_of(&next.cells).is_some());
    let at = by_name.or(by_likeness).or(by_neighbour)?;
    if !glimpses[at].repeats {
        return None;
    }
    let mut pieces = vec![glimpses[at].as_part(Part::Year)];
    let month = first_with(glimpses, &[Part::Month, Part::Period]);
    let day = first_with(glimpses, &[Part::Day]);
    if let (Some(month), Some(day)) = (month, day) {
        pieces.extend([month, day]);
        pieces.extend(clock_pieces(glimpses));
    } else if let Some(part) = first_with(
        glimpses,
        &[
            Part::Week,
            Part::Month,
            Part::Period,
            Part::Quarter,
            Part::Day,
        ],
    ) {
        pieces.push(part);
    } else {
        let next = glimpses.get(at + 1)?;
        let part = if next.cells.iter().all(is_period) && next.varies {
            Part::Period
        } else {
            cycle_of(&next.cells)?
        };
        pieces.push(next.as_part(part));
    }
    Some(pieces)
}

/// A score of how well one column would serve as the time. Scores are compared field by field, so
/// the first field matters most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    /// Whether the name is not that of a publication or revision date.
    is_of_observation: bool,
    is_telling: bool,
    /// Whether the column holds dates, or years that do not repeat.
    is_whole: bool,
    likeness: Likeness,
    /// The column's index, reversed so that the leftmost column wins a tie.
    earliness: std::cmp::Reverse<usize>,
}

impl Merit {
    /// Scores a column, or returns `None` if it does not hold times.
    fn of(table: &Table, glimpse: &Glimpse) -> Option<Self> {
        let name = &table.headings[glimpse.column].name;
        let likeness = glimpse.likeness?;
        let is_whole =
            likeness == Likeness::Dates || (likeness == Likeness::Years && !glimpse.repeats);
        Some(Self {
            is_of_observation: !names::is_revision(name),
            // A constant column may still be the time, since the first rows of a panel may all have
            // the same date.
            is_telling: glimpse.varies || names::is_time(name),
            is_whole,
            likeness: if is_whole { Likeness::Dates } else { likeness },
            earliness: std::cmp::Reverse(glimpse.column),
        })
    }
}

/// Returns whether the file marks a column as a count of undated periods, while its numbers would
/// be mistaken for years or serial dates.
fn resembles_dates_by_chance(table: &Table, column: usize) -> bool {
    let heading = &table.headings[column];
    if !heading.counts_periods || table.format.dates.is_some() {
        return false;
    }
    let cells = Glimpse::of(table, column).cells;
    spelling::guess(&cells, &heading.name) != Some(DateFormat::Number)
}

impl Timing {
    fn new(table: &Table, pieces: Vec<Piece>, is_guessed: bool) -> Self {
        Self {
            names: pieces
                .iter()
                .map(|piece| table.headings[piece.column].name.clone())
                .collect(),
            is_count: pieces.len() == 1 && resembles_dates_by_chance(table, pieces[0].column),
            joiner: Joiner::new(pieces),
            is_guessed,
        }
    }

    /// Infers the time columns, or returns `None` if the table has none. The `assigned_columns` are
    /// excluded, and one of the `regressors` can be the time by itself only if it holds years or
    /// dates.
    ///
    /// A column of complete observation dates is preferred, then a year with the columns that
    /// subdivide it, and then any other time-like column. If the dates repeat, the columns that
    /// give the time of day are added.
    pub fn guess(table: &Table, taken: &[usize], regressors: &[usize]) -> Option<Self> {
        let free = (0..table.headings.len()).filter(|column| !taken.contains(column));
        let mut glimpses: Vec<Glimpse> = free
            .filter(|&column| table.may_be_time(column))
            .map(|column| Glimpse::of(table, column))
            .collect();
        for glimpse in glimpses
            .iter_mut()
            .filter(|glimpse| regressors.contains(&glimpse.column))
        {
            glimpse.likeness = glimpse
                .likeness
                .filter(|&likeness| likeness >= Likeness::Years);
        }
        let merits = glimpses
            .iter()
            .filter_map(|glimpse| Some((Merit::of(table, glimpse)?, glimpse)));
        let best = merits.max_by(|(a, _), (b, _)| a.cmp(b));
        let is_sure = best.as_ref().is_some_and(|(merit, _)| {
            merit.is_of_observation && merit.is_telling && merit.is_whole
        });
        if !is_sure && let Some(pieces) = calendar_pieces(&glimpses) {
            return Some(Self::new(table, pieces, true));
        }
        let (merit, glimpse) = best?;
        if !merit.is_telling && !merit.is_of_observation {
            return None;
        }
        let is_clock = glimpse.part == Some(Part::Clock) && merit.likeness == Likeness::Unreadable;
        let mut pieces = vec![glimpse.as_part(if is_clock { Part::Clock } else { Part::Date })];
        let has_clock = glimpse
            .cells
            .iter()
            .any(|cell| stamp::parse(&cell.to_string()).is_some_and(|stamp| stamp.clock != 0.0));
        if merit.is_whole && glimpse.repeats && !has_clock {
            let clocks = clock_pieces(&glimpses);
            let varies = |piece: &Piece| {
                glimpses
                    .iter()
                    .any(|other| other.column == piece.column && other.varies)
            };
            if clocks.iter().any(varies) || !glimpse.varies {
                pieces.extend(clocks);
            }
        }
        let mut timing = Self::new(table, pieces, true);
        timing.is_count |= merit.likeness == Likeness::Count || is_clock;
        Some(timing)
    }

    /// Assigns a component to each of several `columns` that the user named. A column's name and
    /// values decide where they can, and otherwise the component of the column before it does.
    fn of_columns(table: &Table, columns: &[usize]) -> Result<Self> {
        let mut pieces: Vec<Piece> = Vec::new();
        for &column in columns {
            let glimpse = Glimpse::of(table, column);
            let is_years =
                whole_up_to(&glimpse.cells, YEARS.start).is_some_and(|largest| largest < YEARS.end);
            let part = match (glimpse.part, pieces.last().map(|piece| piece.part)) {
                (Some(part), _) => Some(part),
                _ if is_years => Some(Part::Year),
                _ if glimpse.cells.iter().all(is_period) => Some(Part::Period),
                (None, None) => Some(Part::Date),
                (None, Some(Part::Year)) if columns.len() == 2 => cycle_of(&glimpse.cells),
                (None, Some(Part::Year)) => Some(Part::Month),
                (None, Some(Part::Month | Part::Period)) => Some(Part::Day),
                (None, Some(Part::Date | Part::Day)) => Some(Part::Hour),
                (None, Some(Part::Hour)) => Some(Part::Minute),
                (None, Some(_)) => None,
            };
            let Some(part) = part else {
                refuse!(
                    "{}: neither its name nor its values show what part of a time `{}` is (data.time). Call it month, quarter, week, day or hour",
                    table.source,
                    table.headings[column].name
                );
            };
            pieces.push(glimpse.as_part(part));
        }
        pieces.sort_by_key(|piece| piece.part as u8);
        if !matches!(pieces[0].part, Part::Date | Part::Year) {
            refuse!(
                "{}: none of the columns in data.time holds a year or a date. Add the one that does",
                table.source
            );
        }
        Ok(Self::new(table, pieces, false))
    }

    /// Returns the time columns that `choice` names, or infers them if it leaves them open. Returns
    /// `None` if the data have no times.
    pub fn find(
        table: &Table,
        time: &TimeColumn,
        taken: &[usize],
        regressors: &[usize],
    ) -> Result<Option<Self>> {
        let names = match time {
            TimeColumn::None => return Ok(None),
            TimeColumn::Guess => return Ok(Self::guess(table, taken, regressors)),
            TimeColumn::Named(names) => names,
        };
        let columns: Vec<usize> = names
            .iter()
            .map(|name| table.find(name, "data.time"))
            .collect::<Result<_>>()?;
        match columns[..] {
            [] => Ok(None),
            [column] => Ok(Some(Self::new(
                table,
                vec![Piece {
                    part: Part::Date,
                    column,
                }],
                false,
            ))),
            _ => Self::of_columns(table, &columns).map(Some),
        }
    }

    /// Returns whether a column looks like a time or a component of one, and so is not a series to
    /// model.
    pub fn could_use(table: &Table, column: usize) -> bool {
        let glimpse = Glimpse::of(table, column);
        glimpse.likeness.is_some()
            || glimpse.part.is_some()
            || names::is_time(&table.headings[column].name)
    }

    /// Returns the indices of the time columns in the table.
    pub fn columns(&self) -> impl Iterator<Item = usize> + '_ {
        self.joiner.pieces.iter().map(|piece| piece.column)
    }

    /// Returns the name of the time in messages, such as `year + month`.
    pub fn name(&self) -> String {
        self.names.join(" + ")
    }

    /// Returns the time of the next row as one cell. The rows must be passed in the order of the
    /// file.
    pub fn cell(&mut self, row: &Row) -> Cell {
        self.joiner.cell(row)
    }
}
