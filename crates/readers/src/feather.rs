//! Feather files and Arrow streams, which hold the same messages with and without a footer that lists
//! them. The decoder believes every length that a file states, so each is checked here first.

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

/// The footer's length and the closing mark.
const TRAILER_BYTES: u64 = 10;
/// In a stream, this mark and a length of four bytes stand before each message.
const CONTINUATION: [u8; 4] = [0xff; 4];
const PREFIX_BYTES: u64 = 8;
const PAST_THE_END: &str = "a part of it lies past its end";

type Decoding<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The bytes of a file, by the block.
struct Blocks {
    source: String,
    file: File,
    allowance: Allowance,
}

/// A message that holds values.
#[derive(Clone, Copy)]
enum Part {
    Dictionary(Block),
    Batch(Block),
}

/// A Feather file or an Arrow stream whose messages have been listed.
pub struct FeatherFile {
    blocks: Rc<Blocks>,
    schema: SchemaRef,
    version: MetadataVersion,
    /// In the order of decoding, since a stream may replace a dictionary between batches.
    parts: Vec<Part>,
}

/// The message at the `head` of a block.
fn message_in(head: &[u8]) -> Decoding<Message<'_>> {
    // Since Arrow 0.15 a mark stands before the length of the message.
    let skipped = if head.starts_with(&CONTINUATION) {
        8
    } else {
        4
    };
    Ok(root_as_message(head.get(skipped..).ok_or(PAST_THE_END)?)
        .map_err(|cause| cause.to_string())?)
}

/// The bytes that a block's buffers say they unpack to.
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

    fn decode<T>(&self, decode: impl FnOnce() -> Decoding<T>) -> Result<T> {
        guarded(decode).map_err(|cause| {
            error::reading(
                self.source.as_ref(),
                format!("{cause}. Write or download the Arrow or Feather file again"),
            )
        })
    }

    fn bytes(&self, start: u64, length: u64) -> Decoding<Vec<u8>> {
        if start.saturating_add(length) > self.file.metadata()?.len() {
            return Err(PAST_THE_END.into());
        }
        let mut bytes = vec![0; length.try_into()?];
        (&self.file).seek(SeekFrom::Start(start))?;
        (&self.file).read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// The head of the message at `offset` in a stream. `None` at the end, whose mark is optional.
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

    /// The rows that the message of a batch states.
    fn stated_rows(&self, block: &Block) -> Decoding<u64> {
        let head = self.bytes(
            block.offset().try_into()?,
            block.metaDataLength().try_into()?,
        )?;
        let batch = message_in(&head)?.header_as_record_batch();
        Ok(batch.ok_or("a batch is empty")?.length().try_into()?)
    }

    /// A block that is safe to unpack, and what it unpacks to.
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
    /// Reads the footer of a Feather file.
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

    /// Lists the messages of an Arrow stream, of which the first is its schema.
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

/// One pass over the parts of a file.
struct PartDecoder {
    blocks: Rc<Blocks>,
    decoder: FileDecoder,
    /// What the dictionaries may take, which stay in memory.
    allowance: Allowance,
}

impl PartDecoder {
    /// `None` for a dictionary, which is kept for the batches after it.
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
                // A batch that cannot be counted is refused when it is decoded.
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
