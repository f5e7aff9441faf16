//! Feather files, which are Arrow's own. The decoder believes every length that a file states, so each
//! is checked here first.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::rc::Rc;
use std::sync::Arc;

use arrow_buffer::Buffer;
use arrow_ipc::reader::{FileDecoder, read_footer_length};
use arrow_ipc::{Block, MetadataVersion, convert, root_as_footer, root_as_message};
use arrow_schema::SchemaRef;

use super::allowance::Allowance;
use super::batch::{self, Converter};
use super::cell::Rows;
use super::columnar::Columnar;
use super::heading::Heading;
use crate::error::{Error, Result};
use crate::io::decoder::guarded;

/// The footer's length and the closing mark.
const TRAILER_BYTES: u64 = 10;
const PAST_THE_END: &str = "a part of it lies past its end";

type Decoding<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The bytes of a file, by the block.
struct Blocks {
    source: String,
    file: File,
    allowance: Allowance,
}

/// A Feather file whose footer has been read.
pub struct FeatherFile {
    blocks: Rc<Blocks>,
    schema: SchemaRef,
    version: MetadataVersion,
    dictionaries: Vec<Block>,
    batches: Vec<Block>,
}

/// The bytes that a block's buffers say they unpack to.
fn stated_bytes(block: &Block, bytes: &[u8]) -> Decoding<u64> {
    let (head, body) = bytes
        .split_at_checked(block.metaDataLength().try_into()?)
        .ok_or(PAST_THE_END)?;
    // Since Arrow 0.15 a mark stands before the length of the message.
    let skipped = if head.starts_with(&[0xff; 4]) { 8 } else { 4 };
    let message = root_as_message(head.get(skipped..).ok_or(PAST_THE_END)?)
        .map_err(|cause| cause.to_string())?;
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
    fn decode<T>(&self, decode: impl FnOnce() -> Decoding<T>) -> Result<T> {
        guarded(decode).map_err(|cause| {
            Error::reading(
                self.source.as_ref(),
                format!("{cause}. Write or download the Feather file again"),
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
    /// Reads the footer.
    pub fn open(source: &str, file: File, allowance: Allowance) -> Result<Self> {
        let blocks = Rc::new(Blocks {
            source: source.into(),
            file,
            allowance,
        });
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
            Ok(Self {
                blocks: blocks.clone(),
                schema: Arc::new(convert::try_fb_to_schema(
                    footer.schema().ok_or("it has no schema")?,
                )?),
                version: footer.version(),
                dictionaries: footer
                    .dictionaries()
                    .into_iter()
                    .flatten()
                    .copied()
                    .collect(),
                batches: footer
                    .recordBatches()
                    .into_iter()
                    .flatten()
                    .copied()
                    .collect(),
            })
        })
    }
}

impl Columnar for FeatherFile {
    fn headings(&self) -> Vec<Heading> {
        batch::headings(&self.schema)
    }

    fn rows(&self, used: &[usize]) -> Result<Rows> {
        let blocks = self.blocks.clone();
        let mut allowance = blocks.allowance.clone();
        let mut decoder =
            FileDecoder::new(self.schema.clone(), self.version).with_projection(used.to_vec());
        for block in &self.dictionaries {
            let (bytes, unpacked) = blocks.read(block)?;
            allowance.spend(0, unpacked)?;
            blocks.decode(|| Ok(decoder.read_dictionary(block, &bytes)?))?;
        }
        let converter = Converter::new(&blocks.source, &self.schema, used, allowance);
        Ok(
            converter.rows(self.batches.clone().into_iter().map(move |block| {
                let (bytes, _) = blocks.read(&block)?;
                blocks.decode(|| {
                    Ok(decoder
                        .read_record_batch(&block, &bytes)?
                        .ok_or("a batch is empty")?)
                })
            })),
        )
    }
}
