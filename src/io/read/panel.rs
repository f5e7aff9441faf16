//! Many series in one file, sorted onto disk in one pass so that memory does not grow with them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

use super::assemble::{self, Extract};
use super::cell::{Cell, Row};
use super::request::{Notes, Request};
use super::table::Table;
use crate::error::{Error, Result, refuse};
use crate::io::interrupt;
use crate::limits;
use crate::series::Dataset;

/// Rows wait in memory up to this many bytes in all.
const BUFFER_BYTES: usize = 8 << 20;

/// The rows of one series.
#[derive(Default)]
struct Spooled {
    /// As JSON, not yet in the file.
    waiting: Vec<u8>,
    /// Where in the file the others are.
    extents: Vec<std::ops::Range<u64>>,
}

/// A temporary file of rows by series.
struct Spool {
    members: BTreeMap<String, Spooled>,
    file: Mutex<File>,
    waiting_bytes: usize,
}

/// A file of many series, any of which can be loaded by itself.
pub struct Panel {
    spool: Spool,
    /// Empty, with the columns that every member has.
    template: Extract,
    wide: bool,
    pub notes: Notes,
}

fn spool_error(cause: impl std::fmt::Display) -> Error {
    Error::Failure(format!(
        "cannot use a temporary file in {}: {cause}. Free some space there, or set TMPDIR",
        std::env::temp_dir().display()
    ))
}

impl Spool {
    fn put(&mut self, name: &str, row: &Row, columns: impl Iterator<Item = usize>) -> Result<()> {
        let buffer = &mut self.members.entry(name.into()).or_default().waiting;
        let cells: Vec<&Cell> = columns.map(|column| row.cell(column)).collect();
        let before = buffer.len();
        serde_json::to_writer(&mut *buffer, &(row.number, cells)).map_err(spool_error)?;
        self.waiting_bytes += buffer.len() - before;
        Ok(())
    }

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

/// The parts that a panel's columns play.
struct Columns {
    y: Vec<usize>,
    /// The regressors and any exposure, which every series has.
    shared: Vec<usize>,
    time: Option<usize>,
    by: Option<usize>,
}

impl Columns {
    fn find(table: &Table, request: &Request, by: Option<&str>) -> Result<Self> {
        let by = by.map(|name| table.find(name, "data.by")).transpose()?;
        let mut y = assemble::numeric_columns(table, request)?;
        let shared = y.split_off(request.y.len());
        let time = table.time_column(&request.time, &[y.as_slice(), by.as_slice()].concat())?;
        if request.y.is_empty() {
            let unused = |column: &usize| {
                !shared.contains(column) && Some(*column) != time && Some(*column) != by
            };
            y = (0..table.headings.len())
                .filter(unused)
                .filter(|&column| !table.is_index(column) && !table.is_words(column))
                .collect();
        }
        Ok(Self {
            y,
            shared,
            time,
            by,
        })
    }

    /// The columns of a series whose own are these.
    fn after<'a>(&'a self, own: &'a [usize]) -> impl Iterator<Item = usize> + 'a {
        own.iter().chain(&self.shared).chain(&self.time).copied()
    }
}

impl Panel {
    /// A long panel, whose column `by` names the series, or else a wide one with a series in each
    /// column of `y`. No columns in `y` stands for all numeric ones.
    pub fn open(request: &Request, by: Option<&str>) -> Result<Self> {
        let table = assemble::open(request)?;
        let source = table.source.clone();
        let columns = Columns::find(&table, request, by)?;
        let names: Vec<String> = columns
            .y
            .iter()
            .map(|&column| table.headings[column].name.clone())
            .collect();
        if names.is_empty()
            || names.iter().collect::<std::collections::HashSet<_>>().len() < names.len()
        {
            refuse!(
                "{source} needs columns of numbers with distinct names for a panel. List them in \
                 data.y"
            );
        }
        let own = if by.is_some() {
            &columns.y[..]
        } else {
            &columns.y[..1]
        };
        let template = Extract::new(&table, &[own, &columns.shared].concat(), columns.time);
        let file = tempfile::tempfile().map_err(spool_error)?;
        let mut spool = Spool {
            members: BTreeMap::new(),
            file: Mutex::new(file),
            waiting_bytes: 0,
        };
        let notes = table.read(|row| {
            match columns.by.map(|by| row.cell(by)) {
                Some(Cell::Empty) => refuse!(
                    "{source}, row {}: the name of the series (data.by) is empty. Fill it in",
                    row.number
                ),
                Some(name) => spool.put(&name.to_string(), &row, columns.after(&columns.y))?,
                None => {
                    for (name, &column) in names.iter().zip(&columns.y) {
                        spool.put(name, &row, columns.after(&[column]))?;
                    }
                }
            }
            if spool.members.len() > limits::PANEL_SERIES {
                refuse!(
                    "{source}, row {}: a panel has at most {} series. Check data.by",
                    row.number,
                    limits::PANEL_SERIES
                );
            }
            if spool.waiting_bytes > BUFFER_BYTES {
                spool.flush().map_err(spool_error)?;
            }
            interrupt::check()
        })?;
        spool.flush().map_err(spool_error)?;
        Ok(Self {
            spool,
            template,
            wide: by.is_none(),
            notes,
        })
    }

    /// In the order of their code points.
    pub fn names(&self) -> Vec<String> {
        self.spool.members.keys().cloned().collect()
    }

    /// One member, from its first observation to its last. With regressors it runs to its last row,
    /// which is where a scenario takes over.
    pub fn load(&self, name: &str, request: &Request) -> Result<(Dataset, Notes)> {
        let mut extract = self.template.clone();
        let mut request = request.clone();
        let mut notes = Notes::default();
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
            let bytes = self.spool.read(extent).map_err(spool_error)?;
            for row in serde_json::Deserializer::from_slice(&bytes).into_iter::<(u32, Vec<Cell>)>()
            {
                let (number, cells) = row.map_err(spool_error)?;
                extract.push(number, cells)?;
            }
        }
        let mut data = extract.assemble(&request, &mut notes)?;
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
