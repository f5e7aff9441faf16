//! Opens a file of any format as a `Table`: chooses the reader, takes a sample of the first rows,
//! finds the header, and reshapes the table if it does not have one row for each time.
//!
//! To melt (unpivot) a table is to turn each of its rows into several rows of labels, time and
//! value. A long-format panel is a file that holds several series one below another. The budget
//! limits the cells and the bytes of text that a file may expand to, in proportion to its size.

use std::fs::File;
use std::path::Path;

use tractable_core::error::{Result, refuse};
use tractable_core::text::normalise_name;
use tractable_core::{limits, stats};

use super::cell::{self, Cell, Row, RowStream};
use super::columnar::ColumnarSource;
use super::container::{self, DataFileFormat, OpenedFile};
use super::expansion_limits::ExpansionBudget;
use super::feather::FeatherFile;
use super::file_cache::{self, CacheKey, DecodedContents, DecodedFile, DecodedWorkbook};
use super::header_detection::{self, DataRowPattern};
use super::heading::Heading;
use super::parquet::ParquetFile;
use super::percent::SheetPercentages;
use super::request::{ReadNotes, ReadOptions};
use super::row_classifier::RowStructure;
use super::row_filter::RowFilter;
use super::stata::StataFile;
use super::table::{RequestedColumns, Table, UnreadData};
use super::time_across_columns::{TIME_COLUMN_NAME, TimeHeader, VALUE_COLUMN_NAME};
use super::year_by_period::YearByPeriodLayout;
use super::{delimited, range_index, sheet_selection, workbook};

/// The number of rows in the sample from which the layout is inferred. It is well beyond the
/// longest preamble that agencies write.
const SAMPLE_ROWS: usize = 400;
/// The number of cells at which the sample of a table with many columns ends early.
const SAMPLE_CELLS: usize = 400_000;
/// The minimum number of rows in a sample that ends early, which is enough to infer a column's
/// type.
const MIN_SAMPLE_ROWS: usize = 30;

/// Takes the sample from the front of `rows`. Rows before the user's `first_row` do not count
/// towards its size. Empty rows are dropped, except a single empty field, which is a missing value
/// in a file of one column.
fn take_sample(rows: &mut RowStream, options: &ReadOptions) -> Result<Vec<Row>> {
    let mut sample = Vec::new();
    let mut counted_rows = 0;
    let mut counted_cells = 0;
    for row in rows {
        let row = row?;
        let number = row.number as usize;
        if options.last_row.is_some_and(|last| number > last) {
            break;
        }
        // The rows that the user has excluded are skipped, since they say nothing about the layout.
        let before_header = options.header_row.is_some_and(|header| number < header);
        let before_data = options.first_row.is_some_and(|first| number < first);
        let is_excluded = before_header
            || (before_data && sample.len() >= SAMPLE_ROWS && Some(number) != options.header_row);
        if !is_excluded && (row.width() > 0 || row.cells.len() == 1) {
            if !before_data {
                counted_rows += 1;
                counted_cells += row.cells.len();
            }
            sample.push(row);
        }
        if counted_rows >= SAMPLE_ROWS
            || (counted_cells >= SAMPLE_CELLS && counted_rows >= MIN_SAMPLE_ROWS)
        {
            break;
        }
    }
    Ok(sample)
}

/// Returns the key under which the file at `path` is cached, or `None` if there is no such file.
fn cache_key(path: &Path, options: &ReadOptions) -> Option<CacheKey> {
    Some(CacheKey {
        canonical_path: path.canonicalize().ok()?,
        member: options.member.clone(),
        sheet: options.sheet.clone(),
        delimiter: options.delimiter,
    })
}

/// Returns the file at `path` from the cache in `options`, provided that decoding it again would
/// give the same cells. The `requested` names can select another encoding or another sheet.
fn find_in_cache(
    path: &Path,
    options: &ReadOptions,
    requested: &RequestedColumns,
) -> Option<DecodedFile> {
    let file = options.cache.as_ref()?.get(&cache_key(path, options)?)?;
    let is_reusable = match &file.contents {
        DecodedContents::Text(text) => {
            let expected_texts = requested.expected_texts(options);
            delimited::choose_encoding(&text.head, options, &expected_texts) == text.encoding
        }
        DecodedContents::Workbook(workbook) => {
            let source = path.display().to_string();
            sheet_selection::choose(&source, &workbook.sheets, requested.first_name())
                .is_ok_and(|chosen| chosen == workbook.chosen)
        }
    };
    is_reusable.then_some(file)
}

