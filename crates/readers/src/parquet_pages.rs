//! Reads the sizes that the page headers of a Parquet column declare.
//!
//! The Parquet decoder allocates those sizes unchecked, and no checksum covers them, so one damaged
//! byte could make it allocate gigabytes. The headers are `PageHeader` structs in Thrift's compact
//! protocol.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};

/// The maximum nesting depth of structs in a page header. The deepest real struct holds statistics,
/// two levels down.
const MAX_STRUCT_DEPTH: usize = 4;
/// The size of the read buffer. A header without statistics fits in it, so little of the page
/// itself is read.
const BUFFER_BYTES: usize = 256;
/// The maximum number of bytes that the decoder allocates for one value of a dictionary.
const DICTIONARY_VALUE_BYTES: u64 = 16;

/// The Thrift type code that ends a struct.
const THRIFT_STOP: u8 = 0;
/// The Thrift type code of a nested struct.
const THRIFT_STRUCT: u8 = 12;

/// The sizes that a page header declares.
#[derive(Default)]
struct PageSizes {
    uncompressed_bytes: u64,
    compressed_bytes: u64,
    /// The number of values in a dictionary page, and zero for any other page.
    dictionary_values: u64,
}

fn read_byte(reader: &mut impl Read) -> io::Result<u8> {
    let mut byte = [0];
    reader.read_exact(&mut byte)?;
    Ok(byte[0])
}

/// Reads an unsigned variable-length integer, which has seven bits in each byte, the lowest bits
/// first.
fn read_varint(reader: &mut impl Read) -> io::Result<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let next = read_byte(reader)?;
        value |= u64::from(next & 0x7f) << shift;
        if next < 0x80 {
            return Ok(value);
        }
    }
    Err(ErrorKind::InvalidData.into())
}

/// Reads a Thrift struct to its end, and stores the page sizes that it finds in `sizes`. `path`
/// holds the field identifiers that lead from the page header to this struct.
fn read_struct(
    reader: &mut BufReader<&File>,
    path: &[u64],
    sizes: &mut PageSizes,
) -> io::Result<()> {
    let mut field_id: u64 = 0;
    loop {
        let field_header = read_byte(reader)?;
        let field_type = field_header & 0x0f;
        if field_type == THRIFT_STOP {
            return Ok(());
        }
        // The high four bits give the step from the previous field's identifier, or are zero if the
        // identifier follows in full. Thrift's signed integers are zigzag encoded, so shifting
        // right drops the sign bit.
        field_id = match field_header >> 4 {
            0 => read_varint(reader)? >> 1,
            delta => field_id.saturating_add(delta.into()),
        };
        // Types 1 and 2 are booleans, 4 to 6 are integers, and 8 is a byte string. Fields 2 and 3
        // of the page header are the sizes, and field 7 is the dictionary header, whose field 1 is
        // the number of values.
        match (field_type, path, field_id) {
            (1 | 2, ..) => {}
            (4..=6, [], 2) => sizes.uncompressed_bytes = read_varint(reader)? >> 1,
            (4..=6, [], 3) => sizes.compressed_bytes = read_varint(reader)? >> 1,
            (4..=6, [7], 1) => sizes.dictionary_values = read_varint(reader)? >> 1,
            (4..=6, ..) => drop(read_varint(reader)?),
            (8, ..) => {
                let length =
                    u32::try_from(read_varint(reader)?).map_err(|_| ErrorKind::InvalidData)?;
                reader.seek_relative(length.into())?;
            }
            (THRIFT_STRUCT, ..) if path.len() < MAX_STRUCT_DEPTH => {
                read_struct(reader, &[path, &[field_id]].concat(), sizes)?
            }
            _ => return Err(io::Error::other("a page has a damaged header")),
        }
    }
}

/// Returns the largest allocation in bytes that any page of a column chunk declares. The chunk has
/// `length` bytes from offset `start`.
pub fn max_page_bytes(file: &File, start: u64, length: u64) -> io::Result<u64> {
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, file);
    let mut largest = 0;
    let mut next_page = start;
    while next_page < start.saturating_add(length) {
        reader.seek(SeekFrom::Start(next_page))?;
        let mut sizes = PageSizes::default();
        read_struct(&mut reader, &[], &mut sizes)?;
        let dictionary_bytes = sizes
            .dictionary_values
            .saturating_mul(DICTIONARY_VALUE_BYTES);
        largest = largest
            .max(sizes.uncompressed_bytes)
            .max(sizes.compressed_bytes)
            .max(dictionary_bytes);
        next_page = reader
            .stream_position()?
            .saturating_add(sizes.compressed_bytes);
    }
    Ok(largest)
}
