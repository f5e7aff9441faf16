//! Stata files. The decoder makes room for every length that a file states, so each is checked here first.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::rc::Rc;

use dta::stata::dta::byte_order::ByteOrder;
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::header::Header;
use dta::stata::dta::record_reader::RecordReader;
use dta::stata::dta::release::Release;
use dta::stata::dta::value::Value;
use dta::stata::dta::variable::Variable;
use dta::stata::stata_double::StataDouble;

use super::allowance::Allowance;
use super::cell::{Cell, Row, Rows};
use super::columnar::Columnar;
use super::heading::Heading;
use crate::error::{Error, Result};
use crate::io::decoder::guarded;
use crate::limits;
use crate::series::stamp;
use crate::series::time::DAY;
use crate::text::folded;

/// Stata counts time from 1960, which is this many days before 1970.
const DAYS_BEFORE_1970: f64 = 3_653.0;
/// The tags before the length of a section's entry take fewer bytes than this.
const TAG_BYTES: u64 = 32;

type Decoding<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A file that can be looked ahead in while the decoder holds it.
#[derive(Clone)]
struct Shared(Rc<RefCell<BufReader<File>>>);

impl Read for Shared {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.borrow_mut().read(buffer)
    }
}

impl Seek for Shared {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.borrow_mut().seek(to)
    }
}

impl Shared {
    /// Up to `count` bytes, from `offset` past the decoder's place.
    fn peek(&self, offset: u64, count: u64) -> io::Result<Vec<u8>> {
        let mut reader = self.0.borrow_mut();
        let mut bytes = Vec::new();
        reader.seek_relative(offset as i64)?;
        reader.by_ref().take(count).read_to_end(&mut bytes)?;
        reader.seek_relative(-(offset as i64) - bytes.len() as i64)?;
        Ok(bytes)
    }

    /// The length that stands at `offset`, unless it is more than the file has. Zero at the end.
    fn length_at(&self, offset: u64, header: &Header) -> Decoding<u64> {
        let Ok(bytes) = self.peek(offset, 4)?.try_into() else {
            return Ok(0);
        };
        let length = u64::from(match header.byte_order() {
            ByteOrder::BigEndian => u32::from_be_bytes(bytes),
            ByteOrder::LittleEndian => u32::from_le_bytes(bytes),
        });
        if length > self.0.borrow().get_ref().metadata()?.len() {
            return Err("a part of it lies past its end".into());
        }
        Ok(length)
    }

    /// Checks the length that stands `gap` bytes after `tag`, if that comes next.
    fn check_after(&self, tag: &[u8], gap: usize, header: &Header) -> Decoding<()> {
        if let Some(at) = self
            .peek(0, TAG_BYTES)?
            .windows(tag.len())
            .position(|bytes| bytes == tag)
        {
            self.length_at((at + tag.len() + gap) as u64, header)?;
        }
        Ok(())
    }

    /// A decoder at the first record.
    fn records(&self) -> Decoding<RecordReader<Self>> {
        self.clone().rewind()?;
        let reader = DtaReader::new().from_reader(self.clone()).read_header()?;
        let header = reader.header().clone();
        if header.variable_count() as usize > limits::COLUMNS {
            return Err(format!("it has more than {} columns, the limit", limits::COLUMNS).into());
        }
        let mut reader = reader.read_schema()?;
        if header.release().is_xml_like() {
            return Ok(reader.seek_records()?);
        }
        // Each note is a byte for its type and a length, which has had four bytes since Stata 7.
        let mut offset = 0;
        while header.release() >= Release::V110
            && self.peek(offset, 1)?.first().is_some_and(|&kind| kind != 0)
        {
            offset += 5 + self.length_at(offset + 1, &header)?;
        }
        reader.skip_to_end()?;
        Ok(reader.into_record_reader()?)
    }

    /// The texts too long for their column, by variable and observation.
    fn long_texts(&self) -> Decoding<HashMap<(u32, u64), Cell>> {
        let records = self.records()?;
        let header = records.header().clone();
        let mut texts = HashMap::new();
        if !header.release().supports_long_strings() {
            return Ok(texts);
        }
        let encoding = records.encoding();
        let mut reader = records.seek_long_strings()?;
        // The variable, the observation and the type stand before the length.
        let gap = if header.release() == Release::V117 {
            9
        } else {
            13
        };
        loop {
            self.check_after(b"GSO", gap, &header)?;
            let Some(long) = reader.read_long_string()? else {
                return Ok(texts);
            };
            let text = long.data_str(encoding).unwrap_or_default();
            texts.insert(
                (long.variable(), long.observation()),
                Cell::label(text.trim_end_matches('\0')),
            );
        }
    }

    /// The sets of labels that stand for whole numbers, by name.
    fn value_labels(&self) -> Decoding<HashMap<String, Labels>> {
        let records = self.records()?;
        let header = records.header().clone();
        let mut reader = records.seek_value_labels()?;
        let mut sets = HashMap::new();
        loop {
            if header.release().is_xml_like() {
                self.check_after(b"<lbl>", 0, &header)?;
            } else if header.release() >= Release::V108 {
                self.length_at(0, &header)?;
            }
            let Some(set) = reader.read_value_label_set()? else {
                return Ok(sets);
            };
            let labels = set
                .entries()
                .iter()
                .map(|entry| (entry.value(), Cell::label(entry.label())));
            sets.insert(set.name().to_string(), Rc::new(labels.collect()));
        }
    }
}

