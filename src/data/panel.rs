//! Many series in one file, sorted onto disk in one pass so that memory does not grow with them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

use super::assemble::{self, Extract};
use super::cell::Cell;
use super::{Dataset, Notes, Request};
use crate::error::{Error, Result, refuse};
use crate::limits;

/// Rows wait in memory up to this many bytes in all.
const BUFFER_BYTES: usize = 8 << 20;

#[derive(Default)]
struct Member {
    waiting: Vec<u8>,
    /// Offsets and lengths in the spool.
    extents: Vec<(u64, u32)>,
}

pub struct Panel {
    members: BTreeMap<String, Member>,
    spool: Mutex<File>,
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

fn flush(members: &mut BTreeMap<String, Member>, spool: &mut File) -> std::io::Result<()> {
    let mut offset = spool.stream_position()?;
    for member in members.values_mut().filter(|member| !member.waiting.is_empty()) {
        let bytes = std::mem::take(&mut member.waiting);
        spool.write_all(&bytes)?;
        member.extents.push((offset, bytes.len() as u32));
        offset += bytes.len() as u64;
    }
    Ok(())
}

impl Panel {
    /// A long panel, whose column `by` names the series, or else a wide one with a series in each
    /// column of `y`. No columns in `y` stands for all numeric ones.
    pub fn open(request: &Request, by: Option<&str>) -> Result<Self> {
        let table = assemble::open(request)?;
        let by = by.map(|name| table.find(name, "data.by")).transpose()?;
        let mut y = assemble::numeric_columns(&table, request)?;
        let mut shared = y.split_off(request.y.len());
        let time = table.time_column(&request.time, &[y.as_slice(), by.as_slice()].concat())?;
        if request.y.is_empty() {
            let unused = |column: &usize| !shared.contains(column) && Some(*column) != time && Some(*column) != by;
            y = (0..table.headings.len())
                .filter(unused)
                .filter(|&column| !table.is_index(column) && !table.is_words(column))
                .collect();
        }
        let names: Vec<String> = y.iter().map(|&column| table.headings[column].name.clone()).collect();
        if names.is_empty() || names.iter().collect::<std::collections::HashSet<_>>().len() < names.len() {
            refuse!("{} needs columns of numbers with distinct names for a panel. List them in data.y", table.source);
        }
        let own = if by.is_some() { &y[..] } else { &y[..1] };
        let (template, source) = (Extract::new(&table, &[own, &shared].concat(), time), table.source.clone());
        shared.extend(time);

        let (mut members, mut spool, mut waiting) =
            (BTreeMap::<String, Member>::new(), tempfile::tempfile().map_err(spool_error)?, 0);
        let notes = table.read(|row| {
            let mut put = |name: &str, own: &[usize]| {
                if !members.contains_key(name) && members.len() == limits::PANEL_SERIES {
                    refuse!(
                        "{source}, row {}: a panel has at most {} series. Check data.by",
                        row.number,
                        limits::PANEL_SERIES
                    );
                }
                let buffer = &mut members.entry(name.into()).or_default().waiting;
                let (cells, before): (Vec<&Cell>, _) =
                    (own.iter().chain(&shared).map(|&column| row.cell(column)).collect(), buffer.len());
                serde_json::to_writer(&mut *buffer, &(row.number, cells)).map_err(spool_error)?;
                waiting += buffer.len() - before;
                Ok(())
            };
            match by.map(|by| row.cell(by)) {
                Some(Cell::Empty) => {
                    refuse!("{source}, row {}: the name of the series (data.by) is empty. Fill it in", row.number)
                }
                Some(name) => put(&name.to_string(), &y)?,
                None => names.iter().zip(&y).try_for_each(|(name, &column)| put(name, &[column]))?,
            }
            if waiting > BUFFER_BYTES {
                waiting = 0;
                flush(&mut members, &mut spool).map_err(spool_error)?;
            }
            crate::interrupt::check()
        })?;
        flush(&mut members, &mut spool).map_err(spool_error)?;
        Ok(Self { members, spool: Mutex::new(spool), template, wide: by.is_none(), notes })
    }

    /// In the order of their code points.
    pub fn names(&self) -> Vec<String> {
        self.members.keys().cloned().collect()
    }

    /// One member, from its first observation to its last. With regressors it runs to its last row,
    /// which is where a scenario takes over.
    pub fn load(&self, name: &str, request: &Request) -> Result<(Dataset, Notes)> {
        let (mut extract, mut request, mut notes) = (self.template.clone(), request.clone(), Notes::default());
        if self.wide {
            (extract.names[0], request.y) = (name.into(), vec![name.into()]);
        }
        for &(offset, length) in self.members.get(name).map_or(&[][..], |member| &member.extents) {
            let mut bytes = vec![0; length as usize];
            let mut spool = self.spool.lock().unwrap_or_else(PoisonError::into_inner);
            spool.seek(SeekFrom::Start(offset)).and_then(|_| spool.read_exact(&mut bytes)).map_err(spool_error)?;
            drop(spool);
            for row in serde_json::Deserializer::from_slice(&bytes).into_iter::<(u32, Vec<Cell>)>() {
                let (number, cells) = row.map_err(spool_error)?;
                extract.push(number, cells)?;
            }
        }
        let mut data = extract.assemble(&request, &mut notes)?;
        if !self.wide {
            data.member = Some(name.into());
        }
        let first = (0..data.len()).find(|&t| data.is_observed(t)).unwrap_or(0);
        let last = if data.x.is_empty() && data.exposure.is_none() {
            (0..data.len()).rfind(|&t| data.is_observed(t)).unwrap_or(0)
        } else {
            data.len() - 1
        };
        Ok((data.select(first..=last), notes))
    }
}
