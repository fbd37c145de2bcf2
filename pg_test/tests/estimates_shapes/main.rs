//! Estimates for groups, for subqueries and for joins that are no equalities, against the rows that come back.

mod aggregates;
mod cases;
mod conditions;
mod fresh;
mod groups;
mod joins;
mod listed;
mod model;
mod policies;
mod rare_rows;
mod subqueries;

use cardinal_test::{Session, database, q_error};

fn shop() -> Session {
    let mut db = database();
    db.run(include_str!("shop.sql"));
    db
}

/// The sources of a query's last estimate.
#[track_caller]
fn source(db: &mut Session, query: &str) -> String {
    db.rows(&format!("SELECT source FROM cardinal.estimates($q${query}$q$)")).pop().unwrap().remove(0).unwrap()
}

/// Asserts that each query's top estimate is within `factor` of its rows, and names all that are not.
#[track_caller]
fn assert_within(db: &mut Session, factor: f64, queries: &[&str]) {
    let mut wrong = Vec::new();
    for query in queries {
        let estimate = db.estimate(query);
        db.assert_planned();
        let (stock, actual) = db.with_stock(|db| (db.estimate(query), db.count(query)));
        println!("{estimate:>9} for {actual:>9}, stock {stock:>9}: {query}");
        if q_error(estimate, actual) > factor {
            wrong.push(format!("{estimate} for {actual}: {query}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