impl Table {
    /// Opens the file at `path`, or the table in memory that `options` holds. The `requested`
    /// column names help to find the sheet, the header and the layout.
    pub fn open(path: &Path, options: &ReadOptions, requested: &RequestedColumns) -> Result<Self> {
        let mut notes = ReadNotes::default();
        if let Some(data) = &options.data {
            let mut table = Self::empty(&path.display().to_string(), options, notes);
            table.init_from_columns(Box::new(data.clone()), requested)?;
            return Ok(table);
        }
        if let Some(cached) = find_in_cache(path, options, requested) {
            notes.guesses = cached.guesses;
            let mut table = Self::empty(&path.display().to_string(), options, notes);
            table.init_from_decoded(cached.contents, requested)?;
            return Ok(table);
        }
        let OpenedFile {
            file,
            file_format,
            packed_bytes,
        } = container::open(path, options, &mut notes)?;
        let source = path.display().to_string();
        let mut table = Self::empty(&source, options, notes);
        let budget = ExpansionBudget::for_columnar(&source, packed_bytes);
        match file_format {
            DataFileFormat::Parquet => table.init_from_columns(
                Box::new(ParquetFile::open(&source, file, budget)?),
                requested,
            )?,
            DataFileFormat::Feather => table.init_from_columns(
                Box::new(FeatherFile::open(&source, file, budget)?),
                requested,
            )?,
            DataFileFormat::ArrowStream => table.init_from_columns(
                Box::new(FeatherFile::open_stream(&source, file, budget)?),
                requested,
            )?,
            DataFileFormat::Stata => {
                let notes = &mut table.notes;
                let stata = StataFile::open(&source, file, options, requested, budget, notes)?;
                table.init_from_columns(Box::new(stata), requested)?;
            }
            DataFileFormat::Workbook(workbook_format) => {
                let budget = ExpansionBudget::for_workbook(&source, packed_bytes);
                let sheet_name = options.sheet.as_deref();
                let notes = &mut table.notes;
                let workbook = workbook::open(
                    &source,
                    file,
                    workbook_format,
                    budget,
                    sheet_name,
                    requested,
                    notes,
                )?;
                let contents = DecodedContents::Workbook(workbook);
                table.store_in_cache(path, &contents);
                table.init_from_decoded(contents, requested)?;
            }
            DataFileFormat::Text => table.init_from_text_file(path, file, requested)?,
        }
        Ok(table)
    }

    /// Stores the `contents` of the file at `path` in the cache, if the table's options have one.
    /// It must be called before the header is found, since the guesses so far are stored too.
    fn store_in_cache(&self, path: &Path, contents: &DecodedContents) {
        if let Some(cache) = &self.options.cache
            && let Some(key) = cache_key(path, &self.options)
        {
            let file = DecodedFile {
                contents: contents.clone(),
                guesses: self.notes.guesses.clone(),
            };
            cache.store(key, file);
        }
    }

    /// Fills the table from the text `file`, which was opened or unpacked from `path`. The rows are
    /// streamed unless there is a cache and they fit in it.
    fn init_from_text_file(
        &mut self,
        path: &Path,
        file: File,
        requested: &RequestedColumns,
    ) -> Result<()> {
        let should_cache = self.options.cache.is_some()
            && file
                .metadata()
                .is_ok_and(|metadata| file_cache::is_cacheable_text_size(metadata.len()));
        let expected_texts = requested.expected_texts(&self.options);
        let mut text_file = delimited::open(
            file,
            &self.source,
            &self.options,
            &expected_texts,
            &mut self.notes,
        )?;
        if should_cache && let Some(text) = text_file.decode_all() {
            let contents = DecodedContents::Text(text);
            self.store_in_cache(path, &contents);
            return self.init_from_decoded(contents, requested);
        }
        self.structure.delimiter = Some(text_file.delimiter);
        self.init_from_rows(text_file.rows, requested)
    }

    /// Fills the table from a text file or a workbook whose cells are all in memory.
    fn init_from_decoded(
        &mut self,
        contents: DecodedContents,
        requested: &RequestedColumns,
    ) -> Result<()> {
        match contents {
            DecodedContents::Text(text) => {
                self.structure.delimiter = Some(text.delimiter);
                self.init_from_rows(cell::stream_rows(text.rows), requested)
            }
            DecodedContents::Workbook(workbook) => self.init_from_workbook(workbook, requested),
        }
    }

