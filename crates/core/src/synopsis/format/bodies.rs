//! The body of each kind of part, and what must hold for it to be read.

use super::{Damage, Part, Reader, Writer, require};
use crate::histogram::Bucket;
use crate::histogram::Histogram;
use crate::model::Model;
use crate::synopsis::{
    Codes, Column, Dictionary, EvenSample, Header, HeavyValues, Key, Outline, Profile, Sketch, Weights,
};
use crate::with_codes;

fn write_record(record: &impl serde::Serialize, out: &mut Writer) {
    out.bytes(&postcard::to_stdvec(record).expect("plain records always serialize"));
}

fn read_record<T: serde::de::DeserializeOwned>(input: &mut Reader) -> Result<T, Damage> {
    postcard::from_bytes(input.bytes()?).map_err(|_| Damage::Inconsistent)
}

fn is_count(number: f64) -> bool {
    number.is_finite() && number >= 0.0
}

fn ascends<T: Ord>(numbers: &[T]) -> bool {
    numbers.windows(2).fold(true, |ascends, pair| ascends & (pair[0] < pair[1]))
}

fn greatest(codes: &Codes) -> usize {
    with_codes!(codes, codes => codes.iter().fold(0, |greatest, &code| code.max(greatest)) as usize)
}

fn widened(numbers: impl Iterator<Item = u32>) -> Vec<u64> {
    numbers.map(u64::from).collect()
}

impl Part for Header {
    fn write(&self, out: &mut Writer) {
        write_record(self, out);
    }

    fn read(input: &mut Reader) -> Result<Header, Damage> {
        let header: Header = read_record(input)?;
        require(is_count(header.rows) && header.keys.iter().all(|key| !key.columns.is_empty()))?;
        require(header.distinct.iter().all(|column| is_count(column.1)))?;
        Ok(header)
    }
}

impl Part for Outline {
    fn write(&self, out: &mut Writer) {
        write_record(self, out);
    }

    fn read(input: &mut Reader) -> Result<Outline, Damage> {
        let outline: Outline = read_record(input)?;
        require(is_count(outline.rows))?;
        require(outline.keys.iter().all(|key| is_count(key.distinct) && !key.name.columns.is_empty()))?;
        Ok(outline)
    }
}

impl Part for Model {
    fn write(&self, out: &mut Writer) {
        write_record(self, out);
    }

    fn read(input: &mut Reader) -> Result<Model, Damage> {
        let model: Model = read_record(input)?;
        require(model.is_consistent()).map(|()| model)
    }
}

impl Part for EvenSample {
    fn write(&self, out: &mut Writer) {
        out.numbers(&widened(self.rows.iter().copied()));
    }

    fn read(input: &mut Reader) -> Result<EvenSample, Damage> {
        Ok(EvenSample { rows: input.numbers(|row| row as u32)? })
    }
}

impl Part for Weights {
    fn write(&self, out: &mut Writer) {
        // A table kept whole, or sampled evenly, has one weight throughout.
        let even = self.weights.windows(2).all(|pair| pair[0] == pair[1]);
        out.number(self.weights.len() as u64);
        out.floats(&self.weights[..if even { self.weights.len().min(1) } else { self.weights.len() }]);
    }

    fn read(input: &mut Reader) -> Result<Weights, Damage> {
        let (rows, mut weights) = (input.number()?, input.floats(1.0)?);
        require(rows <= crate::synopsis::MAX_SAMPLE_ROWS as u64)?;
        if let [weight] = weights[..] {
            weights = vec![weight; rows as usize];
        }
        require(weights.len() as u64 == rows)?;
        Ok(Weights { weights: weights.into() })
    }
}

impl Part for Column {
    fn write(&self, out: &mut Writer) {
        out.flag(self.sorted);
        out.codes(&self.codes);
        out.flag(matches!(self.dictionary, Dictionary::Words(_)));
        match &self.dictionary {
            Dictionary::Words(words) => out.numbers(words),
            Dictionary::Blobs { starts, words } => {
                out.numbers(&widened(starts.iter().copied()));
                out.compressed(words);
            }
        }
    }

