//! Reads a panel: a file of many series, which are fitted one by one. Each series is a member of
//! the panel.
//!
//! A long-format panel has a row for each series and time, and the columns in `data.by` name the
//! series. A wide-format panel has a column for each series. One pass over the file groups the rows
//! by series in a temporary file, the spool, so that the rows are never all in memory.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::series::{AbsentRowPolicy, Dataset, Times};

use super::cell::{Cell, Row};
use super::column_roles::{self, ColumnRoles};
use super::container::temporary_file_error;
use super::extract::ExtractedColumns;
use super::join::JoinedTable;
use super::request::{ReadNotes, Request};
use crate::process::interrupt;

/// The total bytes of rows that are buffered in memory before they are written to the spool.
const BUFFER_BYTES: usize = 8 << 20;

/// The spooled rows of one series.
#[derive(Default)]
struct SpooledSeries {
    /// The rows that have not yet been written to the temporary file, serialised as JSON.
    buffer: Vec<u8>,
    /// The byte ranges of the temporary file that hold the rows already written.
    byte_ranges: Vec<std::ops::Range<u64>>,
}

/// A temporary file of rows, indexed by the name of their series.
struct Spool {
    members: BTreeMap<String, SpooledSeries>,
    file: Mutex<File>,
    buffered_bytes: usize,
}

/// A file of many series that has been read once, and from which any series can be loaded by
/// itself.
pub struct Panel {
    spool: Spool,
    /// An empty collection of the columns that every member has, which is cloned to load a member.
    template: ExtractedColumns,
    is_wide_format: bool,
    /// The distinct times of all series, oldest first. They are collected only for a long-format
    /// panel in which a period without a row counts as zero.
    times: Option<Times>,
    /// The table from which the members are read, if the request has several files or asks for averages.
    joined: Option<JoinedTable>,
    /// The guesses and remarks from reading the whole file.
    pub notes: ReadNotes,
}

/// A collector of the distinct times of a long-format panel.
struct DistinctTimes {
    seen: HashSet<String>,
    /// The first cell of each distinct time, with no other columns.
    extract: ExtractedColumns,
}

impl DistinctTimes {
    fn add(&mut self, row_number: u32, time: &Cell) -> Result<()> {
        if self.seen.insert(time.to_string()) {
            self.extract.push(row_number, [time.clone()])?;
        }
        Ok(())
    }

    /// Parses the collected times and returns them oldest first, or `None` if there are none.
    fn sorted(&self, request: &Request) -> Result<Option<Times>> {
        if self.seen.is_empty() {
            return Ok(None);
        }
        let Some(parsed_times) = self
            .extract
            .parse_times(&request.options, &mut ReadNotes::default())?
        else {
            return Ok(None);
        };
        let mut times = parsed_times.times;
        times.values.sort_by(f64::total_cmp);
        times.values.dedup();
        Ok(Some(times))
    }
}

impl Spool {
    /// Buffers a row for the series `name`. Only the row's number, its cells in each group of
    /// `columns` and its `time` are kept. Their order must be that of the columns of
    /// `Panel::template`.
    fn push(
        &mut self,
        name: &str,
        row: &Row,
        columns: &[&[usize]],
        time: Option<&Cell>,
    ) -> Result<()> {
        let buffer = &mut self.members.entry(name.into()).or_default().buffer;
        let cells: Vec<&Cell> = columns
            .iter()
            .copied()
            .flatten()
            .map(|&column| row.cell(column))
            .chain(time)
            .collect();
        let previous_length = buffer.len();
        serde_json::to_writer(&mut *buffer, &(row.number, cells)).map_err(temporary_file_error)?;
        self.buffered_bytes += buffer.len() - previous_length;
        Ok(())
    }

    /// Appends every series' buffered rows to the temporary file.
    fn flush(&mut self) -> std::io::Result<()> {
        let file = self.file.get_mut().unwrap_or_else(PoisonError::into_inner);
        let mut offset = file.stream_position()?;
        for member in self
            .members
            .values_mut()
            .filter(|member| !member.buffer.is_empty())
        {
            let bytes = std::mem::take(&mut member.buffer);
            file.write_all(&bytes)?;
            member.byte_ranges.push(offset..offset + bytes.len() as u64);
            offset += bytes.len() as u64;
        }
        self.buffered_bytes = 0;
        Ok(())
    }

