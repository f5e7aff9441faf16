//! Writing of a `DataFrame` as CSV that spreadsheets and Stata can read safely.

use std::io::{self, Write};

use super::data_frame::{ColumnValues, DataFrame, DataFrameColumn};

/// Returns `text` with a leading apostrophe if a spreadsheet would otherwise evaluate it as a
/// formula. The apostrophe marks the cell as text.
fn escape_formula(text: &str) -> String {
    let looks_like_formula = text.starts_with(['\t', '\r', '\n'])
        || text
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if looks_like_formula {
        format!("'{text}")
    } else {
        text.into()
    }
}

/// Writes the rows of `frame` as CSV, preceded by the column names if `header` is true.
pub fn write(out: impl Write, frame: &DataFrame, header: bool) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    let to_io_error = |csv_error: csv::Error| match csv_error.into_kind() {
        csv::ErrorKind::Io(cause) => cause,
        other => io::Error::other(format!("{other:?}")),
    };
    if header {
        writer
            .write_record(
                frame
                    .columns
                    .iter()
                    .map(|column| escape_formula(&column.name)),
            )
            .map_err(to_io_error)?;
    }
    for row in 0..frame.len() {
        let field = |column: &DataFrameColumn| match &column.values {
            ColumnValues::Text(texts) => escape_formula(&texts[row]),
            ColumnValues::NullableText(texts) => {
                escape_formula(texts[row].as_deref().unwrap_or_default())
            }
            values => values.text(row),
        };
        writer
            .write_record(frame.columns.iter().map(field))
            .map_err(to_io_error)?;
    }
    writer.flush()
}
