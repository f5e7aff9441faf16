//! Opens a data file, unpacks any gzip or zip layers around it, and identifies its format by its
//! first bytes (the magic number).

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use flate2::read::MultiGzDecoder;
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::limits;
use tractable_core::text::{self, normalise_name};
use zip::ZipArchive;

use super::expansion_limits;
use super::request::{ReadNotes, ReadOptions};
use crate::panic_guard::run_guarded;

/// The maximum number of nested layers, counting the data file itself. The deepest real download is
/// a workbook in a zip archive that is itself compressed.
const MAX_LAYERS: usize = 3;
/// The fragments of file names that mark a member of an archive as documentation, and not as the
/// table.
const NON_DATA_NAME_FRAGMENTS: [&str; 9] = [
    "metadata", "readme", "licen", "codebook", ".pdf", ".htm", ".doc", ".json", ".xml",
];

/// The format of a file that holds a table.
#[derive(Clone, Copy, PartialEq)]
pub enum DataFileFormat {
    Text,
    Parquet,
    Feather,
    ArrowStream,
    Stata,
    Workbook(WorkbookFormat),
}

/// The format of a spreadsheet file.
#[derive(Clone, Copy, PartialEq)]
pub enum WorkbookFormat {
    Xlsx,
    Xlsb,
    Xls,
    Ods,
}

/// An unpacked data file, positioned at its start.
pub struct OpenedFile {
    pub file: File,
    pub file_format: DataFileFormat,
    /// The size in bytes of the file on disk before unpacking, from which its expansion limits are
    /// computed.
    pub packed_bytes: u64,
}

/// The type of a file, as its first bytes show it.
enum FileSignature {
    Table(DataFileFormat),
    Gzip,
    Zip,
    /// A format that is not supported, with a message that names it and gives the remedy.
    Unsupported(&'static str),
}

/// Identifies a file by its first 16 bytes, and rewinds it. A file with no known signature is taken
/// as text.
fn sniff_signature(file: &mut File) -> io::Result<FileSignature> {
    let mut magic = Vec::new();
    file.rewind()?;
    file.by_ref().take(16).read_to_end(&mut magic)?;
    file.rewind()?;
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => FileSignature::Gzip,
        [b'P', b'K', 3, 4, ..] => FileSignature::Zip,
        // This is the signature of a compound file, in which an xls workbook is stored.
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            FileSignature::Table(DataFileFormat::Workbook(WorkbookFormat::Xls))
        }
        // Before Stata 13, a file starts with one byte each for the release, the byte order and the
        // file type.
        [102..=116, 1 | 2, 1, ..] => FileSignature::Table(DataFileFormat::Stata),
        _ if magic.starts_with(b"<stata_dta>") => FileSignature::Table(DataFileFormat::Stata),
        _ if magic.starts_with(b"PAR1") => FileSignature::Table(DataFileFormat::Parquet),
        _ if magic.starts_with(b"ARROW1\0") => FileSignature::Table(DataFileFormat::Feather),
        // An Arrow stream starts with the continuation marker of its first message.
        [0xff, 0xff, 0xff, 0xff, ..] => FileSignature::Table(DataFileFormat::ArrowStream),
        [b'F', b'E', b'A', b'1', ..] => FileSignature::Unsupported(
            "a Feather file of version 1. Write it again as Feather version 2 or Parquet",
        ),
        // These are the signatures of xz, 7z, Zstandard and bzip2.
        [0xfd, b'7', b'z', ..]
        | [b'7', b'z', 0xbc, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [b'B', b'Z', b'h', _, b'1', b'A', ..] => FileSignature::Unsupported(
            "compressed in a format other than gzip or zip. Unpack it first",
        ),
        _ => FileSignature::Table(DataFileFormat::Text),
    })
}

/// The unpacker of one file's gzip and zip layers, which applies the same size limit to each layer.
struct Unpacker<'a> {
    path: &'a Path,
    max_unpacked_bytes: u64,
}

