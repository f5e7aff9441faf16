//! Writing of a `DataFrame` as CSV that spreadsheets and Stata can read safely.

use std::io::{self, Write};

use super::frame::{Column, Frame, Values};

/// Returns `text` with a leading apostrophe if a spreadsheet would otherwise evaluate it as a
/// formula. The apostrophe marks the cell as text.
fn inert(text: &str) -> String {
    let dangerous = text.starts_with(['\t', '\r', '\n'])
        || text
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if dangerous {
        format!("'{text}")
    } else {
        text.into()
    }
}

/// Writes the rows of `frame` as CSV, preceded by the column names if `header` is true.
pub fn write(out: impl Write, frame: &Frame, header: bool) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    let unwrapped = |fault: csv::Error| match fault.into_kind() {
        csv::ErrorKind::Io(cause) => cause,
        other => io::Error::other(format!("{other:?}")),
    };
    if header {
        writer
            .write_record(frame.columns.iter().map(|column| inert(&column.name)))
            .map_err(unwrapped)?;
    }
    for row in 0..frame.len() {
        let field = |column: &Column| match &column.values {
            Values::Text(texts) => inert(&texts[row]),
            Values::MaybeText(texts) => inert(texts[row].as_deref().unwrap_or_default()),
            values => values.text(row),
        };
        writer
            .write_record(frame.columns.iter().map(field))
            .map_err(unwrapped)?;
    }
    writer.flush()
}
