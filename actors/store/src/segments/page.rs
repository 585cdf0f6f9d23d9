//! Rows in key order, as they are compressed together. Each is the lengths of its key (two bytes) and value (four), and
//! then both.

use std::io;

const HEAD_BYTES: usize = 6;

#[derive(Default)]
pub(crate) struct Page {
    bytes: Vec<u8>,
    starts: Vec<u32>,
}

fn lengths(head: [u8; HEAD_BYTES]) -> (usize, usize) {
    let [first, second, value @ ..] = head;
    (u16::from_be_bytes([first, second]).into(), u32::from_be_bytes(value) as usize)
}

impl Page {
    /// `None` if `packed` is not from [`Self::pack`].
    pub fn unpack(packed: &[u8]) -> Option<Self> {
        let bytes = lz4_flex::decompress_size_prepended(packed).ok()?;
        let (mut starts, mut start) = (Vec::new(), 0);
        while start < bytes.len() {
            starts.push(start as u32);
            let (key, value) = lengths(*bytes[start..].first_chunk()?);
            start += HEAD_BYTES + key + value;
        }
        starts.shrink_to_fit();
        (start == bytes.len()).then_some(Self { bytes, starts })
    }

    pub fn pack(&self) -> Vec<u8> {
        lz4_flex::compress_prepend_size(&self.bytes)
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let too_large = |_| io::Error::other("a row is too large for a segment");
        u32::try_from(self.bytes.len() + HEAD_BYTES + key.len() + value.len()).map_err(too_large)?;
        let key_length = u16::try_from(key.len()).map_err(too_large)?;
        self.starts.push(self.bytes.len() as u32);
        for part in [&key_length.to_be_bytes()[..], &(value.len() as u32).to_be_bytes(), key, value] {
            self.bytes.extend_from_slice(part);
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.starts.clear();
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    fn row_at(&self, start: u32) -> (&[u8], &[u8]) {
        let row = &self.bytes[start as usize..];
        let (key, value) = lengths(row.first_chunk().copied().unwrap_or_default());
        row[HEAD_BYTES..HEAD_BYTES + key + value].split_at(key)
    }

    pub fn row(&self, index: usize) -> Option<(&[u8], &[u8])> {
        Some(self.row_at(*self.starts.get(index)?))
    }

    pub fn rows(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.starts.iter().map(|start| self.row_at(*start))
    }

    pub fn last_key(&self) -> Option<&[u8]> {
        Some(self.rows().next_back()?.0)
    }

    /// How many rows have a lower key.
    pub fn rank(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|start| self.row_at(*start).0 < key)
    }
}
