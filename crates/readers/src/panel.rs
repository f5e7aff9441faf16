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

use super::cell::{Cell, Row};
use super::container::temporary_error;
use super::extract::Extract;
use super::request::{Notes, Request};
use super::roles::{self, Roles};
use crate::process::interrupt;
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::series::{Absent, Dataset, Times};

/// The total bytes of rows that are buffered in memory before they are written to the spool.
const BUFFER_BYTES: usize = 8 << 20;

/// The spooled rows of one series.
#[derive(Default)]
struct Spooled {
    /// The rows that have not yet been written to the temporary file, serialised as JSON.
    waiting: Vec<u8>,
    /// The byte ranges of the temporary file that hold the rows already written.
    extents: Vec<std::ops::Range<u64>>,
}

/// A temporary file of rows, indexed by the name of their series.
struct Spool {
    members: BTreeMap<String, Spooled>,
    file: Mutex<File>,
    waiting_bytes: usize,
}

/// A file of many series that has been read once, and from which any series can be loaded by
/// itself.
pub struct Panel {
    spool: Spool,
    /// An empty collection of the columns that every member has, which is cloned to load a member.
    template: Extract,
    wide: bool,
    /// The distinct times of all series, oldest first. They are collected only for a long-format
    /// panel in which a period without a row counts as zero.
    times: Option<Times>,
    /// The guesses and remarks from reading the whole file.
    pub notes: Notes,
}

/// A collector of the distinct times of a long-format panel.
struct DistinctTimes {
    seen: HashSet<String>,
    /// The first cell of each distinct time, with no other columns.
    extract: Extract,
}

impl DistinctTimes {
    fn add(&mut self, row: u32, time: &Cell) -> Result<()> {
        if self.seen.insert(time.to_string()) {
            self.extract.push(row, [time.clone()])?;
        }
        Ok(())
    }

    /// Parses the collected times and returns them oldest first, or `None` if there are none.
    fn sorted(&self, request: &Request) -> Result<Option<Times>> {
        if self.seen.is_empty() {
            return Ok(None);
        }
        let Some(dated) = self.extract.dated(&request.format, &mut Notes::default())? else {
            return Ok(None);
        };
        let mut times = dated.times;
        times.values.sort_by(f64::total_cmp);
        times.values.dedup();
        Ok(Some(times))
    }
}

impl Spool {
    /// Buffers a row for the series `name`. Only the row's number, its cells in `columns` and its
    /// `time` are kept.
    fn put(
        &mut self,
        name: &str,
        row: &Row,
        columns: &[&[usize]],
        time: Option<&Cell>,
    ) -> Result<()> {
        let buffer = &mut self.members.entry(name.into()).or_default().waiting;
        let cells: Vec<&Cell> = columns
            .iter()
            .copied()
            .flatten()
            .map(|&column| row.cell(column))
            .chain(time)
            .collect();
        let before = buffer.len();
        serde_json::to_writer(&mut *buffer, &(row.number, cells)).map_err(temporary_error)?;
        self.waiting_bytes += buffer.len() - before;
        Ok(())
    }

    /// Appends every series' buffered rows to the temporary file.
    fn flush(&mut self) -> std::io::Result<()> {
        let file = self.file.get_mut().unwrap_or_else(PoisonError::into_inner);
        let mut offset = file.stream_position()?;
        for member in self
            .members
            .values_mut()
            .filter(|member| !member.waiting.is_empty())
        {
            let bytes = std::mem::take(&mut member.waiting);
            file.write_all(&bytes)?;
            member.extents.push(offset..offset + bytes.len() as u64);
            offset += bytes.len() as u64;
        }
        self.waiting_bytes = 0;
        Ok(())
    }

