//! The tables that calibration measures on. Their rows are written frozen, so that they read like vacuumed ones.

use crate::pg::encoding::terminated;
use crate::pg::spi;
use pgrx::pg_sys;

/// One that fits a core's cache, one that does not, and one whose hash table does not fit `work_mem`.
pub const TABLES: [(&str, u32); 3] = [("small", 3_000), ("medium", 40_000), ("large", 250_000)];

/// `id` is unique and ascends; `mixed` is unique and shuffled. `near` and `far` have ten rows per value, side by side
/// and scattered; `wide` has a hundred, scattered; `few` has 300 values.
const COLUMNS: [&str; 10] = ["id", "mixed", "near", "far", "wide", "few", "a", "b", "c", "d"];

/// Rows per call of the heap's bulk insert.
const BATCH: usize = 1000;

/// The numbers below `count`, in an order that looks random.
fn shuffled(count: u32) -> Vec<u32> {
    let mut numbers: Vec<u32> = (0..count).collect();
    numbers.sort_by_key(|&number| {
        cardinal_core::synopsis::combine(number.into(), count.into())
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(29)
    });
    numbers
}

fn fill(table: &str, count: u32) {
    let row = |(id, mixed): (u32, u32)| {
        [id, mixed, id / 10, mixed / 10, mixed / 100, mixed % 300, mixed % 2, mixed % 7, mixed % 101, mixed % 1000]
    };
    let rows: Vec<[u32; COLUMNS.len()]> = (0..count).zip(shuffled(count)).map(row).collect();
    // SAFETY: the table is checked to be a heap of that many integer columns. This transaction has just made it, so
    // nobody else can see its frozen rows.
    unsafe {
        let oid = pg_sys::RelnameGetRelid(terminated(table.as_bytes()).as_ptr());
        let relation = pg_sys::table_open(oid, pg_sys::RowExclusiveLock as _);
        let columns = pgrx::PgTupleDesc::from_pg_unchecked((*relation).rd_att);
        if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine()
            || !columns.iter().map(|column| column.atttypid).eq([pg_sys::INT4OID; COLUMNS.len()])
        {
            let code = pgrx::PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
            pgrx::ereport!(ERROR, code, format!("cannot calibrate: an event trigger has altered table \"{table}\""));
        }
        let mut slots: Vec<_> = (0..BATCH)
            .map(|_| pg_sys::MakeSingleTupleTableSlot((*relation).rd_att, &raw const pg_sys::TTSOpsHeapTuple))
            .collect();
        let (command, state) = (pg_sys::GetCurrentCommandId(true), pg_sys::GetBulkInsertState());
        for batch in rows.chunks(BATCH) {
            pgrx::check_for_interrupts!();
            for (row, &slot) in batch.iter().zip(&slots) {
                let tuple = pg_sys::heap_form_tuple(
                    (*relation).rd_att,
                    row.map(|value| pg_sys::Datum::from(value as i32)).as_mut_ptr(),
                    [false; COLUMNS.len()].as_mut_ptr(),
                );
                pg_sys::ExecStoreHeapTuple(tuple, slot, true);
            }
            pg_sys::heap_multi_insert(
                relation,
                slots.as_mut_ptr(),
                batch.len() as i32,
                command,
                pg_sys::TABLE_INSERT_FROZEN as i32,
                state,
            );
        }
        pg_sys::FreeBulkInsertState(state);
        for slot in slots {
            pg_sys::ExecDropSingleTupleTableSlot(slot);
        }
        pg_sys::table_close(relation, pg_sys::NoLock as _);
    }
}

/// Makes the tables in the schema `cardinal`. The caller rolls them back.
pub fn create() {
    let run = |sql: String| spi::run(&terminated(sql.as_bytes()));
    for (size, count) in TABLES {
        let table = format!("calibration_{size}");
        run(format!("CREATE UNLOGGED TABLE cardinal.{table} ({} int) USING heap", COLUMNS.join(" int, ")));
        fill(&table, count);
        for (column, kind) in [("id", "UNIQUE"), ("mixed", "UNIQUE"), ("near", ""), ("far", ""), ("wide", "")] {
            run(format!("CREATE {kind} INDEX {table}_{column} ON cardinal.{table} ({column})"));
        }
    }
    run(format!("ANALYZE {}", TABLES.map(|(size, _)| format!("cardinal.calibration_{size}")).join(", ")));
}
