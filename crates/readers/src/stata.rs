//! Reads Stata `.dta` files with the `dta` crate. That decoder allocates every length that a file
//! states, so each length is checked here first.
//!
//! In Stata's terms, a variable is a column and a record or observation is a row. A release is a
//! version of the file format. A long string (strL) is stored outside the records, and value labels
//! map a variable's integers to texts. A raw text is one that has not yet been decoded from the
//! file's encoding (see `stata_text`). The budget limits the cells and the bytes of text that a
//! file may expand to, in proportion to its size.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::hash::Hash;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::rc::Rc;

use dta::stata::dta::byte_order::ByteOrder;
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::header::Header;
use dta::stata::dta::record_reader::RecordReader;
use dta::stata::dta::release::Release;
use dta::stata::dta::value::Value;
use dta::stata::dta::variable::Variable;
use dta::stata::dta::variable_type::VariableType;
use dta::stata::stata_double::StataDouble;
use encoding_rs::Encoding;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::text::normalise_name;

use super::cell::{Cell, Row, RowStream};
use super::columnar::ColumnarSource;
use super::expansion_limits::ExpansionBudget;
use super::heading::Heading;
use super::request::{ReadNotes, ReadOptions};
use super::stata_text::{self, StataTextDecoder};
use super::stata_time::StataTimeUnit;
use super::table::RequestedColumns;
use crate::panic_guard::{DecodeResult, decode_guarded};

/// The maximum number of string values that are sampled to sniff the encoding. More would slow the
/// opening of a large file.
const SAMPLED_STRINGS: usize = 20_000;
/// The number of bytes that are searched for the tag of a section's next entry. The tags before an
/// entry's length are shorter than this.
const TAG_SEARCH_BYTES: u64 = 32;
/// The advice that ends the message about a file that cannot be decoded.
const REMEDY: &str = "Write or download the Stata file again";

/// A shared handle to a file, through which this module can look ahead while the decoder is reading
/// it.
#[derive(Clone)]
struct SharedFile(Rc<RefCell<BufReader<File>>>);

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.borrow_mut().read(buffer)
    }
}

impl Seek for SharedFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.borrow_mut().seek(to)
    }
}

impl SharedFile {
    /// Returns up to `count` bytes, starting `offset` bytes after the decoder's position, which is
    /// left unchanged.
    fn peek(&self, offset: u64, count: u64) -> io::Result<Vec<u8>> {
        let mut reader = self.0.borrow_mut();
        let mut bytes = Vec::new();
        reader.seek_relative(offset as i64)?;
        reader.by_ref().take(count).read_to_end(&mut bytes)?;
        reader.seek_relative(-(offset as i64) - bytes.len() as i64)?;
        Ok(bytes)
    }

    /// Returns the four-byte length that lies `offset` bytes after the decoder's position, or zero
    /// at the end of the file. Returns an error if the length exceeds the size of the file.
    fn checked_length_at(&self, offset: u64, header: &Header) -> DecodeResult<u64> {
        let Ok(bytes) = self.peek(offset, 4)?.try_into() else {
            return Ok(0);
        };
        let length = u64::from(match header.byte_order() {
            ByteOrder::BigEndian => u32::from_be_bytes(bytes),
            ByteOrder::LittleEndian => u32::from_le_bytes(bytes),
        });
        if length > self.0.borrow().get_ref().metadata()?.len() {
            return Err(
                "it is truncated or corrupt (part of its contents would lie past its end)".into(),
            );
        }
        Ok(length)
    }

    /// Checks the length that lies `gap` bytes after `tag`, if that tag comes next in the file.
    fn check_length_after_tag(&self, tag: &[u8], gap: usize, header: &Header) -> DecodeResult<()> {
        if let Some(index) = self
            .peek(0, TAG_SEARCH_BYTES)?
            .windows(tag.len())
            .position(|bytes| bytes == tag)
        {
            self.checked_length_at((index + tag.len() + gap) as u64, header)?;
        }
        Ok(())
    }