    fn read(&self, extent: &std::ops::Range<u64>) -> std::io::Result<Vec<u8>> {
        let mut bytes = vec![0; (extent.end - extent.start) as usize];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(extent.start))?;
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Panel {
    /// Reads the file of a panel. The panel is in long format if the request has `by` columns, and
    /// otherwise in wide format, with a series in each column of `y`. An empty `y` stands for every
    /// column that could be a series.
    pub fn open(request: &Request) -> Result<Self> {
        let table = roles::open(request)?;
        let source = table.source.clone();
        let mut columns = Roles::find(&table, request)?;
        if request.y.is_empty() {
            let taken = columns.columns();
            let is_series = |&column: &usize| {
                !taken.contains(&column)
                    && table.is_sampled(column)
                    && !table.is_index(column)
                    && !table.is_words(column)
            };
            columns.y = (0..table.headings.len()).filter(is_series).collect();
        }
        let wide = columns.by.is_empty();
        let names: Vec<String> = columns
            .y
            .iter()
            .map(|&column| table.headings[column].name.clone())
            .collect();
        if names.is_empty() || names.iter().collect::<HashSet<_>>().len() < names.len() {
            refuse!(
                "{source} needs columns of numbers with distinct names for a panel. List them in \
                 data.y"
            );
        }
        let own = if wide {
            &columns.y[..1]
        } else {
            &columns.y[..]
        };
        let regressors = columns.regressors();
        let template = Extract::new(&table, &[own, &regressors].concat(), columns.timing.clone())
            .with_factors(&columns.factors);
        let needs_times = !wide && request.absent == Some(Absent::Zero);
        let mut times = DistinctTimes {
            seen: HashSet::new(),
            extract: Extract::new(&table, &[], columns.timing.clone()),
        };
        let file = tempfile::tempfile().map_err(temporary_error)?;
        let mut spool = Spool {
            members: BTreeMap::new(),
            file: Mutex::new(file),
            waiting_bytes: 0,
        };
        let notes = table.read(&columns.columns(), |row| {
            let time = columns.timing.as_mut().map(|timing| timing.cell(&row));
            if needs_times && let Some(time) = &time {
                times.add(row.number, time)?;
            }
            if wide {
                for (name, &column) in names.iter().zip(&columns.y) {
                    spool.put(name, &row, &[&[column], &regressors], time.as_ref())?;
                }
            } else {
                let name = roles::series_name(&row, &columns.by);
                if name.is_empty() {
                    refuse!(
                        "{source}, row {}: the name of the series (data.by) is empty. Fill it in",
                        row.number
                    );
                }
                spool.put(&name, &row, &[&columns.y, &regressors], time.as_ref())?;
            }
            if spool.members.len() > limits::PANEL_SERIES {
                refuse!(
                    "{source}, row {}: a panel has at most {} series. Check data.by",
                    row.number,
                    limits::PANEL_SERIES
                );
            }
            if spool.waiting_bytes > BUFFER_BYTES {
                spool.flush().map_err(temporary_error)?;
            }
            interrupt::check()
        })?;
        spool.flush().map_err(temporary_error)?;
        Ok(Self {
            spool,
            template,
            wide,
            times: times.sorted(request)?,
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
    pub fn load(&self, name: &str, request: &Request) -> Result<(Dataset, Notes)> {
        let mut extract = self.template.clone();
        let mut request = request.clone();
        let mut notes = Notes {
            tables: self.notes.tables.clone(),
            ..Notes::default()
        };
        if self.wide {
            extract.names[0] = name.into();
            request.y = vec![name.into()];
        }
        for extent in self
            .spool
            .members
            .get(name)
            .map_or(&[][..], |member| &member.extents)
        {
            let bytes = self.spool.read(extent).map_err(temporary_error)?;
            for row in serde_json::Deserializer::from_slice(&bytes).into_iter::<(u32, Vec<Cell>)>()
            {
                let (number, cells) = row.map_err(temporary_error)?;
                extract.push(number, cells)?;
            }
        }
        let mut data = extract.assemble(&request, self.times.as_ref(), &mut notes)?;
        if !self.wide {
            data.member = Some(name.into());
        }
        let first = (0..data.len()).find(|&t| data.is_observed(t)).unwrap_or(0);
        let last = if data.supplied().next().is_none() {
            (0..data.len()).rfind(|&t| data.is_observed(t)).unwrap_or(0)
        } else {
            data.len() - 1
        };
        Ok((data.select(first..=last), notes))
    }
}
