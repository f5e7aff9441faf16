//! Reads Feather files and Arrow streams, the two forms of the Arrow IPC format.
//!
//! Both are a sequence of messages, and a Feather file adds a footer that lists them. A block is
//! the location of one message, which consists of metadata and a body. The Arrow decoder trusts
//! every length that a file states, so each length is checked here first.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::{FileDecoder, read_footer_length};
use arrow_ipc::{Block, Message, MetadataVersion, convert, root_as_footer, root_as_message};
use arrow_schema::SchemaRef;

use super::allowance::Allowance;
use super::batch::{self, Converter};
use super::cell::Rows;
use super::columnar::{ArrowShape, Columnar};
use super::heading::Heading;
use crate::decoder::guarded;
use tractable_core::error::{self, Result};

/// The size of the end of a Feather file, which holds the footer's length and the closing magic
/// number.
const TRAILER_BYTES: u64 = 10;
/// The continuation marker, which precedes each message of a stream.
const CONTINUATION: [u8; 4] = [0xff; 4];
/// The size of a message's prefix: the continuation marker and a four-byte length.
const PREFIX_BYTES: u64 = 8;
const PAST_THE_END: &str = "a part of it lies past its end";

type Decoding<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A reader of the blocks of a file, which checks them against the file's length and the expansion
/// budget.
struct Blocks {
    source: String,
    file: File,
    allowance: Allowance,
}

/// The location of a message that holds values: a dictionary or a record batch.
#[derive(Clone, Copy)]
enum Part {
    Dictionary(Block),
    Batch(Block),
}

/// A Feather file or an Arrow stream whose schema has been read and whose messages have been
/// located.
pub struct FeatherFile {
    blocks: Rc<Blocks>,
    schema: SchemaRef,
    version: MetadataVersion,
    /// The messages in the order in which they must be decoded, since a stream may replace a
    /// dictionary between batches.
    parts: Vec<Part>,
}

/// Parses a message from `metadata`, the bytes of a block that precede its body.
fn message_in(head: &[u8]) -> Decoding<Message<'_>> {
    // Since Arrow 0.15, the continuation marker precedes the length of the message.
    let skipped = if head.starts_with(&CONTINUATION) {
        8
    } else {
        4
    };
    Ok(root_as_message(head.get(skipped..).ok_or(PAST_THE_END)?)
        .map_err(|cause| cause.to_string())?)
}

/// Returns the total uncompressed size that the buffers of a block declare. `bytes` is the whole
/// block.
fn stated_bytes(block: &Block, bytes: &[u8]) -> Decoding<u64> {
    let (head, body) = bytes
        .split_at_checked(block.metaDataLength().try_into()?)
        .ok_or(PAST_THE_END)?;
    let message = message_in(head)?;
    let batch = message
        .header_as_record_batch()
        .or_else(|| message.header_as_dictionary_batch()?.data());
    let Some(batch) = batch.filter(|batch| batch.compression().is_some()) else {
        return Ok(body.len() as u64);
    };
    let mut total: u64 = 0;
    for buffer in batch
        .buffers()
        .into_iter()
        .flatten()
        .filter(|buffer| buffer.length() > 0)
    {
        let rest = body.get(usize::try_from(buffer.offset())?..);
        let length = i64::from_le_bytes(*rest.and_then(<[u8]>::first_chunk).ok_or(PAST_THE_END)?);
        total = total.saturating_add(length.max(0) as u64);
    }
    Ok(total)
}

impl Blocks {
    fn new(source: &str, file: File, allowance: Allowance) -> Rc<Self> {
        Rc::new(Self {
            source: source.into(),
            file,
            allowance,
        })
    }

    /// Runs `decode`, and converts its error or its panic to an error that names the file.
    fn decode<T>(&self, decode: impl FnOnce() -> Decoding<T>) -> Result<T> {
        guarded(decode).map_err(|cause| {
            error::reading(
                self.source.as_ref(),
                format!("{cause}. Write or download the Arrow or Feather file again"),
            )
        })
    }