    /// Rewinds the file, and returns a decoder that is positioned at the first record. All decoders
    /// share the file's position, so only the newest may be used.
    fn record_reader(&self) -> DecodeResult<RecordReader<Self>> {
        self.clone().rewind()?;
        let reader = DtaReader::new()
            .encoding(stata_text::RAW_ENCODING)
            .from_reader(self.clone())
            .read_header()?;
        let header = reader.header().clone();
        if header.variable_count() as usize > limits::MAX_COLUMNS {
            return Err(format!(
                "it has more than {} columns, the limit",
                limits::MAX_COLUMNS
            )
            .into());
        }
        let mut reader = reader.read_schema()?;
        if header.release().is_xml_like() {
            return Ok(reader.seek_records()?);
        }
        // Releases before 117 have no tags and no map of their sections. The notes (expansion
        // fields) before the records each start with a type byte, which is zero after the last
        // note, and a length. The length has had four bytes since Stata 7.
        let mut offset = 0;
        while header.release() >= Release::V110
            && self.peek(offset, 1)?.first().is_some_and(|&kind| kind != 0)
        {
            offset += 5 + self.checked_length_at(offset + 1, &header)?;
        }
        reader.skip_to_end()?;
        Ok(reader.into_record_reader()?)
    }

    /// Returns the raw text of every long string, keyed by its variable and its observation.
    fn read_long_strings(&self) -> DecodeResult<HashMap<(u32, u64), String>> {
        let records = self.record_reader()?;
        let header = records.header().clone();
        let mut texts = HashMap::new();
        if !header.release().supports_long_strings() {
            return Ok(texts);
        }
        let encoding = records.encoding();
        let mut reader = records.seek_long_strings()?;
        // The variable (4 bytes), the observation (4 bytes in release 117, and 8 later) and the
        // type (1 byte) lie between the tag and the length.
        let gap = if header.release() == Release::V117 {
            9
        } else {
            13
        };
        loop {
            self.check_length_after_tag(b"GSO", gap, &header)?;
            let Some(long_string) = reader.read_long_string()? else {
                return Ok(texts);
            };
            let text = long_string.data_str(encoding).unwrap_or_default();
            texts.insert(
                (long_string.variable(), long_string.observation()),
                text.trim_end_matches('\0').to_string(),
            );
        }
    }

    /// Returns each set of value labels by its name, as a map from integers to raw texts.
    fn read_value_labels(&self) -> DecodeResult<HashMap<String, HashMap<i32, String>>> {
        let records = self.record_reader()?;
        let header = records.header().clone();
        let mut reader = records.seek_value_labels()?;
        let mut sets = HashMap::new();
        loop {
            if header.release().is_xml_like() {
                self.check_length_after_tag(b"<lbl>", 0, &header)?;
            } else if header.release() >= Release::V108 {
                self.checked_length_at(0, &header)?;
            }
            let Some(set) = reader.read_value_label_set()? else {
                return Ok(sets);
            };
            let labels = set
                .entries()
                .iter()
                .map(|entry| (entry.value(), entry.label().to_string()));
            sets.insert(set.name().to_string(), labels.collect());
        }
    }

    /// Returns the raw values of the fixed-length string variables in the first records.
    fn sample_strings(&self) -> DecodeResult<Vec<String>> {
        let mut records = self.record_reader()?;
        let mut columns = Vec::new();
        for (column, variable) in records.schema().variables().iter().enumerate() {
            if matches!(variable.variable_type(), VariableType::FixedString(_)) {
                columns.push(column);
            }
        }
        let mut strings = Vec::new();
        for _ in 0..SAMPLED_STRINGS.checked_div(columns.len()).unwrap_or(0) {
            let Some(record) = records.read_lazy_record()? else {
                break;
            };
            for &column in &columns {
                if let Value::String(text) = record.value(column)? {
                    strings.push(text.to_string());
                }
            }
        }
        Ok(strings)
    }
}

/// Everything that a Stata file holds apart from its records, with all texts still raw.
struct RawStataMetadata {
    variables: Vec<Variable>,
    value_labels: HashMap<String, HashMap<i32, String>>,
    long_strings: HashMap<(u32, u64), String>,
    /// Whether the file's release prescribes UTF-8, as 118 and later do.
    is_unicode_release: bool,
}

