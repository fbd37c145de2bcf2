//! The stored form of a synopsis's parts.
//!
//! A part is its format version (4 bytes), a CRC-32 of all that follows (4), the number of its build (8) and a body.
//! Decoding checks every length and index, so that no bytes can make a reader panic or allocate without bound.

mod arrays;
mod bodies;
#[cfg(test)]
mod tests;

use arrays::{Reader, Writer};
use std::fmt;

/// Raise this with any change to a body, or to the way that key values are made.
pub const VERSION: u32 = 2;

/// Version 1 has the same bodies, but no model and no even sample.
const OLDEST_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Truncated,
    Checksum,
    Version(u32),
    Inconsistent,
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Damage::Truncated => write!(out, "The stored bytes end too early."),
            Damage::Checksum => write!(out, "The stored bytes do not match their checksum."),
            Damage::Version(found) => {
                write!(out, "It has format version {found}, and this release reads {OLDEST_VERSION} to {VERSION}.")
            }
            Damage::Inconsistent => write!(out, "The stored parts contradict each other."),
        }
    }
}

/// Something that is stored as one part.
pub trait Part: Sized {
    fn write(&self, out: &mut Writer);
    fn read(input: &mut Reader) -> Result<Self, Damage>;
}

pub fn encode(part: &impl Part, build: u64) -> Vec<u8> {
    let mut out = Writer([VERSION.to_le_bytes(), [0; 4]].concat());
    out.number(build);
    part.write(&mut out);
    let checksum = crc32fast::hash(&out.0[8..]);
    out.0[4..8].copy_from_slice(&checksum.to_le_bytes());
    out.0
}

/// The part and the number of its build.
pub fn decode<T: Part>(bytes: &[u8]) -> Result<(T, u64), Damage> {
    let mut input = Reader(bytes);
    let (version, checksum) = (u32::from_le_bytes(input.fixed()?), u32::from_le_bytes(input.fixed()?));
    if !(OLDEST_VERSION..=VERSION).contains(&version) {
        return Err(Damage::Version(version));
    }
    if checksum != crc32fast::hash(input.0) {
        return Err(Damage::Checksum);
    }
    let build = input.number()?;
    let part = T::read(&mut input)?;
    require(input.0.is_empty())?;
    Ok((part, build))
}

fn require(holds: bool) -> Result<(), Damage> {
    if holds { Ok(()) } else { Err(Damage::Inconsistent) }
}