    /// Fills the table from the chosen sheet of `workbook`, and adds the remarks on its
    /// percentages.
    fn init_from_workbook(
        &mut self,
        mut workbook: DecodedWorkbook,
        requested: &RequestedColumns,
    ) -> Result<()> {
        let sheet = workbook.sheets.swap_remove(workbook.chosen);
        // The other sheets are released first, since reshaping the table can take much memory.
        drop(workbook.sheets);
        let percentages =
            SheetPercentages::collect(&sheet.rows, &workbook.percent_cells, requested);
        self.epoch = workbook.epoch;
        self.init_from_rows(cell::stream_rows(sheet.rows), requested)?;
        let remarks = percentages.remarks(self, requested);
        self.notes.remarks.extend(remarks);
        Ok(())
    }

    /// Fills the table from the rows of a text file or a sheet, among which the header has to be
    /// found.
    fn init_from_rows(&mut self, mut rows: RowStream, requested: &RequestedColumns) -> Result<()> {
        self.sample = take_sample(&mut rows, &self.options)?;
        self.unread = UnreadData::Rows(rows);
        if self.options.header_row != Some(0)
            && let Some(time_header) = TimeHeader::detect(&self.sample, &requested.y)
        {
            return self.reshape_time_across_columns(time_header, requested);
        }
        self.find_header(requested.first_name())?;
        self.melt_if_year_by_period(requested)
    }

    /// Fills the table from a columnar source, whose columns already have names.
    fn init_from_columns(
        &mut self,
        columns: Box<dyn ColumnarSource>,
        requested: &RequestedColumns,
    ) -> Result<()> {
        let columns = range_index::append_to(columns);
        self.headings = columns.headings();
        let width = self.headings.len();
        if !(1..=limits::MAX_COLUMNS).contains(&width) {
            refuse!(
                "{} has {width} columns, but a table must have from 1 to {}. Keep only the \
                 columns that are needed",
                self.source,
                limits::MAX_COLUMNS
            );
        }
        self.structure.column_count = width;
        let (sampled, unsampled): (Vec<usize>, _) =
            (0..width).partition(|&column| columns.is_cheap_to_sample(column));
        let sample_rows = (SAMPLE_CELLS / width).clamp(MIN_SAMPLE_ROWS, SAMPLE_ROWS);
        self.sample = columns
            .rows(&sampled)?
            .take(sample_rows)
            .collect::<Result<_>>()?;
        self.unsampled_columns = unsampled;
        self.unread = UnreadData::Columns(columns);

        // The column names may be times, so they are tested as if they were a header row.
        let header = Row {
            number: 0,
            cells: self
                .headings
                .iter()
                .map(|heading| Cell::from_text(&heading.name))
                .collect(),
        };
        self.sample.insert(0, header);
        let time_header = TimeHeader::detect(&self.sample, &requested.y);
        self.sample.remove(0);
        match time_header {
            Some(time_header) => self.reshape_time_across_columns(time_header, requested),
            None => self.melt_if_year_by_period(requested),
        }
    }

    /// Replaces the contents of the table with reshaped `headings` and `rows`. Every one of those
    /// rows is a data row.
    fn replace_contents(&mut self, headings: Vec<Heading>, mut rows: RowStream) -> Result<()> {
        let sample_rows = (SAMPLE_CELLS / headings.len()).clamp(MIN_SAMPLE_ROWS, SAMPLE_ROWS);
        self.sample = rows.by_ref().take(sample_rows).collect::<Result<_>>()?;
        self.unread = UnreadData::Rows(rows);
        self.structure = RowStructure {
            delimiter: self.structure.delimiter,
            column_count: headings.len(),
            ..RowStructure::default()
        };
        self.headings = headings;
        self.unsampled_columns.clear();
        // These settings refer to the rows of the file, and not to the reshaped rows.
        self.options.first_row = None;
        self.options.last_row = None;
        self.options.keep_empty_rows = false;
        Ok(())
    }

    /// Replaces each row of the table with the rows that `melt_row` makes of it, under new
    /// `headings`.
    fn melt(
        &mut self,
        headings: Vec<Heading>,
        melt_row: impl Fn(&Row) -> Vec<Row> + 'static,
    ) -> Result<()> {
        let rows = self
            .take_rows_with_all_columns()?
            .flat_map(move |row| match row {
                Ok(row) => melt_row(&row).into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            });
        self.is_unpivoted = true;
        self.replace_contents(headings, Box::new(rows))
    }

