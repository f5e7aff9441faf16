//! Builders of data files in each supported format, for the tests of reading.
//!
//! The sample table has a column `date` with the 24 months from January 2000, and a column `y` with
//! the sample series of `reader_support`. A part is one member of the zip archive that makes up a
//! workbook.

use std::io::{Cursor, Write};
use std::sync::Arc;

use arrow_array::{ArrayRef, Date32Array, Float64Array, RecordBatch, StringArray};
use dta::stata::dta::byte_order::ByteOrder;
use dta::stata::dta::dta_writer::DtaWriter;
use dta::stata::dta::header::Header;
use dta::stata::dta::release::Release;
use dta::stata::dta::schema::Schema;
use dta::stata::dta::value::Value;
use dta::stata::dta::variable::Variable;
use dta::stata::dta::variable_type::VariableType;
use dta::stata::stata_double::StataDouble;
use dta::stata::stata_long::StataLong;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;

use crate::reader_support::*;
use crate::support::*;

/// Returns the first day of month `t`, counted from January 2000, in days since 1 January 1970.
pub fn month_start_epoch_days(t: usize) -> i32 {
    let date: jiff::civil::Date = month_start(t).parse().unwrap();
    (date - jiff::civil::date(1970, 1, 1)).get_days()
}

/// Compresses `bytes` with gzip.
pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// Returns a zip archive of `members`, each of which is a path and its contents.
pub fn zip_archive(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        writer
            .start_file(*name, zip::write::SimpleFileOptions::default())
            .unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

/// Returns an Arrow record batch of `columns`, followed by the sample column `y`.
pub fn sample_batch_with(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    let y: ArrayRef = Arc::new(Float64Array::from(sample_values(SAMPLE_ROWS)));
    RecordBatch::try_from_iter(columns.into_iter().chain([("y", y)])).unwrap()
}

/// Returns the sample table as an Arrow record batch, with a column `place` that always holds
/// `here`.
pub fn sample_batch() -> RecordBatch {
    sample_batch_with(vec![
        (
            "date",
            Arc::new(Date32Array::from_iter_values(
                (0..SAMPLE_ROWS).map(month_start_epoch_days),
            )),
        ),
        (
            "place",
            Arc::new(StringArray::from(vec!["here"; SAMPLE_ROWS])),
        ),
    ])
}

/// Returns `batch` as a Parquet file, compressed with Zstandard.
pub fn parquet_file(batch: &RecordBatch) -> Vec<u8> {
    let compression = parquet::basic::Compression::ZSTD(Default::default());
    let mut writer = ArrowWriter::try_new(
        Vec::new(),
        batch.schema(),
        Some(
            WriterProperties::builder()
                .set_compression(compression)
                .build(),
        ),
    )
    .unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// Returns `batch` as a Feather (Arrow IPC) file.
pub fn feather_file(
    batch: &RecordBatch,
    compression: Option<arrow_ipc::CompressionType>,
) -> Vec<u8> {
    let options = arrow_ipc::writer::IpcWriteOptions::default()
        .try_with_compression(compression)
        .unwrap();
    let mut writer =
        arrow_ipc::writer::FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options)
            .unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// Returns the batches as an Arrow IPC stream, which unlike a Feather file has no footer.
pub fn arrow_stream(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer =
        arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    for batch in batches {
        writer.write(batch).unwrap();
    }
    writer.into_inner().unwrap()
}

/// Returns the sample table as a Stata file of the given release. Its dates are Stata's months
/// since 1960, of which 480 is January 2000. Its column `place` holds the code 3 with the value
/// label `here`.
pub fn stata_file(release: Release) -> Vec<u8> {
    let schema = Schema::builder()
        .add_variable(Variable::builder(VariableType::Long, "date").format("%tm"))
        .add_variable(
            Variable::builder(VariableType::Long, "place")
                .format("%8.0g")
                .value_label_name("places"),
        )
        .add_variable(Variable::builder(VariableType::Double, "y").format("%10.0g"));
    let header = Header::builder(release, ByteOrder::LittleEndian).build();
    let writer = DtaWriter::new()
        .from_writer(Cursor::new(Vec::new()))
        .write_header(header)
        .unwrap();
    let mut records = writer
        .write_schema(schema.build().unwrap())
        .unwrap()
        .into_record_writer()
        .unwrap();
    for t in 0..SAMPLE_ROWS {
        let integer = |number: i32| Value::Long(StataLong::Present(number));
        records
            .write_record(&[
                integer(480 + t as i32),
                integer(3),
                Value::Double(StataDouble::Present(sample_value(t))),
            ])
            .unwrap();
    }
    let labels = records
        .into_long_string_writer()
        .unwrap()
        .into_value_label_writer()
        .unwrap();
    let mut file = labels.finish().unwrap().into_inner();

    // The writer creates no value labels itself, so they are added as raw bytes. A label set
    // consists of its length, its padded name, and a table, here of one entry.
    // The table gives the number of entries, the length of their text, the entry's offset in that
    // text, and its code.
    let table = [&[1, 5, 0, 3].map(u32::to_le_bytes).concat()[..], b"here\0"].concat();
    let mut name = b"places".to_vec();
    name.resize(if release.is_xml_like() { 132 } else { 36 }, 0);
    let label_set = [&(table.len() as u32).to_le_bytes()[..], &name, &table].concat();
    if release.is_xml_like() {
        let end = file.len() - "</value_labels></stata_dta>".len();
        file.splice(end..end, [b"<lbl>", &label_set[..], b"</lbl>"].concat());
    } else {
        file.extend(label_set);
    }
    file
}

/// Returns the parts of an xlsx workbook whose one sheet has the XML `rows`. `properties` is
/// inserted into the workbook element. Style 1 is a date, and shared string 0 is `shared_string`.
pub fn xlsx_parts(
    rows: &str,
    properties: &str,
    shared_string: &str,
) -> Vec<(&'static str, String)> {
    let relation = |kind: &str, target: &str| {
        format!(
            "<Relationships><Relationship Id='r1' Type='http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}' Target='{target}'/></Relationships>"
        )
    };
    vec![
        ("[Content_Types].xml", "<Types/>".into()),
        ("_rels/.rels", relation("officeDocument", "xl/workbook.xml")),
        (
            "xl/workbook.xml",
            format!(
                "<workbook xmlns:r='r'>{properties}<sheets><sheet name='one' sheetId='1' r:id='r1'/></sheets></workbook>"
            ),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            relation("worksheet", "worksheets/one.xml"),
        ),
        (
            "xl/styles.xml",
            "<styleSheet><cellXfs><xf numFmtId='0'/><xf numFmtId='14'/></cellXfs></styleSheet>"
                .into(),
        ),
        (
            "xl/sharedStrings.xml",
            format!("<sst><si><t>{shared_string}</t></si></sst>"),
        ),
        (
            "xl/worksheets/one.xml",
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        ),
    ]
}

/// Returns the XML rows of a sheet with the columns `date` and `y`. `cells` gives the XML of the
/// two cells of each row.
pub fn xlsx_sheet_rows(cells: impl Fn(usize) -> String) -> String {
    let header = "<row><c t='str'><v>date</v></c><c t='str'><v>y</v></c></row>".to_string();
    (0..SAMPLE_ROWS).fold(header, |rows, t| format!("{rows}<row>{}</row>", cells(t)))
}

/// Returns the parts of an OpenDocument spreadsheet whose sheets are the XML `tables`.
pub fn ods_parts(tables: &str) -> Vec<(&'static str, String)> {
    vec![
        (
            "mimetype",
            "application/vnd.oasis.opendocument.spreadsheet".into(),
        ),
        ("META-INF/manifest.xml", "<manifest:manifest/>".into()),
        (
            "content.xml",
            format!(
                "<office:document-content><office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>"
            ),
        ),
    ]
}

/// Zips the parts of a workbook into its file.
pub fn zip_parts(parts: &[(&str, impl AsRef<[u8]>)]) -> Vec<u8> {
    zip_archive(
        &parts
            .iter()
            .map(|(name, contents)| (*name, contents.as_ref()))
            .collect::<Vec<_>>(),
    )
}

/// Returns the parts of the sample table as an xlsx workbook and as an ods workbook. The sheet is
/// the last part of each.
pub fn sample_workbook_parts() -> [Vec<(&'static str, String)>; 2] {
    // Excel's serial number for 1 January 1970 is 25,569.
    let xlsx = xlsx_sheet_rows(|t| {
        format!(
            "<c s='1'><v>{}</v></c><c><v>{}</v></c>",
            month_start_epoch_days(t) + 25_569,
            sample_value(t)
        )
    });
    let row = |cells: [String; 2]| {
        format!(
            "<table:table-row>{}</table:table-row>",
            cells
                .map(|cell| format!("<table:table-cell {cell}/>"))
                .concat()
        )
    };
    let mut ods = row(["date", "y"]
        .map(|name| format!("office:value-type='string' office:string-value='{name}'")));
    for t in 0..SAMPLE_ROWS {
        ods += &row([
            format!(
                "office:value-type='date' office:date-value='{}'",
                month_start(t)
            ),
            format!(
                "office:value-type='float' office:value='{}'",
                sample_value(t)
            ),
        ]);
    }
    [
        xlsx_parts(&xlsx, "", ""),
        ods_parts(&format!(
            "<table:table table:name='one'>{ods}</table:table>"
        )),
    ]
}

/// Returns the sample table in each supported format that is not a workbook.
pub fn sample_non_workbook_files() -> Vec<Vec<u8>> {
    let text = sample_csv("date,y", month_start);
    vec![
        text.clone().into(),
        gzip(&text),
        zip_archive(&[("one.csv", text.as_bytes())]),
        parquet_file(&sample_batch()),
        feather_file(&sample_batch(), None),
        feather_file(&sample_batch(), Some(arrow_ipc::CompressionType::LZ4_FRAME)),
        feather_file(&sample_batch(), Some(arrow_ipc::CompressionType::ZSTD)),
        stata_file(Release::V114),
        stata_file(Release::V118),
        arrow_stream(&[
            sample_batch().slice(0, 10),
            sample_batch().slice(10, SAMPLE_ROWS - 10),
        ]),
    ]
}
