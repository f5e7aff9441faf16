//! The `export` command, which writes the tables of a finished results folder as CSV files.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use serde_json::{Map, json};

use super::model_list::ModelList;
use super::output::Output;
use super::panel::StoredPanel;
use crate::report::Console;
use crate::store::export::{self, EXPORT, Earlier};
use crate::store::manifest::Manifest;
use crate::store::{FolderKind, Frame, Values, csv, parquet};
use tractable_core::error::{self, Result, refuse};
use tractable_core::text;

/// The source of the rows of a table.
enum Rows {
    /// A Parquet file in the results folder.
    File(PathBuf),
    /// A table that is held in memory, such as the ranking of a model list.
    Computed(Frame),
}

impl Rows {
    /// Calls `visit` on consecutive chunks of the rows, since a whole file may not fit in memory.
    fn for_each_piece(&self, mut visit: impl FnMut(&Frame) -> Result<()>) -> Result<()> {
        match self {
            Self::Computed(frame) => visit(frame),
            Self::File(path) => parquet::read_in_pieces(path, |piece| {
                visit(&piece)?;
                tractable_readers::process::interrupt::check()
            }),
        }
    }
}

/// A table that can be exported.
struct Table {
    /// The name of the table, which is that of its file without the extension.
    name: &'static str,
    rows: Rows,
}

/// A results folder, with the tables that can be exported from it.
struct Source {
    dir: PathBuf,
    manifest: Manifest,
    tables: Vec<Table>,
}

/// Returns whether all the column names and text values of a table are ASCII.
fn is_ascii(frame: &Frame) -> bool {
    frame.columns.iter().all(|column| match &column.values {
        Values::Text(texts) => column.name.is_ascii() && texts.iter().all(|text| text.is_ascii()),
        Values::MaybeText(texts) => {
            column.name.is_ascii() && texts.iter().flatten().all(|text| text.is_ascii())
        }
        _ => column.name.is_ascii(),
    })
}

/// Writes the rows to a CSV file at `path`, with a header line. If `with_bom` is set, the file
/// starts with a UTF-8 byte-order mark.
fn convert(rows: &Rows, to: &Path, marked: bool) -> Result<()> {
    let failed = |cause| error::writing(to, cause);
    let mut file = BufWriter::new(File::create(to).map_err(failed)?);
    if marked {
        file.write_all("\u{feff}".as_bytes()).map_err(failed)?;
    }
    let mut header = true;
    rows.for_each_piece(|piece| {
        csv::write(&mut file, piece, std::mem::take(&mut header)).map_err(failed)
    })?;
    file.flush().map_err(failed)
}

impl Source {
    /// Opens a results folder other than that of a model list, verifies its files against its
    /// manifest, and lists its tables.
    fn open(dir: &Path, console: &Console) -> Result<Self> {
        let kind = FolderKind::of(dir)?;
        let contents = kind.contents();
        let manifest = contents.open(dir)?;
        contents.verify(dir, &manifest)?;
        if matches!(kind, FolderKind::Panel | FolderKind::PanelBacktest) {
            console.remarks(StoredPanel::open(dir)?.stale_warning().as_slice());
        }
        let mut tables = Vec::new();
        for file in EXPORT.files {
            let name = file.trim_end_matches(".csv");
            if let Some(path) = contents.table(dir, &manifest, name) {
                let rows = Rows::File(path);
                tables.push(Table { name, rows });
            }
        }
        Ok(Self {
            dir: dir.into(),
            manifest,
            tables,
        })
    }