    /// Reshapes a table whose time runs across the columns.
    ///
    /// The table is melted to long format if the request is for a long-format panel, or names the
    /// column `value`, or names no series while the rows are the periods of a year. Otherwise it is
    /// transposed, so that each series becomes a column.
    fn reshape_time_across_columns(
        &mut self,
        time_header: TimeHeader,
        requested: &RequestedColumns,
    ) -> Result<()> {
        time_header.record_layout(&self.source, &mut self.notes);
        self.headings = time_header.label_headings();
        let is_value_name = |name: &&str| normalise_name(name) == VALUE_COLUMN_NAME;
        // If a row is itself labelled `value`, the name refers to that row.
        let requests_value_column = requested.y.iter().any(is_value_name)
            && !self.sample.iter().any(|row| {
                row.number > time_header.header_row && row.contains_name(Some(VALUE_COLUMN_NAME))
            });
        if requested.is_long_panel
            || requests_value_column
            || (requested.y.is_empty() && time_header.is_period_by_year(&self.sample))
        {
            let headings = [
                self.headings.clone(),
                vec![
                    Heading::new(TIME_COLUMN_NAME),
                    Heading::new(VALUE_COLUMN_NAME),
                ],
            ]
            .concat();
            return self.melt(headings, move |row| time_header.melt(row));
        }
        let row_filter = RowFilter::new(&self.options.conditions, |name| {
            self.find_column(name, "data.where")
        })?;
        let rows = self.take_rows_with_all_columns()?;
        let (headings, rows) = time_header.transpose(
            &self.source,
            rows,
            row_filter,
            &requested.numeric(),
            requested.y.is_empty(),
        )?;
        // `data.where` has been applied, and the label columns that it names are gone.
        self.options.conditions.clear();
        self.source += " (transposed)";
        self.is_transposed = true;
        self.replace_contents(headings, Box::new(rows.into_iter().map(Ok)))
    }

    /// Melts a table with a row for each year and a column for each month or quarter into one
    /// series. Any other table is left unchanged, and so is one of which the user requests an
    /// existing column.
    fn melt_if_year_by_period(&mut self, requested: &RequestedColumns) -> Result<()> {
        let requests_existing_column = requested
            .y
            .iter()
            .any(|name| self.find_column(name, "data.y").is_ok());
        let Some(layout) = YearByPeriodLayout::detect(self).filter(|_| !requests_existing_column)
        else {
            return Ok(());
        };
        self.notes.add_notice(format!(
            "{} has a row for each year and a column for each period of the year, so it is read \
             row by row as one series, `{VALUE_COLUMN_NAME}`",
            self.source
        ));
        let headings = layout.headings(&self.headings);
        // The original table is read in the ordinary way, so that titles and footers are dropped
        // before the rows are melted.
        let mut rows = Vec::new();
        let mut original = Self::empty(&self.source, &self.options, self.notes.clone());
        std::mem::swap(self, &mut original);
        // `data.where` is applied later, when the melted table is read.
        original.options.conditions.clear();
        self.structure.delimiter = original.structure.delimiter;
        // The melted rows are all held in memory. A file size of zero gives the smallest budget.
        let mut budget = ExpansionBudget::for_workbook(&self.source, 0);
        let all_columns: Vec<usize> = (0..original.headings.len()).collect();
        self.notes = original.read(&all_columns, |row| {
            let melted = layout.melt(&row);
            budget.spend(melted.iter().map(|row| row.cells.len() as u64).sum(), 0)?;
            rows.extend(melted);
            Ok(())
        })?;
        self.is_unpivoted = true;
        self.replace_contents(headings, Box::new(rows.into_iter().map(Ok)))
    }

    /// Inserts an empty first cell into header rows that have one field fewer than the data rows. R
    /// writes such headers, with no heading above its row names. `modal_width` is the commonest
    /// number of fields in a data row.
    fn pad_short_headers(&self, headers: &mut [Row], modal_width: usize) {
        let may_be_from_r = matches!(self.structure.delimiter, Some(b' ' | b'\t' | b';'));
        let rows_are_full = 2 * self
            .sample
            .iter()
            .filter(|row| row.width() == modal_width)
            .count()
            > self.sample.len();
        for row in headers {
            if may_be_from_r && rows_are_full && row.cells.len() + 1 == modal_width {
                row.cells.insert(0, Cell::Empty);
            }
        }
    }

