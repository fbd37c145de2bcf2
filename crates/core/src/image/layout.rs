//! Writing and reading images. A number takes a word; an array is its length in bytes, then its bytes, padded to a word.
//!
//! Only this library writes images, from values that it has checked, so reading checks nothing again.

use super::Array;
use bytemuck::Pod;

const WORD: usize = size_of::<u64>();

pub trait Image: Sized {
    fn write_image(&self, out: &mut ImageWriter);
    fn read_image(input: &mut ImageReader) -> Self;

    fn to_image(&self) -> Vec<u64> {
        let mut out = ImageWriter(Vec::new());
        self.write_image(&mut out);
        out.0
    }

    fn from_image(words: Array<u64>) -> Self {
        Self::read_image(&mut ImageReader { words, at: 0 })
    }
}

pub struct ImageWriter(Vec<u64>);

impl ImageWriter {
    pub fn number(&mut self, number: u64) {
        self.0.push(number);
    }

    pub fn float(&mut self, float: f64) {
        self.number(float.to_bits());
    }

    pub fn flag(&mut self, flag: bool) {
        self.number(flag.into());
    }

    pub fn array<T: Pod>(&mut self, values: &[T]) {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        self.number(bytes.len() as u64);
        let start = self.0.len();
        self.0.resize(start + bytes.len().div_ceil(WORD), 0);
        bytemuck::cast_slice_mut(&mut self.0[start..])[..bytes.len()].copy_from_slice(bytes);
    }
}

pub struct ImageReader {
    words: Array<u64>,
    at: usize,
}

impl ImageReader {
    pub fn number(&mut self) -> u64 {
        self.at += 1;
        self.words[self.at - 1]
    }

    pub fn float(&mut self) -> f64 {
        f64::from_bits(self.number())
    }

    pub fn flag(&mut self) -> bool {
        self.number() != 0
    }

    pub fn array<T: Pod>(&mut self) -> Array<T> {
        let bytes = self.number() as usize;
        let start = self.at * WORD;
        self.at += bytes.div_ceil(WORD);
        self.words.view(start..start + bytes)
    }
}

impl<T: Pod> Image for Array<T> {
    fn write_image(&self, out: &mut ImageWriter) {
        out.array(self);
    }

    fn read_image(input: &mut ImageReader) -> Array<T> {
        input.array()
    }
}