    fn read(&self, byte_range: &std::ops::Range<u64>) -> std::io::Result<Vec<u8>> {
        let mut bytes = vec![0; (byte_range.end - byte_range.start) as usize];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(byte_range.start))?;
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Panel {
    /// Reads the file of a panel. The panel is in long format if the request has `by` columns, and
    /// otherwise in wide format, with a series in each column of `y`. An empty `y` stands for every
    /// column that could be a series.
    pub fn open(request: &Request) -> Result<Self> {
        if let Some(joined) = JoinedTable::of(request)? {
            let panel = Self::open(&joined.request(request))?;
            return Ok(Self {
                notes: joined.notes(panel.notes),
                joined: Some(joined),
                ..panel
            });
        }
        let table = column_roles::open_requested_table(request)?;
        let source = table.source.clone();
        let mut roles = ColumnRoles::resolve(&table, request)?;
        if request.y.is_empty() {
            let assigned_columns = roles.used_columns();
            let is_series = |&column: &usize| {
                !assigned_columns.contains(&column)
                    && table.is_sampled(column)
                    && !table.is_index(column)
                    && !table.is_non_numeric(column)
            };
            roles.y = (0..table.headings.len()).filter(is_series).collect();
        }
        let is_wide_format = roles.by.is_empty();
        let names: Vec<String> = roles
            .y
            .iter()
            .map(|&column| table.headings[column].name.clone())
            .collect();
        if names.is_empty() || names.iter().collect::<HashSet<_>>().len() < names.len() {
            refuse!(
                "{source} cannot be read as a panel, which needs numeric columns with distinct \
                 names. List the columns in data.y"
            );
        }
        // A member of a wide panel has one column of `y`. The first stands in for it, and `load`
        // renames it.
        let template_y = if is_wide_format {
            &roles.y[..1]
        } else {
            &roles.y[..]
        };
        let regressors = roles.regressors();
        let template = ExtractedColumns::new(
            &table,
            &[template_y, &regressors].concat(),
            roles.time_columns.clone(),
        )
        .with_factors(&roles.factors);
        let needs_times = !is_wide_format && request.absent == Some(AbsentRowPolicy::Zero);
        let mut times = DistinctTimes {
            seen: HashSet::new(),
            extract: ExtractedColumns::new(&table, &[], roles.time_columns.clone()),
        };
        let file = tempfile::tempfile().map_err(temporary_file_error)?;
        let mut spool = Spool {
            members: BTreeMap::new(),
            file: Mutex::new(file),
            buffered_bytes: 0,
        };
        let notes = table.read(&roles.used_columns(), |row| {
            let time = roles
                .time_columns
                .as_mut()
                .map(|time_columns| time_columns.time_cell(&row));
            if needs_times && let Some(time) = &time {
                times.add(row.number, time)?;
            }
            if is_wide_format {
                for (name, &column) in names.iter().zip(&roles.y) {
                    spool.push(name, &row, &[&[column], &regressors], time.as_ref())?;
                }
            } else {
                let name = column_roles::required_series_name(&source, &row, &roles.by)?;
                spool.push(&name, &row, &[&roles.y, &regressors], time.as_ref())?;
            }
            if spool.members.len() > limits::MAX_PANEL_SERIES {
                refuse!(
                    "{source}, row {}: a panel has at most {} series. Check data.by",
                    row.number,
                    limits::MAX_PANEL_SERIES
                );
            }
            if spool.buffered_bytes > BUFFER_BYTES {
                spool.flush().map_err(temporary_file_error)?;
            }
            interrupt::check()
        })?;
        spool.flush().map_err(temporary_file_error)?;
        Ok(Self {
            spool,
            template,
            is_wide_format,
            times: times.sorted(request)?,
            joined: None,
            notes,
        })
    }

    /// Returns the names of the members, sorted by Unicode code point.
    pub fn names(&self) -> Vec<String> {
        self.spool.members.keys().cloned().collect()
    }

    /// Loads the member called `name`, trimmed to run from its first observation to its last. A
    /// member with regressors that a forecast must be given runs to its last row, because their
    /// future values start after that row.
    pub fn load(&self, name: &str, request: &Request) -> Result<(Dataset, ReadNotes)> {
        let mut extract = self.template.clone();
        let mut request = match &self.joined {
            Some(joined) => joined.request(request),
            None => request.clone(),
        };
        let mut notes = ReadNotes {
            tables: self.notes.tables.clone(),
            ..ReadNotes::default()
        };
        if self.is_wide_format {
            extract.names[0] = name.into();
            request.y = vec![name.into()];
        }
        for byte_range in self
            .spool
            .members
            .get(name)
            .map_or(&[][..], |member| &member.byte_ranges)
        {
            let bytes = self.spool.read(byte_range).map_err(temporary_file_error)?;
            for row in serde_json::Deserializer::from_slice(&bytes).into_iter::<(u32, Vec<Cell>)>()
            {
                let (number, cells) = row.map_err(temporary_file_error)?;
                extract.push(number, cells)?;
            }
        }
        let mut data = extract.assemble(&request, self.times.as_ref(), &mut notes)?;
        if self.joined.is_some() {
            // These guesses describe the joined table, and not the user's files.
            notes.guesses.clear();
        }
        if !self.is_wide_format {
            data.panel_member = Some(name.into());
        }
        let first = (0..data.len()).find(|&t| data.is_observed(t)).unwrap_or(0);
        let last = if data.supplied_exogenous().next().is_none() {
            (0..data.len()).rfind(|&t| data.is_observed(t)).unwrap_or(0)
        } else {
            data.len() - 1
        };
        Ok((data.select(first..=last), notes))
    }
}