type Labels = Rc<HashMap<i32, Cell>>;

/// What the numbers of a column stand for.
#[derive(Clone)]
enum Meaning {
    Number,
    Labelled(Labels),
    Millis,
    Days,
    /// Stata's year has 52 weeks, of which the last is longer.
    Weeks,
    /// Runs of this many months.
    Months(i64),
}

impl Meaning {
    /// From a display format such as `%td` or `%-tmCCYY`.
    fn of_format(format: &str) -> Self {
        match format.trim_start_matches(['%', '-']).as_bytes() {
            [b't', b'c' | b'C', ..] => Self::Millis,
            [b't', b'd', ..] | [b'd', ..] => Self::Days,
            [b't', b'w', ..] => Self::Weeks,
            [b't', b'm', ..] => Self::Months(1),
            [b't', b'q', ..] => Self::Months(3),
            [b't', b'h', ..] => Self::Months(6),
            _ => Self::Number,
        }
    }

    fn cell(&self, value: f64) -> Cell {
        let count = i64::from(value as i32);
        let days = match self {
            Self::Number => None,
            Self::Labelled(labels) => {
                let label = labels.get(&(value as i32)).filter(|_| value.fract() == 0.0);
                return label.cloned().unwrap_or(Cell::number(value));
            }
            Self::Millis => return Cell::Time((value * 1e3).round() - DAYS_BEFORE_1970 * DAY),
            Self::Days => Some(value.floor() - DAYS_BEFORE_1970),
            Self::Weeks => stamp::days(1960 + count.div_euclid(52), 1, 1)
                .map(|first| first + 7.0 * count.rem_euclid(52) as f64),
            Self::Months(length) => stamp::days(
                1960 + (count * length).div_euclid(12),
                (count * length).rem_euclid(12) + 1,
                1,
            ),
        };
        days.map_or(Cell::number(value), |days| Cell::Time(days * DAY))
    }
}

/// A Stata file whose variables and labels have been read.
pub struct StataFile {
    source: String,
    file: Shared,
    variables: Vec<Variable>,
    meanings: Rc<[Meaning]>,
    long_texts: Rc<HashMap<(u32, u64), Cell>>,
    allowance: Allowance,
}

fn decode<T>(source: &str, decode: impl FnOnce() -> Decoding<T>) -> Result<T> {
    guarded(decode).map_err(|cause| {
        Error::reading(
            source.as_ref(),
            format!("{cause}. Write or download the Stata file again"),
        )
    })
}

fn to_cell(value: Value, meaning: &Meaning, long_texts: &HashMap<(u32, u64), Cell>) -> Cell {
    let number: StataDouble = match value {
        Value::Byte(number) => number.into(),
        Value::Int(number) => number.into(),
        Value::Long(number) => number.into(),
        Value::Float(number) => number.into(),
        Value::Double(number) => number,
        Value::String(text) => return Cell::label(&text),
        Value::LongStringRef(key) => {
            return long_texts
                .get(&(key.variable(), key.observation()))
                .cloned()
                .unwrap_or_default();
        }
    };
    number
        .present()
        .map_or(Cell::Empty, |number| meaning.cell(number))
}

impl StataFile {
    /// A variable with value labels is read as those labels, unless it is among the `numeric` ones.
    pub fn open(source: &str, file: File, numeric: &[&str], allowance: Allowance) -> Result<Self> {
        let file = Shared(Rc::new(RefCell::new(BufReader::new(file))));
        let variables = decode(source, || Ok(file.records()?.schema().variables().to_vec()))?;
        let labels = decode(source, || file.value_labels())?;
        let numeric: Vec<String> = numeric.iter().map(|name| folded(name)).collect();
        let meaning = |variable: &Variable| match labels.get(variable.value_label_name()) {
            Some(labels) if !numeric.contains(&folded(variable.name())) => {
                Meaning::Labelled(labels.clone())
            }
            _ => Meaning::of_format(variable.format()),
        };
        Ok(Self {
            source: source.into(),
            meanings: variables.iter().map(meaning).collect(),
            long_texts: Rc::new(decode(source, || file.long_texts())?),
            file,
            variables,
            allowance,
        })
    }
}

impl Columnar for StataFile {
    fn headings(&self) -> Vec<Heading> {
        self.variables
            .iter()
            .map(|variable| Heading::called(variable.name()))
            .collect()
    }

    fn rows(&self, used: &[usize]) -> Result<Rows> {
        let mut records = decode(&self.source, || self.file.records())?;
        let source = self.source.clone();
        let used = used.to_vec();
        let meanings = self.meanings.clone();
        let long_texts = self.long_texts.clone();
        let mut allowance = self.allowance.clone();
        let mut next_cells = move || -> Decoding<Option<Vec<Cell>>> {
            let Some(record) = records.read_lazy_record()? else {
                return Ok(None);
            };
            let mut cells = vec![Cell::Empty; used.last().map_or(0, |last| last + 1)];
            for &column in &used {
                cells[column] = to_cell(record.value(column)?, &meanings[column], &long_texts);
            }
            Ok(Some(cells))
        };
        Ok(Box::new((1..=u32::MAX).map_while(move |number| {
            let cells = decode(&source, &mut next_cells).transpose()?;
            Some(cells.and_then(|cells| {
                allowance.spend(1, cells.iter().map(Cell::text_bytes).sum::<usize>() as u64)?;
                Ok(Row { number, cells })
            }))
        })))
    }
}