impl Unpacker<'_> {
    fn corrupt_archive_error(&self, cause: impl std::fmt::Display) -> Error {
        error::cannot_read(
            self.path,
            format!("{cause}. Download it again, or unpack it with another tool"),
        )
    }

    /// Copies `packed` to `destination` and returns the number of bytes copied, or an error if
    /// there are more than `remaining_bytes`.
    fn copy_limited(
        &self,
        packed: impl Read,
        destination: &mut impl io::Write,
        remaining_bytes: u64,
    ) -> Result<u64> {
        let copied = run_guarded(|| io::copy(&mut packed.take(remaining_bytes + 1), destination))
            .map_err(|cause| self.corrupt_archive_error(cause))?;
        if copied > remaining_bytes {
            refuse!(
                "{} unpacks to more than {}, the limit for an archive or a workbook of its size. Unpack it first, or save it as CSV",
                self.path.display(),
                text::format_bytes(self.max_unpacked_bytes as f64)
            );
        }
        Ok(copied)
    }

    /// Unpacks a compressed stream into a temporary file.
    fn unpack(&self, packed: impl Read) -> Result<File> {
        let mut file = tempfile::tempfile().map_err(temporary_file_error)?;
        let mut writer = io::BufWriter::with_capacity(1 << 16, &mut file);
        self.copy_limited(packed, &mut writer, self.max_unpacked_bytes)?;
        io::Write::flush(&mut writer).map_err(temporary_file_error)?;
        drop(writer);
        Ok(file)
    }

    /// Checks that the parts of a zipped workbook stay within the limit, by unpacking and
    /// discarding them. The workbook's decoder would trust the sizes that the archive states.
    fn check_unpacked_size(&self, archive: &mut ZipArchive<impl Read + Seek>) -> Result<()> {
        let mut remaining_bytes = self.max_unpacked_bytes;
        for index in 0..archive.len() {
            let part = run_guarded(|| archive.by_index(index))
                .map_err(|cause| self.corrupt_archive_error(cause))?;
            remaining_bytes -= self.copy_limited(part, &mut io::sink(), remaining_bytes)?;
        }
        Ok(())
    }

    /// Opens a zip file. Returns its format if it is a workbook, and otherwise unpacks the `member`
    /// that the user named, or the only one that can be a table.
    fn open_zip(
        &self,
        file: &File,
        member: Option<&str>,
        notes: &mut ReadNotes,
    ) -> Result<ZipContents> {
        let mut archive = run_guarded(|| ZipArchive::new(BufReader::new(file)))
            .map_err(|cause| self.corrupt_archive_error(cause))?;
        let mut names = Vec::new();
        for index in 0..archive.len() {
            let entry = run_guarded(|| archive.by_index_raw(index))
                .map_err(|cause| self.corrupt_archive_error(cause))?;
            names.push(String::from_utf8_lossy(entry.name_raw()).into_owned());
        }
        if let Some(workbook_format) = detect_workbook_format(&names) {
            self.check_unpacked_size(&mut archive)?;
            return Ok(ZipContents::Workbook(workbook_format));
        }
        let index = choose_member(self.path, &names, member)?;
        notes.record_guess("member", &names[index]);
        let entry = run_guarded(|| archive.by_index(index))
            .map_err(|cause| self.corrupt_archive_error(cause))?;
        self.unpack(entry).map(ZipContents::Member)
    }
}

/// The result of opening a zip file: either the file is itself a workbook, or a member has been
/// unpacked from it.
enum ZipContents {
    Workbook(WorkbookFormat),
    Member(File),
}

/// Returns the error for a temporary file that cannot be created, written or read.
pub fn temporary_file_error(cause: impl std::fmt::Display) -> Error {
    Error::Failure(format!(
        "cannot use a temporary file in {}: {cause}. Free some space there, or set TMPDIR",
        std::env::temp_dir().display()
    ))
}

/// Returns the workbook format that the member `names` of a zip file indicate, or `None` for an
/// ordinary archive.
fn detect_workbook_format(names: &[String]) -> Option<WorkbookFormat> {
    let has = |part: &str| names.iter().any(|name| name.eq_ignore_ascii_case(part));
    if has("xl/workbook.bin") {
        Some(WorkbookFormat::Xlsb)
    } else if has("[Content_Types].xml") || has("xl/workbook.xml") {
        Some(WorkbookFormat::Xlsx)
    } else if has("mimetype") && has("content.xml") {
        Some(WorkbookFormat::Ods)
    } else {
        None
    }
}

