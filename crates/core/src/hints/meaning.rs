//! The hints' keywords, and the arguments that each takes.

use super::syntax::Argument;
use super::{Correction, Indexes, JoinMethod, JoinTree, Kind, ScanMethod, excerpt};

/// PostgreSQL cuts names to this many bytes, so a longer one in a hint still finds its table.
const MAX_NAME_BYTES: usize = 63;
/// PostgreSQL's own limit on the workers of one scan.
const MAX_WORKERS: u32 = 1024;

#[derive(Clone, Copy)]
pub enum Keyword {
    Scan(ScanMethod),
    ScanRegexp(ScanMethod),
    NoScan(ScanMethod),
    DisableIndex,
    Join(JoinMethod),
    NoJoin(JoinMethod),
    Leading,
    Rows,
    Memoize,
    NoMemoize,
    Parallel,
    Set,
}

impl Keyword {
    pub fn find(word: &str) -> Result<Keyword, String> {
        use {JoinMethod::*, Keyword::*, ScanMethod::*};
        Ok(match word.to_ascii_lowercase().as_str() {
            "seqscan" => Scan(Seq),
            "tidscan" => Scan(Tid),
            "indexscan" => Scan(Index),
            "indexonlyscan" => Scan(IndexOnly),
            "bitmapscan" => Scan(Bitmap),
            "indexscanregexp" => ScanRegexp(Index),
            "indexonlyscanregexp" => ScanRegexp(IndexOnly),
            "bitmapscanregexp" => ScanRegexp(Bitmap),
            "noseqscan" => NoScan(Seq),
            "notidscan" => NoScan(Tid),
            "noindexscan" => NoScan(Index),
            "noindexonlyscan" => NoScan(IndexOnly),
            "nobitmapscan" => NoScan(Bitmap),
            "disableindex" => DisableIndex,
            "nestloop" => Join(NestLoop),
            "hashjoin" => Join(Hash),
            "mergejoin" => Join(Merge),
            "nonestloop" => NoJoin(NestLoop),
            "nohashjoin" => NoJoin(Hash),
            "nomergejoin" => NoJoin(Merge),
            "leading" => Leading,
            "rows" => Rows,
            "memoize" => Memoize,
            "nomemoize" => NoMemoize,
            "parallel" => Parallel,
            "set" => Set,
            _ => return Err(format!("there is no hint called \"{}\"", excerpt(word))),
        })
    }

    pub fn meaning(self, arguments: Vec<Argument>) -> Result<Kind, String> {
        if let (Keyword::Leading, [pair @ Argument::Group(_)]) = (self, &arguments[..]) {
            let tree = tree(pair)?;
            relation_set(&tree.relations())?;
            return Ok(Kind::LeadingTree(tree));
        }
        let words = arguments.iter().map(|argument| match (argument, self) {
            (Argument::Word(word), _) => Ok(word.as_str()),
            (_, Keyword::Leading) => Err("a nested order must be one pair, as in Leading(((a b) c))"),
            _ => Err("only Leading takes nested parentheses"),
        });
        self.of_words(&words.collect::<Result<Vec<_>, _>>()?)
    }

    fn of_words(self, words: &[&str]) -> Result<Kind, String> {
        use {Keyword::*, ScanMethod::*};
        let scan = |relation, method, indexes| Kind::Scan {
            relation: name(relation),
            method,
            forbid: matches!(self, NoScan(_)),
            indexes,
        };
        Ok(match (self, words) {
            (Scan(method) | ScanRegexp(method) | NoScan(method), [relation]) => scan(relation, method, Indexes::Any),
            (Scan(Seq | Tid) | NoScan(_), _) => return Err("it takes exactly one table".into()),
            (Scan(method), [relation, indexes @ ..]) => scan(relation, method, Indexes::Named(names(indexes))),
            (ScanRegexp(method), [relation, patterns @ ..]) => {
                scan(relation, method, Indexes::Matching(patterns.iter().map(|&pattern| pattern.into()).collect()))
            }
            (Scan(_) | ScanRegexp(_), []) => return Err("it needs a table".into()),
            (DisableIndex, [relation, indexes @ ..]) if !indexes.is_empty() => {
                Kind::DisableIndex { relation: name(relation), indexes: names(indexes) }
            }
            (DisableIndex, _) => return Err("it needs a table and at least one index".into()),
            (Join(method) | NoJoin(method), _) => {
                Kind::Join { relations: relation_set(words)?, method, forbid: matches!(self, NoJoin(_)) }
            }
            (Memoize | NoMemoize, _) => {
                Kind::Memoize { relations: relation_set(words)?, forbid: matches!(self, NoMemoize) }
            }
            (Leading, _) => relation_set(words).map(|_| Kind::Leading(names(words)))?,
            (Rows, [relations @ .., change]) => {
                Kind::Rows { correction: correction(change)?, relations: relation_set(relations)? }
            }
            (Rows, []) => return Err("it needs at least two tables and a correction".into()),
            (Parallel, [relation, workers]) => parallel(relation, workers, "soft")?,
            (Parallel, [relation, workers, strength]) => parallel(relation, workers, strength)?,
            (Parallel, _) => return Err("it takes a table, a number of workers, and optionally soft or hard".into()),
            (Set, [setting, value]) => Kind::Set { name: setting.to_ascii_lowercase(), value: (*value).into() },
            (Set, _) => return Err("it takes a setting and one value".into()),
        })
    }
}

fn name(word: &str) -> String {
    word[..word.floor_char_boundary(MAX_NAME_BYTES)].into()
}

fn names(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| name(word)).collect()
}

fn relation_set(words: &[&str]) -> Result<Vec<String>, String> {
    let mut set = names(words);
    set.sort_unstable();
    match set.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(format!("it names \"{}\" twice", pair[0])),
        None if set.len() < 2 => Err("it needs at least two tables".into()),
        None => Ok(set),
    }
}

fn tree(argument: &Argument) -> Result<JoinTree, String> {
    match argument {
        Argument::Word(word) => Ok(JoinTree::Relation(name(word))),
        Argument::Group(members) => match &members[..] {
            [outer, inner] => Ok(JoinTree::Join { outer: Box::new(tree(outer)?), inner: Box::new(tree(inner)?) }),
            _ => Err("each nested pair must have exactly two members".into()),
        },
    }
}

fn correction(word: &str) -> Result<Correction, String> {
    let read = |(sign, number): (&str, &str)| {
        let number = number.parse().ok().filter(|number: &f64| number.is_finite())?;
        match sign {
            "#" => Some(Correction::Absolute(number)),
            "+" => Some(Correction::Add(number)),
            "-" => Some(Correction::Add(-number)),
            "*" => Some(Correction::Multiply(number)),
            _ => None,
        }
    };
    let found = word.split_at_checked(1).and_then(read);
    found.ok_or_else(|| format!("\"{}\" is no correction such as #10, +10, -10 or *10", excerpt(word)))
}

fn parallel(relation: &str, workers: &str, strength: &str) -> Result<Kind, String> {
    let workers = workers.parse().ok().filter(|count| (0.0..=f64::from(MAX_WORKERS)).contains(count));
    let workers: f64 = workers.ok_or_else(|| format!("the number of workers must be from 0 to {MAX_WORKERS}"))?;
    let hard = strength.eq_ignore_ascii_case("hard");
    if !hard && !strength.eq_ignore_ascii_case("soft") {
        return Err(format!("\"{}\" is neither soft nor hard", excerpt(strength)));
    }
    Ok(Kind::Parallel { relation: name(relation), workers: workers as u32, hard })
}
