use super::fit::{Implausible, Measurement, fit};
use super::*;
use rand::{Rng, SeedableRng, rngs::SmallRng};

fn close(actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= 1e-3 * expected.min(1.0), "{actual} is not {expected}");
}

/// 10,000 rows in 45 pages, under a B-tree of 30 pages and height 1.
fn range(rows: f64, correlation: f64) -> (Scan, IndexUse) {
    let scan = Scan { table_rows: 10_000.0, pages: 45.0, rows, ..Scan::default() };
    let index = IndexUse {
        index_rows: 10_000.0,
        pages: 30.0,
        height: 1.0,
        correlation,
        descents: 1.0,
        conditions: 1.0,
        entries: rows,
        fetched: rows,
        loops: 1.0,
        ..IndexUse::default()
    };
    (scan, index)
}

/// System R counting page fetches alone, with 10,000 pages of memory.
fn fetches() -> SystemR {
    SystemR(Settings { cpu_weight: 0.0, work_mem: 10_000.0 * PAGE_BYTES, ..Settings::default() })
}

/// A full scan of a table with 64 rows to a page.
fn table(pages: f64) -> Stream {
    Stream { cost: Cost::new(0.0, pages), rows: pages * 64.0, width: 104.0 }
}

fn large_join() -> Join {
    Join { outer: table(62_500.0), inner: table(1.25e7), keys: 1.0, ..Join::default() }
}

const WHOLE: Merge = Merge { outer_fraction: 1.0, inner_fraction: 1.0, buffered: false };

#[test]
fn postgres_costs_the_worked_scans_and_sort() {
    let model = Postgres::new(Settings::default());
    let (scan, index) = range(240.0, 1.0);
    close(model.seq_scan(&Scan { operators: 1.0, ..scan }).total, 170.0);
    assert_eq!(model.heap_io(&scan, &index, 1.0), (5.0, 180.0));
    let cost = model.index_scan(&scan, &index, IndexMethod::Plain);
    close(cost.startup, 0.285);
    close(cost.total, 13.485);
    let sorted = model.sort(&Stream { cost, rows: 240.0, width: 8.0 }, 1.0);
    close(sorted.startup, 22.973);
    close(sorted.total, 23.573);
}

#[test]
fn postgres_charges_an_uncorrelated_index_the_worst_case() {
    let (scan, index) = range(240.0, 0.0);
    close(Postgres::new(Settings::default()).index_scan(&scan, &index, IndexMethod::Plain).total, 13.485 - 5.0 + 180.0);
}

#[test]
fn system_r_costs_the_worked_scans() {
    let (scan, clustered) = range(1000.0, 1.0);
    close(fetches().seq_scan(&scan).total, 45.0);
    close(fetches().index_scan(&scan, &clustered, IndexMethod::Plain).total, 0.1 * (30.0 + 45.0));
    let (_, index) = range(1000.0, 0.0);
    close(fetches().index_scan(&scan, &index, IndexMethod::Plain).total, 0.1 * (30.0 + 10_000.0));
    close(Crossover { model: &fetches(), scan, index }.point().selectivity, 0.00449);
}

#[test]
fn system_r_costs_the_worked_joins() {
    let (model, join) = (fetches(), large_join());
    assert_eq!(model.nested_loop(&join, Rescan::Repeat, 1.0).total, 62_500.0 + 4e6 * 1.25e7);
    assert_eq!(model.nested_loop(&join, Rescan::Materialize, 1.0).total, 87_562_500.0);
    assert_eq!(model.hash_join(&join, 1.0).total, 37_687_500.0);
    assert_eq!(model.hash_join(&Join { inner: table(500.0), ..join }, 1.0).total, 63_000.0);
    let sorted = |input: Stream| Stream { cost: model.sort(&input, 1.0), ..input };
    let merged = Join { outer: sorted(join.outer), inner: sorted(join.inner), ..join };
    assert_eq!(model.merge_join(&merged, &WHOLE).total, 50_250_000.0);
}

#[test]
fn system_r_index_loop_pays_height_and_matches_per_look_up() {
    let (scan, index) = range(5.0, 0.0);
    let look_up = fetches().index_scan(&scan, &IndexUse { loops: 640.0, height: 3.0, ..index }, IndexMethod::Plain);
    let join = Join { outer: table(10.0), inner: Stream { cost: look_up, rows: 5.0, width: 8.0 }, ..Join::default() };
    assert_eq!(fetches().nested_loop(&join, Rescan::Repeat, 1.0).total, 10.0 + 640.0 * (3.0 + 5.0));
}

