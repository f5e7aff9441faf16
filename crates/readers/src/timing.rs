//! Which columns hold the time of a row.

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

/// The time of each row of a table.
#[derive(Clone)]
pub struct Timing {
    joiner: Joiner,
    /// The names of its columns.
    pub names: Vec<String>,
    /// Whether it only puts the rows in order, and is of no use once they are.
    pub is_count: bool,
    pub is_guessed: bool,
}

/// The largest of some cells, if all but a few faulty ones are whole numbers from `least` on.
fn whole_up_to(cells: &[Cell], least: f64) -> Option<f64> {
    let values: Vec<f64> = cells.iter().filter_map(Cell::plain_number).collect();
    let fits = likeness::is_nearly_all(values.len(), cells.len())
        && values
            .iter()
            .all(|&value| value.fract() == 0.0 && value >= least);
    fits.then(|| stats::max(values))
}

/// The part of a year that numbers with no telling name count, if they go the whole way round.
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

/// What a column is by its name and its first cells, unless it is a whole date.
fn part_of(name: &str, cells: &[Cell]) -> Option<Part> {
    let most =
        |test: fn(&Cell) -> bool| 2 * cells.iter().filter(|cell| test(cell)).count() > cells.len();
    if most(|cell| seconds_of_day(cell).is_some()) {
        return Some(Part::Clock);
    }
    // Codes such as `M1` or `Q2` may as well name series.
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

/// What the first rows show of one column.
struct Glimpse {
    column: usize,
    cells: Vec<Cell>,
    likeness: Option<Likeness>,
    part: Option<Part>,
    /// Whether a value comes twice, or a row has none.
    repeats: bool,
    varies: bool,
}

impl Glimpse {
    fn of(table: &Table, column: usize) -> Self {
        let heading = &table.headings[column];
        // A frame's index is its time, whatever it is called.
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

fn first_with(glimpses: &[Glimpse], parts: &[Part]) -> Option<Piece> {
    let with = |&part: &Part| {
        glimpses
            .iter()
            .find(|glimpse| glimpse.part == Some(part))
            .map(|glimpse| glimpse.as_part(part))
    };
    parts.iter().find_map(with)
}

/// The columns that give the time of day.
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

/// A year that repeats, with the columns that divide it.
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
    // A few years have no rhythm of their own, but the months beside them do.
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

/// How well one column would serve as the time. The first field weighs most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    is_of_observation: bool,
    is_telling: bool,
    is_whole: bool,
    likeness: Likeness,
    earliness: std::cmp::Reverse<usize>,
}

impl Merit {
    fn of(table: &Table, glimpse: &Glimpse) -> Option<Self> {
        let name = &table.headings[glimpse.column].name;
        let likeness = glimpse.likeness?;
        let is_whole =
            likeness == Likeness::Dates || (likeness == Likeness::Years && !glimpse.repeats);
        Some(Self {
            is_of_observation: !names::is_revision(name),
            // The first rows of a panel may all be of one date.
            is_telling: glimpse.varies || names::is_time(name),
            is_whole,
            likeness: if is_whole { Likeness::Dates } else { likeness },
            earliness: std::cmp::Reverse(glimpse.column),
        })
    }
}

/// Whether a column only counts periods, with numbers that would be mistaken for years or date serials.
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

    /// The time that the columns show, among those that are not `taken` for something else.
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

    /// The parts that several named columns play: by their names, or else by their order.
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

    /// The time that is asked for, or else the one that the columns show.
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

    /// Whether a column holds a time or a part of one, and so is no series.
    pub fn could_use(table: &Table, column: usize) -> bool {
        let glimpse = Glimpse::of(table, column);
        glimpse.likeness.is_some()
            || glimpse.part.is_some()
            || names::is_time(&table.headings[column].name)
    }

    /// Where its columns stand in the table.
    pub fn columns(&self) -> impl Iterator<Item = usize> + '_ {
        self.joiner.pieces.iter().map(|piece| piece.column)
    }

    /// What messages call it.
    pub fn name(&self) -> String {
        self.names.join(" + ")
    }

    /// The time of the next row, as one cell.
    pub fn cell(&mut self, row: &Row) -> Cell {
        self.joiner.cell(row)
    }
}
