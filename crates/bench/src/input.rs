//! Reading the user's files: compression, byte-order marks and the separator of a table's columns.

use anyhow::{Context, Result, anyhow};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The file's contents, unzipped, and as UTF-8 if a byte-order mark says what they are.
pub fn open(path: &Path) -> Result<impl BufRead + use<>> {
    let cannot = || format!("cannot read {}", path.display());
    let mut file = BufReader::new(File::open(path).with_context(cannot)?);
    let zipped = file.fill_buf().with_context(cannot)?.starts_with(&GZIP_MAGIC);
    let bytes: Box<dyn Read> = if zipped { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
    Ok(BufReader::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)))
}

/// A whole text file, with `\n` between lines.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    open(path)?.read_to_end(&mut bytes).with_context(|| format!("cannot read {}", path.display()))?;
    // NUL is valid UTF-8, but in a text file it means UTF-16 without a byte-order mark.
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).split('\0').next().unwrap_or_default();
    if valid.len() < bytes.len() {
        let line = valid.matches('\n').count() + 1;
        return Err(anyhow!("{}, line {line}: this is not UTF-8; save the file as UTF-8", path.display()));
    }
    Ok(valid.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A folder's files whose names end in one of `suffixes`, in order, each with the rest of its name.
pub fn files(folder: &Path, suffixes: &[&str]) -> Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("cannot read the folder {}", folder.display()))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let suffix = suffixes.iter().find(|suffix| name.to_ascii_lowercase().ends_with(*suffix));
        // Editors and archivers leave hidden companions, such as `._name.sql`.
        if let (Some(suffix), false) = (suffix, name.starts_with('.')) {
            found.push((name[..name.len() - suffix.len()].to_string(), entry.path()));
        }
    }
    found.sort();
    Ok(found)
}

/// The separator that splits a header line into most fields, and those fields, trimmed.
pub fn header(line: &str) -> (u8, Vec<String>) {
    let split = |separator: u8| {
        let mut reader = csv::ReaderBuilder::new().delimiter(separator).from_reader(line.as_bytes());
        let names = reader.headers().into_iter().flatten().map(|name| name.trim().trim_matches('"').to_string());
        (separator, names.collect::<Vec<_>>())
    };
    // The last of equals wins, so a single column is read with commas.
    b"|;\t,".map(split).into_iter().max_by_key(|(_, names)| names.len()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_bytes(name: &str, bytes: &[u8]) -> Result<String> {
        let path = std::env::temp_dir().join(format!("cardinal-bench-{}-{name}", std::process::id()));
        std::fs::write(&path, bytes).unwrap();
        let text = read(&path);
        std::fs::remove_file(path).unwrap();
        text
    }

    #[test]
    fn byte_order_marks_and_line_ends_are_undone() {
        assert_eq!(read_bytes("bom", b"\xef\xbb\xbfa\r\n\xc3\xa9\r").unwrap(), "a\n\u{e9}\n");
        assert_eq!(read_bytes("utf16", b"\xff\xfea\0\n\0\xe9\0").unwrap(), "a\n\u{e9}");
    }

    #[test]
    fn an_unmarked_encoding_is_refused_with_its_line() {
        assert!(read_bytes("latin1", b"a\n\xe9").unwrap_err().to_string().contains("line 2: this is not UTF-8"));
        assert!(read_bytes("bare-utf16", b"a\0b\0").is_err());
    }

    #[test]
    fn the_header_shows_the_separator() {
        assert_eq!(header("a; \"b\";\"c,d\""), (b';', vec!["a".into(), "b".into(), "c,d".into()]));
        assert_eq!(header("a"), (b',', vec!["a".into()]));
    }
}