#[test]
fn a_higher_io_weight_lowers_the_crossover() {
    let (scan, index) = range(0.0, 0.0);
    let at = |io_weight| {
        Crossover { model: &SystemR(Settings { io_weight, ..Settings::default() }), scan, index }.point().selectivity
    };
    close(at(1.0), (45.0 + 100.0) / (10_030.0 + 100.0));
    close(at(10.0), (450.0 + 100.0) / (100_300.0 + 100.0));
}

#[test]
fn calibrated_index_gives_way_sooner_when_the_table_exceeds_the_caches() {
    let scan = Scan { table_rows: 1e9, pages: 1e7, columns: 4.0, ..Scan::default() };
    let index = IndexUse { index_rows: 1e9, pages: 3e6, height: 3.0, ..IndexUse::default() };
    let at = |pages| {
        let settings = Settings { query_pages: 1e7, buffer_pages: pages, cache_pages: pages, ..Settings::default() };
        let model = Calibrated::new(settings, &Constants::SHIPPED);
        let point = Crossover { model: &model, scan, index }.at(0.001);
        point.index_cost / point.seq_cost
    };
    assert!(at(1e5) > 5.0 * at(1e8));
}

#[test]
fn calibrated_hash_join_pays_for_batches() {
    let join =
        Join { outer: table(1000.0), inner: table(5000.0), keys: 1.0, pairs: 64_000.0, rows: 64_000.0, operators: 0.0 };
    let with = |hash_mem| {
        Calibrated::new(Settings { hash_mem, ..Settings::default() }, &Constants::SHIPPED).hash_join(&join, 1.0).total
    };
    // Both fit the same caches, so only the batches differ.
    assert!(with(4e7) > with(1e9) + 1000.0);
}

fn measurements(machine: &[f64], noise: f64) -> Vec<Measurement> {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut one = || {
        let counts: Vec<f64> = machine
            .iter()
            .map(|value| if rng.random_bool(0.15) { rng.random_range(1e6..1e7) / value } else { 1e-3 })
            .collect();
        let exact = Measurement { counts, nanoseconds: 1.0 };
        Measurement { nanoseconds: exact.ratio(machine) * noise.powf(rng.random_range(-1.0..1.0)), ..exact }
    };
    // Enough of them to outweigh the pull towards the shipped constants.
    (0..1500).map(|_| one()).collect()
}

#[test]
fn fit_recovers_a_machine() {
    let machine: Vec<f64> =
        Constants::SHIPPED.values().iter().enumerate().map(|(at, value)| value * [1.5, 2.0, 3.0][at % 3]).collect();
    let fitted = fit(&measurements(&machine, 1.0)).unwrap().constants.values();
    assert!(fitted.iter().zip(&machine).all(|(fitted, real)| (fitted / real - 1.0).abs() < 0.05), "{fitted:?}");
}

#[test]
fn fit_refuses_noise_and_absurd_speeds() {
    let shipped = Constants::SHIPPED.values();
    assert!(matches!(fit(&measurements(&shipped, 8.0)), Err(Implausible::Error(_))));
    let slow: Vec<f64> = shipped.iter().map(|value| value * 1000.0).collect();
    assert!(matches!(fit(&measurements(&slow, 1.0)), Err(Implausible::Speed(_))));
    assert!(fit(&[]).is_err());
}

fn upper_step(step: UpperStep, rows: f64) -> f64 {
    let model = Calibrated::new(Settings::default(), &Constants::SHIPPED);
    model.upper_step(step, &Stream { rows, width: 16.0, ..Stream::default() }).unwrap().total
}

#[test]
fn a_limit_makes_a_sort_cheaper_and_text_keys_make_it_more_expensive() {
    let sort = |operators, kept| upper_step(UpperStep::Sort { keys: 1.0, operators, kept }, 1e6);
    assert!(sort(0.0, Some(10.0)) < 0.5 * sort(0.0, None));
    assert_eq!(sort(0.0, Some(6e5)), sort(0.0, None));
    assert!(sort(3.0, None) > 2.0 * sort(0.0, None));
}

#[test]
fn hashing_beats_sorting_for_few_groups_but_not_for_unique_keys_that_spill() {
    let sorting = upper_step(UpperStep::Sort { keys: 1.0, operators: 0.0, kept: None }, 1e6)
        + upper_step(UpperStep::SortedGroups { keys: 1.0 }, 1e6);
    let hashing = |groups| upper_step(UpperStep::HashGroups { keys: 1.0, groups, state_bytes: 16.0 }, 1e6);
    assert!(hashing(100.0) < 0.5 * sorting && hashing(1e6) > sorting);
}
