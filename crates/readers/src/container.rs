//! Opens a data file, unpacks any gzip or zip layers around it, and identifies its format by its
//! first bytes (the magic number).

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

use super::allowance;
use super::request::{Format, Notes};
use crate::decoder::guarded;
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::limits;
use tractable_core::text::{self, folded};

/// The maximum number of nested layers, counting the data file itself. The deepest real download is
/// a workbook in a zip archive that is itself compressed.
const MOST_LAYERS: usize = 3;
/// The fragments of file names that mark a member of an archive as documentation, and not as the
/// table.
const NOT_DATA: [&str; 9] = [
    "metadata", "readme", "licen", "codebook", ".pdf", ".htm", ".doc", ".json", ".xml",
];

/// The format of a file that holds a table.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Parquet,
    Feather,
    ArrowStream,
    Stata,
    Workbook(Book),
}

/// The format of a spreadsheet file.
#[derive(Clone, Copy, PartialEq)]
pub enum Book {
    Xlsx,
    Xlsb,
    Xls,
    Ods,
}

/// An unpacked data file, positioned at its start.
pub struct Opened {
    pub file: File,
    pub kind: Kind,
    /// The size in bytes of the file on disk before unpacking, from which its expansion limits are
    /// computed.
    pub packed_bytes: u64,
}

/// The type of a file, as its first bytes show it.
enum Layer {
    Table(Kind),
    Gzip,
    Zip,
    /// A format that is not supported, with a message that names it and gives the remedy.
    Foreign(&'static str),
}

/// Identifies a file by its first 16 bytes, and rewinds it. A file with no known signature is taken
/// as text.
fn layer(file: &mut File) -> io::Result<Layer> {
    let mut start = Vec::new();
    file.rewind()?;
    file.by_ref().take(16).read_to_end(&mut start)?;
    file.rewind()?;
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Layer::Gzip,
        [b'P', b'K', 3, 4, ..] => Layer::Zip,
        [0xd0, 0xcf, 0x11, 0xe0, ..] => Layer::Table(Kind::Workbook(Book::Xls)),
        // Before Stata 13, a file starts with one byte each for the release, the byte order and the
        // file type.
        [102..=116, 1 | 2, 1, ..] => Layer::Table(Kind::Stata),
        _ if start.starts_with(b"<stata_dta>") => Layer::Table(Kind::Stata),
        _ if start.starts_with(b"PAR1") => Layer::Table(Kind::Parquet),
        _ if start.starts_with(b"ARROW1\0") => Layer::Table(Kind::Feather),
        [0xff, 0xff, 0xff, 0xff, ..] => Layer::Table(Kind::ArrowStream),
        [b'F', b'E', b'A', b'1', ..] => Layer::Foreign(
            "a Feather file of version 1. Write it again as Feather version 2 or Parquet",
        ),
        [0xfd, b'7', b'z', ..]
        | [b'7', b'z', 0xbc, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [b'B', b'Z', b'h', _, b'1', b'A', ..] => {
            Layer::Foreign("compressed in another way than gzip or zip. Unpack it first")
        }
        _ => Layer::Table(Kind::Text),
    })
}

/// The unpacker of one file's gzip and zip layers, which applies the same size limit to each layer.
struct Unpacker<'a> {
    path: &'a Path,
    limit: u64,
}

impl Unpacker<'_> {
    fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        error::reading(
            self.path,
            format!("{cause}. Download it again, or unpack it with another tool"),
        )
    }

    /// Copies `packed` to `destination` and returns the number of bytes copied, or an error if
    /// there are more than `remaining_bytes`.
    fn copy(&self, packed: impl Read, to: &mut impl io::Write, room: u64) -> Result<u64> {
        let copied = guarded(|| io::copy(&mut packed.take(room + 1), to))
            .map_err(|cause| self.damaged(cause))?;
        if copied > room {
            refuse!(
                "{} unpacks to more than {}, the limit for an archive or a workbook of its size. Unpack it first, or save it as CSV",
                self.path.display(),
                text::bytes(self.limit as f64)
            );
        }
        Ok(copied)
    }

    /// Unpacks a compressed stream into a temporary file.
    fn unpack(&self, packed: impl Read) -> Result<File> {
        let mut file = tempfile::tempfile().map_err(temporary_error)?;
        let mut writer = io::BufWriter::with_capacity(1 << 16, &mut file);
        self.copy(packed, &mut writer, self.limit)?;
        io::Write::flush(&mut writer).map_err(temporary_error)?;
        drop(writer);
        Ok(file)
    }

    /// Checks that the parts of a zipped workbook stay within the limit, by unpacking and
    /// discarding them. The workbook's decoder would trust the sizes that the archive states.
    fn measure(&self, archive: &mut ZipArchive<impl Read + Seek>) -> Result<()> {
        let mut room = self.limit;
        for index in 0..archive.len() {
            let part = guarded(|| archive.by_index(index)).map_err(|cause| self.damaged(cause))?;
            room -= self.copy(part, &mut io::sink(), room)?;
        }
        Ok(())
    }

    /// Opens a zip file. Returns its format if it is a workbook, and otherwise unpacks the `member`
    /// that the user named, or the only one that can be a table.
    fn open_zip(&self, file: &File, member: Option<&str>, notes: &mut Notes) -> Result<Inside> {
        let mut archive = guarded(|| ZipArchive::new(BufReader::new(file)))
            .map_err(|cause| self.damaged(cause))?;
        let mut names = Vec::new();
        for index in 0..archive.len() {
            let entry =
                guarded(|| archive.by_index_raw(index)).map_err(|cause| self.damaged(cause))?;
            names.push(String::from_utf8_lossy(entry.name_raw()).into_owned());
        }
        if let Some(book) = book_of(&names) {
            self.measure(&mut archive)?;
            return Ok(Inside::Workbook(book));
        }
        let index = choose_member(self.path, &names, member)?;
        notes.guess("member", &names[index]);
        let entry = guarded(|| archive.by_index(index)).map_err(|cause| self.damaged(cause))?;
        self.unpack(entry).map(Inside::File)
    }
}