    /// Names the columns from the header `rows`, and sets the number of fields that a row of a text
    /// file may have.
    fn name_columns(&mut self, rows: &[&Row], pattern: &DataRowPattern, modal_width: usize) {
        let header_width = rows
            .iter()
            .map(|row| row.width())
            .max()
            .unwrap_or(modal_width);
        // A text file has no more columns than its header has fields, although the last of those
        // fields may be empty.
        let max_width = match self.structure.delimiter {
            Some(_) => rows
                .iter()
                .map(|row| row.cells.len())
                .max()
                .unwrap_or(usize::MAX),
            None => usize::MAX,
        };
        // A column of numbers or dates beyond the last heading still belongs to the table.
        let width = pattern
            .value_columns
            .iter()
            .map(|column| column + 1)
            .filter(|&width| width <= max_width)
            .fold(header_width, usize::max);
        self.headings = header_detection::build_headings(rows, width);
        if let Some(delimiter) = self.structure.delimiter {
            // Spaces cannot delimit an empty field, so a short row would shift its values to the
            // left.
            self.structure.min_fields = if delimiter == b' ' {
                width
            } else {
                width.min(modal_width)
            };
            self.structure.max_fields = Some(width);
        }
    }

    /// Finds the header and the first data row in the sample, names the columns, and removes the
    /// preamble and the header from the sample. `requested_name` is a column name that the header
    /// should contain.
    fn find_header(&mut self, requested_name: Option<&str>) -> Result<()> {
        let pattern = DataRowPattern::infer(&self.sample);
        let (first_header, data_start) =
            pattern.locate(&self.sample, &self.options, requested_name);
        let mut above: Vec<Row> = self.sample.drain(..data_start).collect();
        let Some(first_row_number) = self.sample.first().map(|row| row.number) else {
            refuse!(
                "{} has no rows of numbers. Check that the download is complete. If it is, check \
                 data.delimiter",
                self.source
            );
        };
        let modal_width = stats::most_frequent(self.sample.iter().map(|row| row.cells.len())).value;
        self.pad_short_headers(&mut above[first_header..], modal_width);
        // Unless the user names the header row, the other rows above the data are header rows too,
        // except those that look like data, those that are over one field wider than the data, and
        // one-cell titles above the first header row.
        let is_header = |&(index, row): &(usize, &Row)| match self.options.header_row {
            Some(number) => row.number as usize == number,
            None if index == first_header => true,
            None => {
                !pattern.is_data(row)
                    && (row.width() > 1 || index > first_header)
                    && row.width() <= modal_width + 1
            }
        };
        let rows: Vec<&Row> = above
            .iter()
            .enumerate()
            .filter(is_header)
            .map(|(_, row)| row)
            .collect();
        self.name_columns(&rows, &pattern, modal_width);
        self.structure.header = rows.last().map(|&row| row.clone());
        self.structure.column_count = self.headings.len();
        self.notes.record_guess(
            "header_row",
            above.get(first_header).map_or(0, |row| row.number),
        );
        self.notes.record_guess("first_row", first_row_number);
        if above.len() > 1 && self.options.first_row.is_none() {
            self.notes.add_notice(format!(
                "the data of {} start at row {first_row_number}; the rows above are read as titles and \
                 headers",
                self.source
            ));
        }
        self.structure.data_pattern = Some(pattern);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::file_cache::FileCache;

    fn options_with_cache() -> ReadOptions {
        ReadOptions {
            cache: Some(FileCache::default()),
            ..ReadOptions::default()
        }
    }

    /// Opens the file as a request for the one series `y` would.
    fn open(path: &Path, options: &ReadOptions, y: &str) -> Table {
        let requested = RequestedColumns {
            y: vec![y],
            ..RequestedColumns::default()
        };
        Table::open(path, options, &requested).unwrap()
    }

    #[test]
    fn a_cached_file_gives_the_same_table_without_being_read_again() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "Title\nyear;y\n2001;5\n2002;7\n2003;6\n").unwrap();
        let uncached = open(file.path(), &ReadOptions::default(), "y");
        let options = options_with_cache();
        open(file.path(), &options, "year");
        // The file is emptied, so only the cache can supply the rows.
        std::fs::write(&file, "").unwrap();
        let cached = open(file.path(), &options, "y");
        assert_eq!(cached.names(), uncached.names());
        assert!(cached.sampled_cells(1).eq(uncached.sampled_cells(1)));
        assert!(cached.notes.guesses == uncached.notes.guesses);
        assert_eq!(cached.notes.remarks, uncached.notes.remarks);
    }

    #[test]
    fn a_name_in_another_encoding_makes_the_file_be_decoded_again() {
        let file = tempfile::NamedTempFile::new().unwrap();
        // The byte 0xe6 is `æ` in Windows-1252 and `ж` in Windows-1251.
        std::fs::write(&file, b"year,\xe6\n2001,5\n2002,7\n2003,6\n").unwrap();
        let options = options_with_cache();
        for name in ["æ", "ж"] {
            assert_eq!(open(file.path(), &options, name).names(), ["year", name]);
        }
    }
}