impl RawStataMetadata {
    fn read(file: &SharedFile) -> DecodeResult<Self> {
        let records = file.record_reader()?;
        Ok(Self {
            variables: records.schema().variables().to_vec(),
            is_unicode_release: records.header().release() >= Release::V118,
            value_labels: file.read_value_labels()?,
            long_strings: file.read_long_strings()?,
        })
    }

    /// Infers the encoding from the names, labels and long strings, and from the first string
    /// values in `file`. The `expected_texts` should appear among them.
    fn sniff_encoding(
        &self,
        file: &SharedFile,
        expected_texts: &[&str],
    ) -> DecodeResult<&'static Encoding> {
        let mut sample = file.sample_strings()?;
        for variable in &self.variables {
            sample.extend([variable.name(), variable.label()].map(String::from));
        }
        sample.extend(
            self.value_labels
                .values()
                .flat_map(HashMap::values)
                .cloned(),
        );
        sample.extend(self.long_strings.values().cloned());
        // Hash maps iterate in no fixed order, so the sample is sorted to give the same result in
        // every run.
        sample.sort_unstable();
        Ok(stata_text::sniff(
            &sample,
            self.is_unicode_release,
            expected_texts,
        ))
    }
}

type ValueLabels = Rc<HashMap<i32, Cell>>;

/// The interpretation of the numbers in a Stata variable.
#[derive(Clone)]
enum NumericInterpretation {
    Number,
    /// Integer codes that stand for labels. A value without a label stays a number.
    Labelled(ValueLabels),
    Time(StataTimeUnit),
}

impl NumericInterpretation {
    fn to_cell(&self, value: f64) -> Cell {
        match self {
            Self::Number => Cell::from_number(value),
            Self::Labelled(labels) => {
                let label = labels.get(&(value as i32)).filter(|_| value.fract() == 0.0);
                label.cloned().unwrap_or(Cell::from_number(value))
            }
            Self::Time(unit) => unit.to_cell(value),
        }
    }
}

/// The converter of a Stata file's stored values to cells.
struct StataValueConverter {
    /// The interpretation of each variable's numbers.
    interpretations: Vec<NumericInterpretation>,
    /// The decoded long strings, keyed by variable and observation.
    long_strings: HashMap<(u32, u64), Cell>,
    text_decoder: StataTextDecoder,
}

/// A Stata file whose variables and labels have been read.
pub struct StataFile {
    source: String,
    file: SharedFile,
    headings: Vec<Heading>,
    converter: Rc<StataValueConverter>,
    budget: ExpansionBudget,
}

/// Returns a copy of the map `raw` with each raw text decoded to a cell.
fn decode_texts<K: Copy + Eq + Hash>(
    raw: &HashMap<K, String>,
    text_decoder: StataTextDecoder,
) -> HashMap<K, Cell> {
    raw.iter()
        .map(|(&key, raw)| (key, Cell::from_truncated_text(&text_decoder.decode(raw))))
        .collect()
}

impl StataValueConverter {
    /// Creates a converter. A variable with value labels is read as those labels, unless its name
    /// is among the `numeric_names`.
    fn new(raw: &RawStataMetadata, text_decoder: StataTextDecoder, numeric_names: &[&str]) -> Self {
        let numeric_names: Vec<String> = numeric_names
            .iter()
            .map(|name| normalise_name(name))
            .collect();
        let mut label_sets: HashMap<&str, ValueLabels> = HashMap::new();
        for (name, labels) in &raw.value_labels {
            label_sets.insert(name, Rc::new(decode_texts(labels, text_decoder)));
        }
        let mut interpretations = Vec::new();
        for variable in &raw.variables {
            let is_numeric =
                numeric_names.contains(&normalise_name(&text_decoder.decode(variable.name())));
            interpretations.push(match label_sets.get(variable.value_label_name()) {
                Some(labels) if !is_numeric => NumericInterpretation::Labelled(labels.clone()),
                _ => StataTimeUnit::from_display_format(variable.format())
                    .map_or(NumericInterpretation::Number, NumericInterpretation::Time),
            });
        }
        Self {
            interpretations,
            long_strings: decode_texts(&raw.long_strings, text_decoder),
            text_decoder,
        }
    }

