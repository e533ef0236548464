//! Reads a text file the same however it was saved.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const LARGEST_FILE: u64 = 16 << 20;

/// Text without a byte-order mark, and with `\n` between lines.
#[derive(Clone, Debug)]
pub struct TextFile {
    pub text: String,
}

impl TextFile {
    /// Stands for bytes in a legacy code page. They are harmless in a comment. Anywhere else the
    /// reader has to refuse them, since the file does not say which code page it is.
    pub const UNDECODABLE: char = char::REPLACEMENT_CHARACTER;

    pub fn read(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(io::Error::other("it is larger than 16 MiB"));
        }
        Ok(Self::decode(&bytes))
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let text = match bytes {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
            _ => String::from_utf8_lossy(bytes).into_owned(),
        };
        // DOS editors end a file with Ctrl-Z, and joining files leaves a mark at each seam.
        let text = text.trim_end_matches('\x1a').replace("\r\r\n", "\n").replace("\r\n", "\n");
        let lines = text.split(['\r', '\n']).map(|line| line.trim_start_matches('\u{feff}'));
        Self { text: lines.collect::<Vec<_>>().join("\n") }
    }

    pub fn line_at(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        let saved = [
            "\u{feff}a = 'é'\nb = 2\n".into(),
            "a = 'é'\r\nb = 2\r\n\x1a".into(),
            "a = 'é'\rb = 2\r".into(),
            wide("\u{feff}a = 'é'\r\nb = 2\r\n", u16::to_le_bytes),
            wide("\u{feff}a = 'é'\nb = 2\n", u16::to_be_bytes),
            wide("a = 'é'\nb = 2\n", u16::to_le_bytes),
            wide("a = 'é'\nb = 2\n", u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(TextFile::decode(&bytes).text, "a = 'é'\nb = 2\n", "{bytes:?}");
        }
    }
}