/// The result of opening a zip file: either the file is itself a workbook, or a member has been
/// unpacked from it.
enum Inside {
    Workbook(Book),
    File(File),
}

/// Returns the error for a temporary file that cannot be created, written or read.
pub fn temporary_error(cause: impl std::fmt::Display) -> Error {
    Error::Failure(format!(
        "cannot use a temporary file in {}: {cause}. Free some space there, or set TMPDIR",
        std::env::temp_dir().display()
    ))
}

/// Returns the workbook format that the member `names` of a zip file indicate, or `None` for an
/// ordinary archive.
fn book_of(names: &[String]) -> Option<Book> {
    let has = |part: &str| names.iter().any(|name| name.eq_ignore_ascii_case(part));
    if has("xl/workbook.bin") {
        Some(Book::Xlsb)
    } else if has("[Content_Types].xml") || has("xl/workbook.xml") {
        Some(Book::Xlsx)
    } else if has("mimetype") && has("content.xml") {
        Some(Book::Ods)
    } else {
        None
    }
}

/// Returns the index in `names` of the `member` that the user named, or else of the only member
/// that can be a table.
fn choose_member(path: &Path, names: &[String], member: Option<&str>) -> Result<usize> {
    let own_name =
        |index: usize| folded(names[index].rsplit(['/', '\\']).next().unwrap_or_default());
    let is_file = |&index: &usize| !own_name(index).is_empty() && !own_name(index).starts_with('.');
    let files: Vec<usize> = (0..names.len()).filter(is_file).collect();
    let listed = |indices: &[usize]| -> Vec<&str> {
        indices.iter().map(|&index| names[index].as_str()).collect()
    };
    let mut found = files.clone();
    if let Some(member) = member {
        if let Some(exact) = names.iter().position(|name| name == member) {
            return Ok(exact);
        }
        found.retain(|&index| [folded(&names[index]), own_name(index)].contains(&folded(member)));
        if found.is_empty() {
            refuse!(
                "{} holds no file `{member}` (data.member). {}",
                path.display(),
                text::choices(member, &listed(&files))
            );
        }
    } else if files.len() > 1 {
        found.retain(|&index| !NOT_DATA.iter().any(|mark| own_name(index).contains(mark)));
    }
    match found[..] {
        [only] => Ok(only),
        [first, ..] => refuse!(
            "{} holds several files: {}. Choose one, as in data.member = {}",
            path.display(),
            text::list(&listed(&found)),
            text::quoted(&names[first])
        ),
        [] => refuse!(
            "{} holds no file that looks like a table. Name one with data.member. {}",
            path.display(),
            text::choices("", &listed(&files))
        ),
    }
}

/// Returns an error if an unpacked file of `bytes` exceeds the size limit for its format.
fn require_size(path: &Path, bytes: u64, kind: Kind) -> Result<()> {
    let limit = match kind {
        Kind::Workbook(_) => limits::WORKBOOK_BYTES,
        _ => limits::FILE_BYTES,
    };
    if bytes > limit {
        refuse!(
            "{} has {}, above the limit of {}. Keep only the rows and columns needed",
            path.display(),
            text::bytes(bytes as f64),
            text::bytes(limit as f64)
        );
    }
    Ok(())
}

/// Opens the file at `path`, unpacks it, and checks its size. The format is identified from the
/// contents, never from the file name.
pub fn open(path: &Path, format: &Format, notes: &mut Notes) -> Result<Opened> {
    let unreadable = |cause: io::Error| {
        error::reading(
            path,
            format!("{cause}. Check the path, which in a configuration is relative to that file"),
        )
    };
    let about = std::fs::metadata(path).map_err(unreadable)?;
    if !about.is_file() {
        refuse!(
            "{} is not a file. Name a CSV, Parquet or xlsx file",
            path.display()
        );
    }
    let packed_bytes = about.len();
    let unpacker = Unpacker {
        path,
        limit: allowance::unpacked_bytes(packed_bytes),
    };
    let mut file = File::open(path).map_err(unreadable)?;
    let mut member = format.member.as_deref();
    for _ in 0..MOST_LAYERS {
        let kind = match layer(&mut file).map_err(unreadable)? {
            Layer::Table(kind) => kind,
            Layer::Foreign(what) => refuse!("{} is {what}", path.display()),
            Layer::Gzip => {
                file = unpacker.unpack(MultiGzDecoder::new(BufReader::new(file)))?;
                continue;
            }
            Layer::Zip => match unpacker.open_zip(&file, member, notes)? {
                Inside::Workbook(book) => Kind::Workbook(book),
                Inside::File(inner) => {
                    file = inner;
                    member = None;
                    continue;
                }
            },
        };
        if member.is_some() {
            refuse!(
                "{} is not a zip archive, so data.member has nothing to choose from. Remove the key",
                path.display()
            );
        }
        require_size(path, file.metadata().map_err(unreadable)?.len(), kind)?;
        file.rewind().map_err(unreadable)?;
        return Ok(Opened {
            file,
            kind,
            packed_bytes,
        });
    }
    refuse!(
        "{} holds archives within archives. Unpack it first",
        path.display()
    )
}
