//! Numbers and arrays as little-endian bytes, laid out so that reading them is little more than a copy.

use super::{Damage, require};
use crate::synopsis::Codes;

/// LZ4 cannot expand its input further than this, so a greater claimed size is false.
const MAX_EXPANSION: usize = 255;

pub struct Writer(pub(super) Vec<u8>);

impl Writer {
    pub(super) fn number(&mut self, number: u64) {
        self.0.extend(number.to_le_bytes());
    }

    pub(super) fn float(&mut self, float: f64) {
        self.number(float.to_bits());
    }

    pub(super) fn flag(&mut self, flag: bool) {
        self.0.push(flag.into());
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.0.extend(bytes);
    }

    /// A width of 1, 2, 4 or 8 bytes, and the numbers in that width.
    fn narrow(&mut self, numbers: impl ExactSizeIterator<Item = u64> + Clone) {
        let width = width(numbers.clone().max().unwrap_or(0));
        self.0.push(width as u8);
        self.number((numbers.len() * width) as u64);
        self.0.reserve(numbers.len() * width + 8);
        for number in numbers {
            self.number(number);
            self.0.truncate(self.0.len() + width - 8);
        }
    }

    /// Any numbers: as steps from one to the next if that is narrower, else as offsets from the least.
    pub(super) fn numbers(&mut self, numbers: &[u64]) {
        let least = numbers.iter().copied().min().unwrap_or(0);
        let offsets = numbers.iter().map(|number| number - least);
        let steps = (0..numbers.len()).map(|at| numbers[at].wrapping_sub(numbers[at.saturating_sub(1)]));
        let stepped = steps.clone().max().map(width) < offsets.clone().max().map(width);
        self.flag(stepped);
        self.number(if stepped { numbers[0] } else { least });
        if stepped { self.narrow(steps) } else { self.narrow(offsets) }
    }

    pub(super) fn codes(&mut self, codes: &Codes) {
        self.narrow((0..codes.len()).map(|row| codes.get(row) as u64));
    }

    pub(super) fn floats(&mut self, floats: &[f32]) {
        self.bytes(&floats.iter().flat_map(|float| float.to_le_bytes()).collect::<Vec<_>>());
    }

    pub(super) fn compressed(&mut self, words: &[u64]) {
        self.number(words.len() as u64);
        self.bytes(&lz4_flex::compress(bytemuck::cast_slice(words)));
    }
}

fn width(greatest: u64) -> usize {
    (greatest.max(1).ilog2() as usize / 8 + 1).next_power_of_two()
}

fn each<const N: usize, T>(bytes: &[u8], mut convert: impl FnMut([u8; N]) -> T) -> Vec<T> {
    bytes.as_chunks().0.iter().map(|&chunk| convert(chunk)).collect()
}

pub struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Damage> {
        let (first, rest) = self.0.split_first_chunk().ok_or(Damage::Truncated)?;
        self.0 = rest;
        Ok(*first)
    }

    pub(super) fn number(&mut self) -> Result<u64, Damage> {
        self.fixed().map(u64::from_le_bytes)
    }

    /// A count or a fraction: finite and not negative.
    pub(super) fn float(&mut self) -> Result<f64, Damage> {
        let float = f64::from_bits(self.number()?);
        require(float.is_finite() && float >= 0.0).map(|()| float)
    }

    pub(super) fn flag(&mut self) -> Result<bool, Damage> {
        Ok(self.fixed::<1>()? != [0])
    }

    pub(super) fn bytes(&mut self) -> Result<&'a [u8], Damage> {
        let length = usize::try_from(self.number()?).map_err(|_| Damage::Truncated)?;
        self.0.split_off(..length).ok_or(Damage::Truncated)
    }

    pub(super) fn numbers<T>(&mut self, convert: impl Fn(u64) -> T) -> Result<Vec<T>, Damage> {
        let stepped = self.flag()?;
        let mut base = self.number()?;
        let [width] = self.fixed()?;
        let bytes = self.bytes()?;
        let mut next = |stored: u64| {
            let number = base.wrapping_add(stored);
            base = if stepped { number } else { base };
            convert(number)
        };
        match width {
            1 => Ok(each(bytes, |chunk| next(u8::from_le_bytes(chunk).into()))),
            2 => Ok(each(bytes, |chunk| next(u16::from_le_bytes(chunk).into()))),
            4 => Ok(each(bytes, |chunk| next(u32::from_le_bytes(chunk).into()))),
            8 => Ok(each(bytes, |chunk| next(u64::from_le_bytes(chunk)))),
            _ => Err(Damage::Inconsistent),
        }
    }

    pub(super) fn codes(&mut self) -> Result<Codes, Damage> {
        match (self.fixed()?, self.bytes()?) {
            ([1], bytes) => Ok(Codes::U8(bytes.to_vec().into())),
            ([2], bytes) => Ok(Codes::U16(each(bytes, u16::from_le_bytes).into())),
            ([4], bytes) => Ok(Codes::U32(each(bytes, u32::from_le_bytes).into())),
            _ => Err(Damage::Inconsistent),
        }
    }

    /// Finite numbers of at least `least`.
    pub(super) fn floats(&mut self, least: f32) -> Result<Vec<f32>, Damage> {
        let floats = each(self.bytes()?, f32::from_le_bytes);
        // Without an early exit the check is vectorized.
        require(floats.iter().fold(true, |valid, &float| valid & (float >= least) & (float <= f32::MAX)))?;
        Ok(floats)
    }

    pub(super) fn compressed(&mut self) -> Result<Vec<u64>, Damage> {
        let (count, bytes) = (self.number()?, self.bytes()?);
        require(count <= (bytes.len() * MAX_EXPANSION / 8) as u64)?;
        let mut words = vec![0; count as usize];
        let filled = lz4_flex::decompress_into(bytes, bytemuck::cast_slice_mut(&mut words));
        require(filled.is_ok_and(|filled| filled == words.len() * 8))?;
        Ok(words)
    }
}