    /// Reads `length` bytes from offset `start`, after checking that they lie within the file.
    fn bytes(&self, start: u64, length: u64) -> Decoding<Vec<u8>> {
        if start.saturating_add(length) > self.file.metadata()?.len() {
            return Err(PAST_THE_END.into());
        }
        let mut bytes = vec![0; length.try_into()?];
        (&self.file).seek(SeekFrom::Start(start))?;
        (&self.file).read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads the prefix and the metadata of the message at `offset` in a stream. Returns `None` at
    /// the end of the stream, whose end marker is optional.
    fn stream_head(&self, offset: u64) -> Decoding<Option<Vec<u8>>> {
        if offset == self.file.metadata()?.len() {
            return Ok(None);
        }
        let prefix = self.bytes(offset, PREFIX_BYTES)?;
        let length = prefix.strip_prefix(&CONTINUATION).ok_or("it is corrupt")?;
        match u32::from_le_bytes(length.try_into()?) {
            0 => Ok(None),
            length => self
                .bytes(offset, PREFIX_BYTES + u64::from(length))
                .map(Some),
        }
    }

    /// Returns the number of rows that a record batch declares in its metadata.
    fn stated_rows(&self, block: &Block) -> Decoding<u64> {
        let head = self.bytes(
            block.offset().try_into()?,
            block.metaDataLength().try_into()?,
        )?;
        let batch = message_in(&head)?.header_as_record_batch();
        Ok(batch.ok_or("a batch is empty")?.length().try_into()?)
    }

    /// Reads a block and returns its bytes and its uncompressed size, or an error if that size
    /// exceeds the budget.
    fn read(&self, block: &Block) -> Result<(Buffer, u64)> {
        let bytes = self.decode(|| {
            let length =
                u64::try_from(block.metaDataLength())? + u64::try_from(block.bodyLength())?;
            self.bytes(block.offset().try_into()?, length)
        })?;
        let unpacked = self.decode(|| stated_bytes(block, &bytes))?;
        self.allowance.require_block(unpacked)?;
        Ok((Buffer::from_vec(bytes), unpacked))
    }
}

impl FeatherFile {
    /// Opens a Feather file by reading its footer, which holds the schema and the location of each
    /// message.
    pub fn open(source: &str, file: File, allowance: Allowance) -> Result<Self> {
        let blocks = Blocks::new(source, file, allowance);
        blocks.decode(|| {
            let end = blocks
                .file
                .metadata()?
                .len()
                .checked_sub(TRAILER_BYTES)
                .ok_or(PAST_THE_END)?;
            let length =
                read_footer_length(blocks.bytes(end, TRAILER_BYTES)?[..].try_into()?)? as u64;
            let bytes = blocks.bytes(end.checked_sub(length).ok_or(PAST_THE_END)?, length)?;
            let footer = root_as_footer(&bytes).map_err(|cause| cause.to_string())?;
            let dictionaries = footer.dictionaries().into_iter().flatten().copied();
            let batches = footer.recordBatches().into_iter().flatten().copied();
            Ok(Self {
                blocks: blocks.clone(),
                schema: Arc::new(convert::try_fb_to_schema(
                    footer.schema().ok_or("it has no schema")?,
                )?),
                version: footer.version(),
                parts: dictionaries
                    .map(Part::Dictionary)
                    .chain(batches.map(Part::Batch))
                    .collect(),
            })
        })
    }

    /// Opens an Arrow stream by walking through its messages, of which the first is the schema.
    pub fn open_stream(source: &str, file: File, allowance: Allowance) -> Result<Self> {
        let blocks = Blocks::new(source, file, allowance);
        blocks.decode(|| {
            let first_head = blocks.stream_head(0)?.ok_or("it has no schema")?;
            let first = message_in(&first_head)?;
            let schema = first.header_as_schema().ok_or("it has no schema")?;
            let mut parts = Vec::new();
            let mut offset = first_head.len() as u64;
            while let Some(head) = blocks.stream_head(offset)? {
                let message = message_in(&head)?;
                let block = Block::new(
                    offset.try_into()?,
                    head.len().try_into()?,
                    message.bodyLength(),
                );
                parts.push(match message.header_as_dictionary_batch() {
                    Some(_) => Part::Dictionary(block),
                    None => Part::Batch(block),
                });
                offset += head.len() as u64 + u64::try_from(message.bodyLength())?;
            }
            Ok(Self {
                blocks: blocks.clone(),
                schema: Arc::new(convert::try_fb_to_schema(schema)?),
                version: first.version(),
                parts,
            })
        })
    }
}

/// The state of one decoding pass over the messages of a file.
struct PartDecoder {
    blocks: Rc<Blocks>,
    decoder: FileDecoder,
    /// The budget for the dictionaries, which stay in memory for the whole pass.
    allowance: Allowance,
}

impl PartDecoder {
    /// Decodes one message. Returns `None` for a dictionary, which the decoder keeps for the
    /// batches that follow.
    fn decode(&mut self, part: Part) -> Result<Option<RecordBatch>> {
        match part {
            Part::Dictionary(block) => {
                let (bytes, unpacked) = self.blocks.read(&block)?;
                self.allowance.spend(0, unpacked)?;
                self.blocks
                    .decode(|| Ok(self.decoder.read_dictionary(&block, &bytes)?))?;
                Ok(None)
            }
            Part::Batch(block) => {
                let (bytes, _) = self.blocks.read(&block)?;
                self.blocks.decode(|| {
                    let batch = self.decoder.read_record_batch(&block, &bytes)?;
                    Ok(Some(batch.ok_or("a batch is empty")?))
                })
            }
        }
    }
}

impl Columnar for FeatherFile {
    fn headings(&self) -> Vec<Heading> {
        batch::headings(&self.schema)
    }

    fn arrow_shape(&self) -> Option<ArrowShape<'_>> {
        let mut rows: u64 = 0;
        for part in &self.parts {
            if let Part::Batch(block) = part {
                // A batch whose rows cannot be counted is reported as an error later, when it is
                // decoded.
                rows = rows.checked_add(guarded(|| self.blocks.stated_rows(block)).ok()?)?;
            }
        }
        Some(ArrowShape {
            schema: &self.schema,
            rows,
        })
    }

    fn rows(&self, used: &[usize]) -> Result<Rows> {
        let allowance = &self.blocks.allowance;
        let mut decoder = PartDecoder {
            blocks: self.blocks.clone(),
            decoder: FileDecoder::new(self.schema.clone(), self.version)
                .with_projection(used.to_vec()),
            allowance: allowance.clone(),
        };
        let converter = Converter::new(&self.blocks.source, &self.schema, used, allowance.clone());
        let parts = self.parts.clone().into_iter();
        Ok(converter.rows(parts.filter_map(move |part| decoder.decode(part).transpose())))
    }
}
