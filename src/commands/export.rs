//! The `export` command, which writes the tables of a finished results folder as CSV files.
//!
//! The folder of a *model list* holds one results folder for each model, and that of a *panel* one
//! for each series. A folder's *manifest* lists its files with their hashes, and its *fingerprint*
//! is a hash of the inputs behind them.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use serde_json::{Map, json};
use tractable_core::error::{self, Result, refuse};
use tractable_core::text;

use super::model_list::ModelList;
use super::output::Output;
use super::panel::StoredPanel;
use crate::report::Console;
use crate::store::export::{self, EXPORT, ExistingExport};
use crate::store::manifest::Manifest;
use crate::store::{ColumnValues, DataFrame, FolderKind, POOL_FOLDER, csv, parquet};

/// The source of the rows of a table.
enum RowSource {
    /// A Parquet file in the results folder.
    File(PathBuf),
    /// A table that is held in memory, such as the ranking of a model list.
    Computed(DataFrame),
}

impl RowSource {
    /// Calls `visit` on consecutive chunks of the rows, since a whole file may not fit in memory.
    fn for_each_chunk(&self, mut visit: impl FnMut(&DataFrame) -> Result<()>) -> Result<()> {
        match self {
            Self::Computed(frame) => visit(frame),
            Self::File(path) => parquet::read_in_batches(path, |chunk| {
                visit(&chunk)?;
                tractable_readers::process::interrupt::check()
            }),
        }
    }
}

/// A table that can be exported.
struct ExportableTable {
    /// The name of the table, which is that of its file without the extension.
    name: &'static str,
    rows: RowSource,
}

/// A results folder, with the tables that can be exported from it.
struct ExportSource {
    dir: PathBuf,
    manifest: Manifest,
    tables: Vec<ExportableTable>,
}

/// Returns whether all the column names and text values of a table are ASCII.
fn is_ascii(frame: &DataFrame) -> bool {
    frame.columns.iter().all(|column| match &column.values {
        ColumnValues::Text(texts) => {
            column.name.is_ascii() && texts.iter().all(|text| text.is_ascii())
        }
        ColumnValues::NullableText(texts) => {
            column.name.is_ascii() && texts.iter().flatten().all(|text| text.is_ascii())
        }
        _ => column.name.is_ascii(),
    })
}

/// Writes the rows to a CSV file at `path`, with a header line. If `with_bom` is set, the file
/// starts with a UTF-8 byte-order mark.
fn write_csv(rows: &RowSource, path: &Path, with_bom: bool) -> Result<()> {
    let write_error = |cause| error::cannot_write(path, cause);
    let mut file = BufWriter::new(File::create(path).map_err(write_error)?);
    if with_bom {
        file.write_all("\u{feff}".as_bytes()).map_err(write_error)?;
    }
    let mut needs_header = true;
    rows.for_each_chunk(|chunk| {
        csv::write(&mut file, chunk, std::mem::take(&mut needs_header)).map_err(write_error)
    })?;
    file.flush().map_err(write_error)
}