/// Returns the index in `names` of the `member` (a file in the archive) that the user named, or
/// else of the only member that can be a table.
fn choose_member(path: &Path, names: &[String], member: Option<&str>) -> Result<usize> {
    let base_name =
        |index: usize| normalise_name(names[index].rsplit(['/', '\\']).next().unwrap_or_default());
    // Folders, whose base name is empty, and hidden files are not candidates.
    let is_file =
        |&index: &usize| !base_name(index).is_empty() && !base_name(index).starts_with('.');
    let files: Vec<usize> = (0..names.len()).filter(is_file).collect();
    let names_at = |indices: &[usize]| -> Vec<&str> {
        indices.iter().map(|&index| names[index].as_str()).collect()
    };
    let mut candidates = files.clone();
    if let Some(member) = member {
        if let Some(exact) = names.iter().position(|name| name == member) {
            return Ok(exact);
        }
        candidates.retain(|&index| {
            [normalise_name(&names[index]), base_name(index)].contains(&normalise_name(member))
        });
        if candidates.is_empty() {
            refuse!(
                "{} holds no file `{member}` (data.member). {}",
                path.display(),
                text::suggest_choices(member, &names_at(&files))
            );
        }
    } else if files.len() > 1 {
        candidates.retain(|&index| {
            !NON_DATA_NAME_FRAGMENTS
                .iter()
                .any(|fragment| base_name(index).contains(fragment))
        });
    }
    match candidates[..] {
        [only] => Ok(only),
        [first, ..] => refuse!(
            "{} holds several files: {}. Choose one, as in data.member = {}",
            path.display(),
            text::format_list(&names_at(&candidates)),
            text::quoted(&names[first])
        ),
        [] => refuse!(
            "{} holds no file that looks like a table. Name one with data.member. {}",
            path.display(),
            text::suggest_choices("", &names_at(&files))
        ),
    }
}

/// Returns an error if an unpacked file of `bytes` exceeds the size limit for its format.
fn check_file_size(path: &Path, bytes: u64, file_format: DataFileFormat) -> Result<()> {
    let limit = match file_format {
        DataFileFormat::Workbook(_) => limits::MAX_WORKBOOK_BYTES,
        _ => limits::MAX_FILE_BYTES,
    };
    if bytes > limit {
        refuse!(
            "{} has {}, above the limit of {}. Keep only the rows and columns needed",
            path.display(),
            text::format_bytes(bytes as f64),
            text::format_bytes(limit as f64)
        );
    }
    Ok(())
}

/// Opens the file at `path`, unpacks it, and checks its size. The format is identified from the
/// contents, never from the file name.
pub fn open(path: &Path, options: &ReadOptions, notes: &mut ReadNotes) -> Result<OpenedFile> {
    let read_error = |cause: io::Error| {
        error::cannot_read(
            path,
            format!(
                "{cause}. Check the path. A path in a configuration is relative to the \
                 configuration file"
            ),
        )
    };
    let metadata = std::fs::metadata(path).map_err(read_error)?;
    if !metadata.is_file() {
        refuse!(
            "{} is not a file. Name a CSV, Parquet or xlsx file",
            path.display()
        );
    }
    let packed_bytes = metadata.len();
    let unpacker = Unpacker {
        path,
        max_unpacked_bytes: expansion_limits::max_unpacked_bytes(packed_bytes),
    };
    let mut file = File::open(path).map_err(read_error)?;
    let mut member = options.member.as_deref();
    for _ in 0..MAX_LAYERS {
        let file_format = match sniff_signature(&mut file).map_err(read_error)? {
            FileSignature::Table(file_format) => file_format,
            FileSignature::Unsupported(description) => {
                refuse!("{} is {description}", path.display())
            }
            FileSignature::Gzip => {
                file = unpacker.unpack(MultiGzDecoder::new(BufReader::new(file)))?;
                continue;
            }
            FileSignature::Zip => match unpacker.open_zip(&file, member, notes)? {
                ZipContents::Workbook(workbook_format) => DataFileFormat::Workbook(workbook_format),
                ZipContents::Member(inner) => {
                    file = inner;
                    // `data.member` applies only to the outermost zip archive.
                    member = None;
                    continue;
                }
            },
        };
        if member.is_some() {
            refuse!(
                "{} is not a zip archive, so data.member does not apply. Remove the key",
                path.display()
            );
        }
        check_file_size(
            path,
            file.metadata().map_err(read_error)?.len(),
            file_format,
        )?;
        file.rewind().map_err(read_error)?;
        return Ok(OpenedFile {
            file,
            file_format,
            packed_bytes,
        });
    }
    refuse!(
        "{} holds archives within archives. Unpack it first",
        path.display()
    )
}