    fn to_cell(&self, column: usize, value: Value) -> Cell {
        let number: StataDouble = match value {
            Value::Byte(number) => number.into(),
            Value::Int(number) => number.into(),
            Value::Long(number) => number.into(),
            Value::Float(number) => number.into(),
            Value::Double(number) => number,
            Value::String(raw) => {
                return Cell::from_truncated_text(&self.text_decoder.decode(&raw));
            }
            Value::LongStringRef(key) => {
                let text = self.long_strings.get(&(key.variable(), key.observation()));
                return text.cloned().unwrap_or_default();
            }
        };
        number.present().map_or(Cell::Empty, |number| {
            self.interpretations[column].to_cell(number)
        })
    }
}

impl StataFile {
    /// Opens a Stata file: reads its variables and labels, and sniffs the encoding unless `options`
    /// sets it.
    pub fn open(
        source: &str,
        file: File,
        options: &ReadOptions,
        requested: &RequestedColumns,
        budget: ExpansionBudget,
        notes: &mut ReadNotes,
    ) -> Result<Self> {
        let file = SharedFile(Rc::new(RefCell::new(BufReader::new(file))));
        let raw = decode_guarded(source, REMEDY, || RawStataMetadata::read(&file))?;
        let encoding = match options.encoding {
            Some(encoding) => encoding,
            None => decode_guarded(source, REMEDY, || {
                raw.sniff_encoding(&file, &requested.expected_texts(options))
            })?,
        };
        notes.record_guess("encoding", encoding.name());
        let text_decoder = StataTextDecoder {
            encoding,
            is_unicode_release: raw.is_unicode_release,
        };
        let mut headings = Vec::new();
        for variable in &raw.variables {
            let name = text_decoder.decode(variable.name());
            let counts_periods = StataTimeUnit::from_display_format(variable.format())
                == Some(StataTimeUnit::UndatedPeriods);
            if counts_periods {
                notes.add_notice(format!(
                    "`{name}` of {source} has the format {}, whose dates are not stored in the \
                     file, so it is used only to order the rows. To get dates, save a variable \
                     with the format %td",
                    variable.format()
                ));
            }
            headings.push(Heading {
                counts_periods,
                ..Heading::new(&name)
            });
        }
        Ok(Self {
            source: source.into(),
            file,
            headings,
            converter: Rc::new(StataValueConverter::new(
                &raw,
                text_decoder,
                &requested.numeric(),
            )),
            budget,
        })
    }
}

impl ColumnarSource for StataFile {
    fn headings(&self) -> Vec<Heading> {
        self.headings.clone()
    }

    fn rows(&self, used_columns: &[usize]) -> Result<RowStream> {
        let mut records = decode_guarded(&self.source, REMEDY, || self.file.record_reader())?;
        let source = self.source.clone();
        let used_columns = used_columns.to_vec();
        let converter = self.converter.clone();
        let mut budget = self.budget.clone();
        let mut next_cells = move || -> DecodeResult<Option<Vec<Cell>>> {
            let Some(record) = records.read_lazy_record()? else {
                return Ok(None);
            };
            let mut cells = vec![Cell::Empty; used_columns.last().map_or(0, |last| last + 1)];
            for &column in &used_columns {
                cells[column] = converter.to_cell(column, record.value(column)?);
            }
            Ok(Some(cells))
        };
        Ok(Box::new((1..=u32::MAX).map_while(move |number| {
            let cells = decode_guarded(&source, REMEDY, &mut next_cells).transpose()?;
            Some(cells.and_then(|cells| {
                // A record is charged as one cell, whatever its width.
                budget.spend(1, cells.iter().map(Cell::text_bytes).sum::<usize>() as u64)?;
                Ok(Row { number, cells })
            }))
        })))
    }
}
