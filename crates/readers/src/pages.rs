//! The sizes that the pages of a Parquet column state. The decoder makes room for them unchecked, and no checksum
//! covers them, so one damaged byte could take gigabytes. The headers are in Thrift's compact encoding.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};

/// A header's structs hold at most statistics, two levels down.
const DEEPEST: usize = 4;
/// A header without statistics fits in this many bytes, so little more than it is read.
const BUFFER_BYTES: usize = 256;
/// What the decoder sets aside for one value of a dictionary, at most.
const VALUE_BYTES: u64 = 16;

/// The types of Thrift that a header has.
const STOP: u8 = 0;
const STRUCT: u8 = 12;

/// What a header says of its page.
#[derive(Default)]
struct Sizes {
    unpacked: u64,
    packed: u64,
    dictionary_values: u64,
}

fn byte(reader: &mut impl Read) -> io::Result<u8> {
    let mut byte = [0];
    reader.read_exact(&mut byte)?;
    Ok(byte[0])
}

/// Seven bits to a byte, the lowest first.
fn varint(reader: &mut impl Read) -> io::Result<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let next = byte(reader)?;
        value |= u64::from(next & 0x7f) << shift;
        if next < 0x80 {
            return Ok(value);
        }
    }
    Err(ErrorKind::InvalidData.into())
}

/// Reads a struct to its end. `path` holds the numbers of the fields that lead to it.
fn read_struct(reader: &mut BufReader<&File>, path: &[u64], sizes: &mut Sizes) -> io::Result<()> {
    let mut field: u64 = 0;
    loop {
        let lead = byte(reader)?;
        let kind = lead & 0x0f;
        if kind == STOP {
            return Ok(());
        }
        // The lowest bit of a signed number is its sign.
        field = match lead >> 4 {
            0 => varint(reader)? >> 1,
            step => field.saturating_add(step.into()),
        };
        match (kind, path, field) {
            (1 | 2, ..) => {}
            (4..=6, [], 2) => sizes.unpacked = varint(reader)? >> 1,
            (4..=6, [], 3) => sizes.packed = varint(reader)? >> 1,
            (4..=6, [7], 1) => sizes.dictionary_values = varint(reader)? >> 1,
            (4..=6, ..) => drop(varint(reader)?),
            (8, ..) => {
                let length = u32::try_from(varint(reader)?).map_err(|_| ErrorKind::InvalidData)?;
                reader.seek_relative(length.into())?;
            }
            (STRUCT, ..) if path.len() < DEEPEST => {
                read_struct(reader, &[path, &[field]].concat(), sizes)?
            }
            _ => return Err(io::Error::other("a page has a damaged header")),
        }
    }
}

/// The most memory that any page of a column chunk asks for. The chunk has `length` bytes from `start`.
pub fn largest(file: &File, start: u64, length: u64) -> io::Result<u64> {
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, file);
    let mut largest = 0;
    let mut next = start;
    while next < start.saturating_add(length) {
        reader.seek(SeekFrom::Start(next))?;
        let mut sizes = Sizes::default();
        read_struct(&mut reader, &[], &mut sizes)?;
        let dictionary = sizes.dictionary_values.saturating_mul(VALUE_BYTES);
        largest = largest
            .max(sizes.unpacked)
            .max(sizes.packed)
            .max(dictionary);
        next = reader.stream_position()?.saturating_add(sizes.packed);
    }
    Ok(largest)
}
