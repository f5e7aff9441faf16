//! Reads Feather files and Arrow streams, the two forms of the Arrow IPC format.
//!
//! Both are a sequence of messages, and a Feather file adds a footer that lists them. A block is
//! the location of one message, which consists of metadata and a body. The Arrow decoder trusts
//! every length that a file states, so each length is checked here first. The budget limits the
//! cells and the bytes of text that a file may expand to, in proportion to its size.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::{FileDecoder, read_footer_length};
use arrow_ipc::{Block, Message, MetadataVersion, convert, root_as_footer, root_as_message};
use arrow_schema::SchemaRef;
use tractable_core::error::Result;

use super::arrow_batch::{self, BatchConverter};
use super::cell::RowStream;
use super::columnar::{ArrowMetadata, ColumnarSource};
use super::expansion_limits::ExpansionBudget;
use super::heading::Heading;
use crate::panic_guard::{DecodeResult, decode_guarded, run_guarded};

/// The size of the end of a Feather file, which holds the footer's length and the closing magic
/// number.
const TRAILER_BYTES: u64 = 10;
/// The continuation marker, which precedes each message of a stream.
const CONTINUATION: [u8; 4] = [0xff; 4];
/// The size of a message's prefix: the continuation marker and a four-byte length.
const PREFIX_BYTES: u64 = 8;
const TRUNCATED_MESSAGE: &str =
    "it is truncated or corrupt (part of its contents would lie past its end)";
/// The advice that ends the message about a file that cannot be decoded.
const REMEDY: &str = "Write or download the Arrow or Feather file again";

/// A reader of the blocks of a file, which checks them against the file's length and the expansion
/// budget.
struct BlockReader {
    source: String,
    file: File,
    budget: ExpansionBudget,
}

/// The location of a message that holds values: a dictionary or a record batch.
#[derive(Clone, Copy)]
enum DataMessage {
    Dictionary(Block),
    Batch(Block),
}

/// A Feather file or an Arrow stream whose schema has been read and whose messages have been
/// located.
pub struct FeatherFile {
    reader: Rc<BlockReader>,
    schema: SchemaRef,
    version: MetadataVersion,
    /// The messages in the order in which they must be decoded, since a stream may replace a
    /// dictionary between batches.
    messages: Vec<DataMessage>,
}

/// Parses a message from `metadata`, the bytes of a block that precede its body.
fn parse_message(metadata: &[u8]) -> DecodeResult<Message<'_>> {
    // Since Arrow 0.15, the continuation marker precedes the length of the message.
    let prefix_bytes = if metadata.starts_with(&CONTINUATION) {
        8
    } else {
        4
    };
    Ok(
        root_as_message(metadata.get(prefix_bytes..).ok_or(TRUNCATED_MESSAGE)?)
            .map_err(|cause| cause.to_string())?,
    )
}

/// Returns the total uncompressed size that the buffers of a block declare. `bytes` is the whole
/// block.
fn declared_uncompressed_bytes(block: &Block, bytes: &[u8]) -> DecodeResult<u64> {
    let (metadata, body) = bytes
        .split_at_checked(block.metaDataLength().try_into()?)
        .ok_or(TRUNCATED_MESSAGE)?;
    let message = parse_message(metadata)?;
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
        // A compressed buffer starts with its uncompressed length in eight bytes, or with −1 if it
        // was left uncompressed.
        let rest = body.get(usize::try_from(buffer.offset())?..);
        let length = i64::from_le_bytes(
            *rest
                .and_then(<[u8]>::first_chunk)
                .ok_or(TRUNCATED_MESSAGE)?,
        );
        total = total.saturating_add(length.max(0) as u64);
    }
    Ok(total)
}

impl BlockReader {
    fn new(source: &str, file: File, budget: ExpansionBudget) -> Rc<Self> {
        Rc::new(Self {
            source: source.into(),
            file,
            budget,
        })
    }

    /// Runs a step of decoding this file under `decode_guarded`.
    fn decode<T>(&self, decode: impl FnOnce() -> DecodeResult<T>) -> Result<T> {
        decode_guarded(&self.source, REMEDY, decode)
    }