impl ExportSource {
    /// Opens a results folder other than that of a model list, verifies its files against its
    /// manifest, and lists its tables.
    fn open(dir: &Path, console: &Console) -> Result<Self> {
        let kind = FolderKind::detect(dir)?;
        let layout = kind.layout();
        let manifest = layout.open(dir)?;
        if kind.is_panel() {
            let panel = StoredPanel::from_manifest(dir, kind, manifest.clone())?;
            console.remarks(panel.stale_warning().as_slice());
        } else {
            layout.verify(dir, &manifest)?;
        }
        let mut tables = Vec::new();
        // These are the names of all the CSV files that an export can hold.
        for file in EXPORT.files {
            let name = file.trim_end_matches(".csv");
            if let Some(path) = layout.table_path(dir, &manifest, name) {
                let rows = RowSource::File(path);
                tables.push(ExportableTable { name, rows });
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
    fn has_non_ascii_text(&self) -> Result<bool> {
        let mut found = false;
        for table in self
            .tables
            .iter()
            .filter(|table| table.name != "state_draws")
        {
            table.rows.for_each_chunk(|chunk| {
                found |= !is_ascii(chunk);
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// Returns the tables that are `requested` by name. If none is, it returns all but
    /// `state_draws`, which is too long for most spreadsheets.
    fn select_tables(&self, requested: &[String], console: &Console) -> Vec<&ExportableTable> {
        let mut selected: Vec<&ExportableTable> = self.tables.iter().collect();
        if !requested.is_empty() {
            selected.retain(|table| requested.iter().any(|name| name == table.name));
        } else if selected.iter().any(|table| table.name == "state_draws") {
            console.notice(
                "state_draws is too long for most spreadsheets and is left out; --tables state_draws \
                 writes it"
                    .into(),
            );
            selected.retain(|table| table.name != "state_draws");
        }
        selected
    }

    /// Writes the `selected` tables as CSV files to `out`, or by default to a subfolder of the
    /// results folder. The files of an earlier export are kept if they still match the results, and
    /// removed if they do not.
    fn export(
        &self,
        selected: &[&ExportableTable],
        out: Option<&Path>,
        console: &Console,
    ) -> Result<Output> {
        // Excel reads a file as UTF-8 only if it starts with a byte-order mark. Other programs do
        // better without the mark, so the files get it only if some table of the folder has text
        // that is not ASCII.
        let with_bom = self.has_non_ascii_text()?;
        let out = out.map_or_else(|| self.dir.join(export::DEFAULT_FOLDER), Path::to_path_buf);
        let earlier_export = ExistingExport::find(&self.dir, &self.manifest, &out);
        // This locks `out`. The new files are staged there, and replace the old ones at the commit.
        let folder = EXPORT.claim_replacing(&out, &self.manifest.fingerprint)?;
        console.remarks(&folder.remarks());
        let mut files = Vec::new();
        for table in selected {
            let file = format!("{}.csv", table.name);
            write_csv(&table.rows, &folder.staging_dir().join(&file), with_bom)?;
            files.push(file);
        }
        // The manifest records the hash of each file's source table, by which a later command finds
        // the stale ones. The current files of the earlier export are carried over.
        let source_entry =
            |name: &String| (name.clone(), export::source_digest(&self.manifest, name));
        let sources = files
            .iter()
            .chain(earlier_export.current.keys())
            .map(source_entry)
            .collect();
        folder.commit(
            Map::from_iter([("sources".into(), sources)]),
            earlier_export.current,
        )?;
        let removed: Vec<&String> = earlier_export
            .stale
            .iter()
            .filter(|name| !files.contains(name))
            .collect();
        if !removed.is_empty() {
            console.notice(format!(
                "stale files from an earlier export are removed: {}",
                text::format_list(&removed)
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
fn validate_table_names<'a>(
    requested: &[String],
    sources: impl Iterator<Item = &'a ExportSource>,
    dir: &Path,
) -> Result<()> {
    let mut known = Vec::new();
    for table in sources.flat_map(|source| &source.tables) {
        if !known.contains(&table.name) {
            known.push(table.name);
        }
    }
    if let Some(unknown) = requested
        .iter()
        .find(|name| !known.contains(&name.as_str()))
    {
        refuse!(
            "--tables: {} has no table `{unknown}`. {}",
            dir.display(),
            text::suggest_choices(unknown, &known)
        );
    }
    Ok(())
}

/// Exports each model of a list to a folder of its own, and the ranking of the models to the top
/// folder.
fn export_model_list(
    list: &ModelList,
    out: Option<&Path>,
    requested: &[String],
    console: &Console,
) -> Result<Output> {
    let mut model_sources = Vec::new();
    for folder in list.folders() {
        model_sources.push(ExportSource::open(&folder, console)?);
    }
    let mut subfolders: Vec<&str> = list.models.iter().map(|model| &*model.folder).collect();
    if list.pool_weights.is_some() && list.dir.join(POOL_FOLDER).is_dir() {
        model_sources.push(ExportSource::open(&list.dir.join(POOL_FOLDER), console)?);
        subfolders.push(POOL_FOLDER);
    }
    let mut top_source = ExportSource {
        dir: list.dir.clone(),
        manifest: list.export_source_manifest(),
        tables: Vec::new(),
    };
    if let Some(ranking) = list.ranking(console)? {
        top_source.tables.push(ExportableTable {
            name: "comparison",
            rows: RowSource::Computed(ranking.table),
        });
    }
    validate_table_names(
        requested,
        model_sources.iter().chain([&top_source]),
        &list.dir,
    )?;
    let mut outputs = Vec::new();
    for (subfolder, source) in subfolders.into_iter().zip(&model_sources) {
        let selected = source.select_tables(requested, console);
        if !selected.is_empty() {
            let out = out.map(|out| out.join(subfolder));
            outputs.push(source.export(&selected, out.as_deref(), console)?);
        }
    }
    let mut output = Output::from_list(outputs);
    let selected = top_source.select_tables(requested, console);
    if !selected.is_empty() {
        let top_output = top_source.export(&selected, out, console)?;
        output.text += &format!("\n{}", top_output.text);
        output.json["dir"] = top_output.json["dir"].clone();
        output.json["files"] = top_output.json["files"].clone();
    }
    Ok(output)
}

/// Exports the results in `dir` to `out`, or by default to a subfolder of `dir`. `tables` names the
/// tables to write; if it is empty, all but `state_draws` are written.
pub fn run(dir: &Path, out: Option<&Path>, tables: &[String], console: &Console) -> Result<Output> {
    if FolderKind::detect(dir)? == FolderKind::ModelList {
        return export_model_list(&ModelList::open(dir)?, out, tables, console);
    }
    let source = ExportSource::open(dir, console)?;
    validate_table_names(tables, [&source].into_iter(), dir)?;
    source.export(&source.select_tables(tables, console), out, console)
}