    fn read(input: &mut Reader) -> Result<Column, Damage> {
        let (sorted, codes) = (input.flag()?, input.codes()?);
        let dictionary = if input.flag()? {
            Dictionary::Words(input.numbers(|word| word)?.into())
        } else {
            let (starts, words) = (input.numbers(|start| start as u32)?, input.compressed()?);
            require(ascends(&starts) && starts.last().is_none_or(|&last| (last as usize) < words.len()))?;
            Dictionary::Blobs { starts: starts.into(), words: words.into() }
        };
        let (greatest, unknown) = (greatest(&codes), dictionary.len() + 1);
        require(greatest <= unknown)?;
        Ok(Column { codes, dictionary, sorted, has_unknown: greatest == unknown })
    }
}

impl Part for Key {
    fn write(&self, out: &mut Writer) {
        out.numbers(&self.values);
        out.codes(&self.slots);
        out.numbers(&widened(self.heavy.slots.iter().copied()));
        out.floats(&self.heavy.rows);
        for total in [self.tail_rows, self.tail_values, self.domain_tail_values, self.max_degree, self.scatter] {
            out.float(total);
        }
    }

    fn read(input: &mut Reader) -> Result<Key, Damage> {
        let (values, slots) = (input.numbers(|value| value)?, input.codes()?);
        let (heavy, rows) = (input.numbers(|slot| slot as u32)?, input.floats(0.0)?);
        require(ascends(&values) && greatest(&slots) <= values.len())?;
        require(ascends(&heavy) && heavy.len() == rows.len())?;
        require(heavy.last().is_none_or(|&last| (last as usize) < values.len()))?;
        let key = Key {
            values: values.into(),
            slots,
            heavy: HeavyValues { slots: heavy.into(), rows: rows.into() },
            tail_rows: input.float()?,
            tail_values: input.float()?,
            domain_tail_values: input.float()?,
            max_degree: input.float()?,
            scatter: input.float()?,
        };
        require(key.domain_tail_values >= key.tail_values && key.scatter <= 1.0)?;
        Ok(key)
    }
}

impl Part for Histogram {
    fn write(&self, out: &mut Writer) {
        for buckets in [&self.singles, &self.spans] {
            let bounds = buckets.iter().flat_map(|it| [*it.values.start() as u64, *it.values.end() as u64]);
            out.numbers(&bounds.collect::<Vec<_>>());
            out.floats(&buckets.iter().flat_map(|it| [it.rows as f32, it.distinct as f32]).collect::<Vec<_>>());
        }
    }

    fn read(input: &mut Reader) -> Result<Histogram, Damage> {
        let mut buckets = || {
            let (bounds, counts) = (input.numbers(|bound| bound as i64)?, input.floats(0.0)?);
            require(bounds.is_sorted() && bounds.len() == counts.len())?;
            let bucket = |(&[low, high], &[rows, distinct]): (&[i64; 2], &[f32; 2])| Bucket {
                values: low..=high,
                rows: rows.into(),
                distinct: distinct.into(),
            };
            Ok(bounds.as_chunks().0.iter().zip(counts.as_chunks().0).map(bucket).collect())
        };
        Ok(Histogram { singles: buckets()?, spans: buckets()? })
    }
}

impl Part for Profile {
    fn write(&self, out: &mut Writer) {
        out.numbers(&self.frequent.iter().map(|entry| entry.0).collect::<Vec<_>>());
        out.numbers(&widened(self.frequent.iter().map(|entry| entry.1)));
        out.numbers(&self.sketch.hashes);
        out.number(self.sketch.limit);
        for total in [self.rows, self.distinct, self.max_degree, self.scatter] {
            out.float(total);
        }
    }

    fn read(input: &mut Reader) -> Result<Profile, Damage> {
        let (values, rows) = (input.numbers(|value| value)?, input.numbers(|rows| rows as u32)?);
        let sketch = Sketch { hashes: input.numbers(|hash| hash)?, limit: input.number()? };
        require(values.len() == rows.len() && ascends(&sketch.hashes))?;
        Ok(Profile {
            frequent: values.into_iter().zip(rows).collect(),
            sketch,
            rows: input.float()?,
            distinct: input.float()?,
            max_degree: input.float()?,
            scatter: input.float()?.min(1.0),
        })
    }
}