    /// Reads `length` bytes from offset `start`, after checking that they lie within the file.
    fn read_bytes(&self, start: u64, length: u64) -> DecodeResult<Vec<u8>> {
        if start.saturating_add(length) > self.file.metadata()?.len() {
            return Err(TRUNCATED_MESSAGE.into());
        }
        let mut bytes = vec![0; length.try_into()?];
        (&self.file).seek(SeekFrom::Start(start))?;
        (&self.file).read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads the prefix and the metadata of the message at `offset` in a stream. Returns `None` at
    /// the end of the stream, whose end marker is optional.
    fn read_stream_metadata(&self, offset: u64) -> DecodeResult<Option<Vec<u8>>> {
        if offset == self.file.metadata()?.len() {
            return Ok(None);
        }
        let prefix = self.read_bytes(offset, PREFIX_BYTES)?;
        let length = prefix.strip_prefix(&CONTINUATION).ok_or("it is corrupt")?;
        match u32::from_le_bytes(length.try_into()?) {
            0 => Ok(None),
            length => self
                .read_bytes(offset, PREFIX_BYTES + u64::from(length))
                .map(Some),
        }
    }

    /// Returns the number of rows that a record batch declares in its metadata.
    fn declared_rows(&self, block: &Block) -> DecodeResult<u64> {
        let metadata = self.read_bytes(
            block.offset().try_into()?,
            block.metaDataLength().try_into()?,
        )?;
        let batch = parse_message(&metadata)?.header_as_record_batch();
        Ok(batch.ok_or("a batch is empty")?.length().try_into()?)
    }

    /// Reads a block and returns its bytes and its uncompressed size, or an error if that size
    /// exceeds the budget.
    fn read_block(&self, block: &Block) -> Result<(Buffer, u64)> {
        let bytes = self.decode(|| {
            let length =
                u64::try_from(block.metaDataLength())? + u64::try_from(block.bodyLength())?;
            self.read_bytes(block.offset().try_into()?, length)
        })?;
        let uncompressed_bytes = self.decode(|| declared_uncompressed_bytes(block, &bytes))?;
        self.budget.check_block(uncompressed_bytes)?;
        Ok((Buffer::from_vec(bytes), uncompressed_bytes))
    }
}

impl FeatherFile {
    /// Opens a Feather file by reading its footer, which holds the schema and the location of each
    /// message.
    pub fn open(source: &str, file: File, budget: ExpansionBudget) -> Result<Self> {
        let reader = BlockReader::new(source, file, budget);
        reader.decode(|| {
            let end = reader
                .file
                .metadata()?
                .len()
                .checked_sub(TRAILER_BYTES)
                .ok_or(TRUNCATED_MESSAGE)?;
            let length =
                read_footer_length(reader.read_bytes(end, TRAILER_BYTES)?[..].try_into()?)? as u64;
            let bytes =
                reader.read_bytes(end.checked_sub(length).ok_or(TRUNCATED_MESSAGE)?, length)?;
            let footer = root_as_footer(&bytes).map_err(|cause| cause.to_string())?;
            let dictionaries = footer.dictionaries().into_iter().flatten().copied();
            let batches = footer.recordBatches().into_iter().flatten().copied();
            Ok(Self {
                reader: reader.clone(),
                schema: Arc::new(convert::try_fb_to_schema(
                    footer.schema().ok_or("it has no schema")?,
                )?),
                version: footer.version(),
                messages: dictionaries
                    .map(DataMessage::Dictionary)
                    .chain(batches.map(DataMessage::Batch))
                    .collect(),
            })
        })
    }

    /// Opens an Arrow stream by walking through its messages, of which the first is the schema.
    pub fn open_stream(source: &str, file: File, budget: ExpansionBudget) -> Result<Self> {
        let reader = BlockReader::new(source, file, budget);
        reader.decode(|| {
            let first_metadata = reader.read_stream_metadata(0)?.ok_or("it has no schema")?;
            let first = parse_message(&first_metadata)?;
            let schema = first.header_as_schema().ok_or("it has no schema")?;
            let mut messages = Vec::new();
            let mut offset = first_metadata.len() as u64;
            while let Some(metadata) = reader.read_stream_metadata(offset)? {
                let message = parse_message(&metadata)?;
                let block = Block::new(
                    offset.try_into()?,
                    metadata.len().try_into()?,
                    message.bodyLength(),
                );
                messages.push(match message.header_as_dictionary_batch() {
                    Some(_) => DataMessage::Dictionary(block),
                    None => DataMessage::Batch(block),
                });
                offset += metadata.len() as u64 + u64::try_from(message.bodyLength())?;
            }
            Ok(Self {
                reader: reader.clone(),
                schema: Arc::new(convert::try_fb_to_schema(schema)?),
                version: first.version(),
                messages,
            })
        })
    }
}

/// The state of one decoding pass over the messages of a file.
struct MessageDecoder {
    reader: Rc<BlockReader>,
    decoder: FileDecoder,
    /// The budget for the dictionaries, which stay in memory for the whole pass.
    budget: ExpansionBudget,
}

impl MessageDecoder {
    /// Decodes one message. Returns `None` for a dictionary, which the decoder keeps for the
    /// batches that follow.
    fn decode(&mut self, message: DataMessage) -> Result<Option<RecordBatch>> {
        match message {
            DataMessage::Dictionary(block) => {
                let (bytes, uncompressed_bytes) = self.reader.read_block(&block)?;
                self.budget.spend(0, uncompressed_bytes)?;
                self.reader
                    .decode(|| Ok(self.decoder.read_dictionary(&block, &bytes)?))?;
                Ok(None)
            }
            DataMessage::Batch(block) => {
                let (bytes, _) = self.reader.read_block(&block)?;
                self.reader.decode(|| {
                    let batch = self.decoder.read_record_batch(&block, &bytes)?;
                    Ok(Some(batch.ok_or("a batch is empty")?))
                })
            }
        }
    }
}

impl ColumnarSource for FeatherFile {
    fn headings(&self) -> Vec<Heading> {
        arrow_batch::headings(&self.schema)
    }

    fn arrow_metadata(&self) -> Option<ArrowMetadata<'_>> {
        let mut row_count: u64 = 0;
        for message in &self.messages {
            if let DataMessage::Batch(block) = message {
                // A batch whose rows cannot be counted is reported as an error later, when it is
                // decoded.
                row_count = row_count
                    .checked_add(run_guarded(|| self.reader.declared_rows(block)).ok()?)?;
            }
        }
        Some(ArrowMetadata {
            schema: &self.schema,
            row_count,
        })
    }

    fn rows(&self, used_columns: &[usize]) -> Result<RowStream> {
        let budget = &self.reader.budget;
        let mut decoder = MessageDecoder {
            reader: self.reader.clone(),
            decoder: FileDecoder::new(self.schema.clone(), self.version)
                .with_projection(used_columns.to_vec()),
            budget: budget.clone(),
        };
        let converter = BatchConverter::new(
            &self.reader.source,
            &self.schema,
            used_columns,
            budget.clone(),
        );
        let messages = self.messages.clone().into_iter();
        Ok(converter
            .into_rows(messages.filter_map(move |message| decoder.decode(message).transpose())))
    }
}
