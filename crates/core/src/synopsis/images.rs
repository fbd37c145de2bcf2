//! The images of a synopsis's parts.

use super::{Codes, Column, Dictionary, HeavyValues, Key, Weights};
use crate::histogram::{Bucket, Histogram};
use crate::image::{Image, ImageReader, ImageWriter};
use crate::with_codes;

impl Image for Codes {
    fn write_image(&self, out: &mut ImageWriter) {
        out.number(match self {
            Codes::U8(_) => 1,
            Codes::U16(_) => 2,
            Codes::U32(_) => 4,
        });
        with_codes!(self, codes => out.array(codes));
    }

    fn read_image(input: &mut ImageReader) -> Codes {
        match input.number() {
            1 => Codes::U8(input.array()),
            2 => Codes::U16(input.array()),
            _ => Codes::U32(input.array()),
        }
    }
}

impl Image for Weights {
    fn write_image(&self, out: &mut ImageWriter) {
        out.array(&self.weights);
    }

    fn read_image(input: &mut ImageReader) -> Weights {
        Weights { weights: input.array() }
    }
}

impl Image for Column {
    fn write_image(&self, out: &mut ImageWriter) {
        out.flag(self.sorted);
        out.flag(self.has_unknown);
        out.flag(matches!(self.dictionary, Dictionary::Words(_)));
        self.codes.write_image(out);
        match &self.dictionary {
            Dictionary::Words(words) => out.array(words),
            Dictionary::Blobs { starts, words } => {
                out.array(starts);
                out.array(words);
            }
        }
    }

    fn read_image(input: &mut ImageReader) -> Column {
        let (sorted, has_unknown, by_value) = (input.flag(), input.flag(), input.flag());
        let codes = Codes::read_image(input);
        let dictionary = if by_value {
            Dictionary::Words(input.array())
        } else {
            Dictionary::Blobs { starts: input.array(), words: input.array() }
        };
        Column { codes, dictionary, sorted, has_unknown }
    }
}

impl Image for Key {
    fn write_image(&self, out: &mut ImageWriter) {
        for total in [self.tail_rows, self.tail_values, self.domain_tail_values, self.max_degree, self.scatter] {
            out.float(total);
        }
        out.array(&self.heavy.slots);
        out.array(&self.heavy.rows);
        self.slots.write_image(out);
        out.array(&self.values);
    }

    fn read_image(input: &mut ImageReader) -> Key {
        Key {
            tail_rows: input.float(),
            tail_values: input.float(),
            domain_tail_values: input.float(),
            max_degree: input.float(),
            scatter: input.float(),
            heavy: HeavyValues { slots: input.array(), rows: input.array() },
            slots: Codes::read_image(input),
            values: input.array(),
        }
    }
}

/// A histogram is small, so it is copied out of its image.
impl Image for Histogram {
    fn write_image(&self, out: &mut ImageWriter) {
        for buckets in [&self.singles, &self.spans] {
            out.number(buckets.len() as u64);
            for bucket in buckets {
                out.number(*bucket.values.start() as u64);
                out.number(*bucket.values.end() as u64);
                out.float(bucket.rows);
                out.float(bucket.distinct);
            }
        }
    }

    fn read_image(input: &mut ImageReader) -> Histogram {
        let bucket = |input: &mut ImageReader| Bucket {
            values: input.number() as i64..=input.number() as i64,
            rows: input.float(),
            distinct: input.float(),
        };
        let mut buckets = || (0..input.number()).map(|_| bucket(input)).collect();
        Histogram { singles: buckets(), spans: buckets() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::histogram::{Kind, ValueCounter};
    use crate::synopsis::tests::key;
    use crate::synopsis::{ColumnBuilder, Value, mix};

    fn assert_round_trip<T: Image + PartialEq + std::fmt::Debug>(part: T) {
        assert_eq!(T::from_image(part.to_image().into()), part);
    }

    #[test]
    fn each_part_comes_back_from_its_image_at_any_width_and_length() {
        for rows in [0, 1, 7, 301, 70_001] {
            let (mut words, mut blobs) = (ColumnBuilder::new(true, 0), ColumnBuilder::new(false, 100_000));
            let mut counter = ValueCounter::new(0);
            for row in 0..rows {
                words.push(Value::Word(mix(row)));
                blobs.push(Value::Blob(row.to_string().as_bytes()));
                counter.add(900 / (row as i64 + 1) - 20);
            }
            assert_round_trip(words.finish(Some(&|_, a, b| a.cmp(&b))));
            assert_round_trip(blobs.finish(None));
            assert_round_trip(Kind::Compressed.build(&counter.finish(1.0), 8));
            assert_round_trip(Weights { weights: (0..rows).map(|row| row as f32 + 1.5).collect() });
            let values: Vec<_> = (0..rows).map(|row| mix(row % 5000)).collect();
            assert_round_trip(key(&values, values.len() / 2));
        }
    }
}
