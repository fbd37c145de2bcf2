//! Reads what a build has stored.

use cardinal_core::synopsis::format::{Part, decode};
use cardinal_core::synopsis::{Column, Header, Key, Weights};
use cardinal_test::Session;

pub trait Stored {
    fn part<T: Part>(&mut self, table: &str, part: i32) -> T;
    /// The tables in `cardinal.synopses`, in order and joined by spaces.
    fn listed(&mut self) -> String;

    fn header(&mut self, table: &str) -> Header {
        self.part(table, 0)
    }

    fn weights(&mut self, table: &str) -> Vec<f64> {
        self.part::<Weights>(table, 1).weights.iter().copied().map(f64::from).collect()
    }

    fn column(&mut self, table: &str, attnum: i32) -> Column {
        self.part(table, 10_000 + attnum)
    }

    fn key(&mut self, table: &str, columns: &[i16]) -> Key {
        let index = self.header(table).keys.iter().position(|key| key.columns == columns).expect("no such key");
        self.part(table, 20_000 + index as i32)
    }
}

impl Stored for Session {
    fn part<T: Part>(&mut self, table: &str, part: i32) -> T {
        let query = format!("SELECT data FROM cardinal.synopsis_parts WHERE relid = '{table}'::regclass AND part = $1");
        decode(self.client.query_one(&query, &[&part]).unwrap().get(0)).unwrap().0
    }

    fn listed(&mut self) -> String {
        self.text("SELECT string_agg(relation::text, ' ' ORDER BY relation::text) FROM cardinal.synopses")
    }
}

/// Makes tables of 100 rows with a primary key.
pub fn create(db: &mut Session, tables: &[&str]) {
    for table in tables {
        db.run(&format!("CREATE TABLE {table} (id int PRIMARY KEY, note text)"));
        db.run(&format!("INSERT INTO {table} SELECT i, 'note ' || i FROM generate_series(1, 100) i"));
    }
}

/// The counts of a key's heavy values that occur, by value.
pub fn heavy(key: &Key) -> Vec<(u64, f32)> {
    key.heavy.iter().filter(|entry| entry.1 > 0.0).map(|(slot, rows)| (key.values[slot as usize], rows)).collect()
}