    /// Returns whether any table holds text that is not ASCII. `state_draws` is skipped, because it
    /// is too long to search and its state names are also in the `states` table.
    fn has_other_than_ascii(&self) -> Result<bool> {
        let mut found = false;
        for table in self
            .tables
            .iter()
            .filter(|table| table.name != "state_draws")
        {
            table.rows.for_each_piece(|piece| {
                found |= !is_ascii(piece);
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// Returns the tables that are `requested` by name. If none is, it returns all but
    /// `state_draws`, which is too long for most spreadsheets.
    fn choose(&self, named: &[String], console: &Console) -> Vec<&Table> {
        let mut chosen: Vec<&Table> = self.tables.iter().collect();
        if !named.is_empty() {
            chosen.retain(|table| named.iter().any(|name| name == table.name));
        } else if chosen.iter().any(|table| table.name == "state_draws") {
            console.notice(
                "state_draws is too long for most spreadsheets and is left out; --tables state_draws \
                 writes it"
                    .into(),
            );
            chosen.retain(|table| table.name != "state_draws");
        }
        chosen
    }

    /// Writes the `selected` tables as CSV files to `out`, or by default to a subfolder of the
    /// results folder. The files of an earlier export are kept if they still match the results, and
    /// removed if they do not.
    fn export(&self, chosen: &[&Table], out: Option<&Path>, console: &Console) -> Result<Output> {
        // Excel reads a file as UTF-8 only if it starts with a byte-order mark. Other programs do
        // better without the mark, so it is written only when it is needed.
        let marked = self.has_other_than_ascii()?;
        let out = out.map_or_else(|| self.dir.join(export::DEFAULT_FOLDER), Path::to_path_buf);
        let earlier = Earlier::find(&self.dir, &self.manifest, &out);
        let folder = EXPORT.replace(&out, &self.manifest.fingerprint)?;
        console.remarks(&folder.remarks());
        let mut files = Vec::new();
        for table in chosen {
            let file = format!("{}.csv", table.name);
            convert(&table.rows, &folder.staging().join(&file), marked)?;
            files.push(file);
        }
        let source = |name: &String| (name.clone(), export::source(&self.manifest, name));
        let sources = files
            .iter()
            .chain(earlier.current.keys())
            .map(source)
            .collect();
        folder.commit(
            Map::from_iter([("sources".into(), sources)]),
            earlier.current,
        )?;
        let removed: Vec<&String> = earlier
            .stale
            .iter()
            .filter(|name| !files.contains(name))
            .collect();
        if !removed.is_empty() {
            console.notice(format!(
                "stale files of an earlier export are removed: {}",
                text::list(&removed)
            ));
        }
        Ok(Output::new(
            format!("Wrote {} in {}\n", files.join(", "), out.display()),
            json!({"dir": out.display().to_string(), "files": files}),
        ))
    }
}

/// Returns an error if a `requested` table is in none of the `sources`. `dir` is the folder that
/// the message names.
fn require_known<'a>(
    named: &[String],
    sources: impl Iterator<Item = &'a Source>,
    dir: &Path,
) -> Result<()> {
    let mut known = Vec::new();
    for table in sources.flat_map(|source| &source.tables) {
        if !known.contains(&table.name) {
            known.push(table.name);
        }
    }
    if let Some(unknown) = named.iter().find(|name| !known.contains(&name.as_str())) {
        refuse!(
            "--tables: {} has no table `{unknown}`. {}",
            dir.display(),
            text::choices(unknown, &known)
        );
    }
    Ok(())
}

/// Exports each model of a list to a folder of its own, and the ranking of the models to the top
/// folder.
fn export_list(
    list: &ModelList,
    out: Option<&Path>,
    named: &[String],
    console: &Console,
) -> Result<Output> {
    let mut models = Vec::new();
    for folder in list.folders() {
        models.push(Source::open(&folder, console)?);
    }
    let mut top = Source {
        dir: list.dir.clone(),
        manifest: list.export_source(),
        tables: Vec::new(),
    };
    if let Some(ranking) = list.ranking(console)? {
        top.tables.push(Table {
            name: "comparison",
            rows: Rows::Computed(ranking.table),
        });
    }
    require_known(named, models.iter().chain([&top]), &list.dir)?;
    let mut outputs = Vec::new();
    for (model, source) in list.models.iter().zip(&models) {
        let chosen = source.choose(named, console);
        if !chosen.is_empty() {
            let out = out.map(|out| out.join(&model.folder));
            outputs.push(source.export(&chosen, out.as_deref(), console)?);
        }
    }
    let mut output = Output::of_list(outputs);
    let chosen = top.choose(named, console);
    if !chosen.is_empty() {
        let written = top.export(&chosen, out, console)?;
        output.text += &format!("\n{}", written.text);
        output.json["dir"] = written.json["dir"].clone();
        output.json["files"] = written.json["files"].clone();
    }
    Ok(output)
}

/// Exports the results in `dir` to `out`, or by default to a subfolder of `dir`. `tables` names the
/// tables to write; if it is empty, all but `state_draws` are written.
pub fn run(dir: &Path, out: Option<&Path>, tables: &[String], console: &Console) -> Result<Output> {
    if FolderKind::of(dir)? == FolderKind::ModelList {
        return export_list(&ModelList::open(dir)?, out, tables, console);
    }
    let source = Source::open(dir, console)?;
    require_known(tables, [&source].into_iter(), dir)?;
    source.export(&source.choose(tables, console), out, console)
}
