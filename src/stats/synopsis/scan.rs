//! Reading a table's rows: all pages or a sample of them, or the sample that a foreign table's wrapper draws.
//!
//! Pages are read directly, as ANALYZE reads them, so a scan takes no predicate locks and counts as no query's.

use super::table::OpenTable;
use crate::pg::scratch::Scratch;
use crate::pg::transaction::MvccSnapshot;
use crate::pg::{background, compat, maintenance, server_settings};
use cardinal_core::synopsis::spread_pages;
use pgrx::pg_sys::{self, Datum, ffi::pg_guard_ffi_boundary};
use pgrx::{PgSqlErrorCode, ereport};
use std::ptr::null_mut;

// These raise no error for a heap tuple's slot and a column that it has, and pgrx's guard would triple their cost.
unsafe extern "C-unwind" {
    fn ExecStoreHeapTuple(
        tuple: pg_sys::HeapTuple,
        slot: *mut pg_sys::TupleTableSlot,
        free: bool,
    ) -> *mut pg_sys::TupleTableSlot;
    fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, columns: std::ffi::c_int);
}

/// Fetching a page's few sampled rows takes less time than asking whether anyone waits.
const PAGES_BETWEEN_YIELDS: usize = 64;

/// The server's own rule: a scan of more than one in this many of the shared buffers must not flush them.
const BULK_READ_DIVISOR: u32 = 4;

/// Where a row is. In a foreign table's sample, `page` numbers the rows.
#[derive(Clone, Copy)]
pub struct RowId {
    pub page: u32,
    offset: u16,
}

impl RowId {
    /// Ascends through the table.
    pub fn position(self) -> u64 {
        u64::from(self.page) << 16 | u64::from(self.offset)
    }
}

/// A row during a scan, with its columns up to the one that was asked for.
pub struct ScannedRow<'a> {
    pub id: RowId,
    values: &'a [Datum],
    nulls: &'a [bool],
}

impl ScannedRow<'_> {
    #[inline]
    pub fn get(&self, attnum: i16) -> Option<Datum> {
        let at = attnum as usize - 1;
        (!self.nulls[at]).then(|| self.values[at])
    }
}

#[derive(Clone, Copy)]
pub struct ScanOptions {
    /// The pages before this one are taken not to be there.
    pub first_page: u32,
    pub max_pages: u32,
    /// How many rows to ask a foreign table for.
    pub foreign_rows: usize,
    /// Whether to give up as soon as someone waits for our lock on the table.
    pub yields: bool,
    pub shows_progress: bool,
}

pub struct TableScan<'a> {
    table: &'a OpenTable<'a>,
    options: ScanOptions,
    snapshot: pg_sys::Snapshot,
    ring: pg_sys::BufferAccessStrategy,
    slot: *mut pg_sys::TupleTableSlot,
    scratch: &'a Scratch,
    foreign: Option<Vec<pg_sys::HeapTuple>>,
    pub pages: u32,
    /// The table's rows for each row that the scan sees.
    pub scale: f64,
}

impl TableScan<'_> {
    /// Runs `body` with a scan whose passes all see the rows of `snapshot`. `None` if the table cannot be read.
    pub fn with<T>(
        table: &OpenTable,
        snapshot: &MvccSnapshot,
        options: ScanOptions,
        body: impl FnOnce(&TableScan) -> T,
    ) -> Option<T> {
        // SAFETY: the table is open. What is acquired here is released below, or by the rollback after an error.
        Scratch::with(|scratch| unsafe {
            let snapshot = pg_sys::RegisterSnapshot(snapshot.raw());
            let slot = pg_sys::MakeSingleTupleTableSlot((*table.handle.raw()).rd_att, &pg_sys::TTSOpsHeapTuple);
            let mut scan = TableScan {
                table,
                options,
                snapshot,
                ring: null_mut(),
                slot,
                scratch,
                foreign: None,
                pages: 0,
                scale: 1.0,
            };
            let is_readable = if table.class.is_foreign() {
                scan.acquire()
            } else {
                scan.measure();
                true
            };
            let result = is_readable.then(|| body(&scan));
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::UnregisterSnapshot(snapshot);
            result
        })
    }

    fn measure(&mut self) {
        self.pages = self.table.handle.pages().saturating_sub(self.options.first_page);
        if self.pages_read() > server_settings::shared_buffer_pages() as u32 / BULK_READ_DIVISOR {
            // SAFETY: it only allocates, in a context that outlives the scan.
            self.ring = unsafe { pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD) };
        }
        self.scale = (f64::from(self.pages) / f64::from(self.options.max_pages)).max(1.0);
    }

    /// Has a foreign table's wrapper draw a sample. False if it cannot.
    fn acquire(&mut self) -> bool {
        let relation = self.table.handle.raw();
        let wanted = self.options.foreign_rows;
        let mut rows = vec![null_mut(); wanted];
        let (mut live, mut dead) = (0.0, 0.0);
        // SAFETY: the wrapper's functions are called as ANALYZE calls them, guarded, with room for `wanted` rows.
        let count = unsafe {
            let Some(analyze) = (*pg_sys::GetFdwRoutineForRelation(relation, false)).AnalyzeForeignTable else {
                return false;
            };
            let mut acquire = None;
            let is_willing = pg_guard_ffi_boundary(|| analyze(relation, &mut acquire, &mut self.pages));
            let Some(acquire) = acquire.filter(|_| is_willing) else { return false };
            let room = rows.as_mut_ptr();
            pg_guard_ffi_boundary(|| {
                acquire(relation, pg_sys::DEBUG2 as i32, room, wanted as i32, &mut live, &mut dead)
            })
        };
        rows.truncate(count as usize);
        self.scale = (live / f64::from(count.max(1))).max(1.0);
        self.foreign = Some(rows);
        true
    }

    pub fn pages_read(&self) -> u32 {
        self.pages.min(self.options.max_pages)
    }

    /// Visits every row, with its columns up to `last`. What `visit` has the server allocate is soon freed.
    pub fn each(&self, last: i16, mut visit: impl FnMut(&ScannedRow)) {
        if let Some(rows) = &self.foreign {
            let ids: Vec<_> = (0..rows.len() as u32).map(|page| RowId { page, offset: 0 }).collect();
            return self.fetch(&ids, last, visit);
        }
        self.progress(pg_sys::PROGRESS_ANALYZE_PHASE, pg_sys::PROGRESS_ANALYZE_PHASE_ACQUIRE_SAMPLE_ROWS);
        self.progress(pg_sys::PROGRESS_ANALYZE_BLOCKS_TOTAL, self.pages_read());
        let mut visible = Vec::new();
        for (done, page) in spread_pages(self.pages, self.options.max_pages, u64::from(self.pages)).enumerate() {
            let page = self.options.first_page + page;
            self.on_page(page, |buffer| {
                self.find_visible(buffer, page, &mut visible);
                for (id, tuple) in &mut visible {
                    // SAFETY: the tuple is on the pinned page.
                    unsafe { self.deform(*id, tuple, last, &mut visit) };
                }
            });
            self.progress(pg_sys::PROGRESS_ANALYZE_BLOCKS_DONE, done as u32 + 1);
            self.give_way();
        }
        self.progress(pg_sys::PROGRESS_ANALYZE_PHASE, pg_sys::PROGRESS_ANALYZE_PHASE_COMPUTE_STATS);
    }

    /// Visits again, in this order, rows that [`TableScan::each`] has seen.
    pub fn fetch(&self, ids: &[RowId], last: i16, mut visit: impl FnMut(&ScannedRow)) {
        let mut tuples = Vec::new();
        for (done, ids) in ids.chunk_by(|a, b| a.page == b.page).enumerate() {
            if let Some(rows) = &self.foreign {
                compat::pause();
                // SAFETY: the wrapper's rows are the table's, and outlive the scan.
                self.scratch.run(|| unsafe { self.deform(ids[0], rows[ids[0].page as usize], last, &mut visit) });
            } else {
                // SAFETY: the rows are visible to our snapshot, so none has been pruned, and the pin keeps them in place.
                self.on_page(ids[0].page, |buffer| unsafe {
                    pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
                    tuples.extend(ids.iter().map(|&id| self.tuple(pg_sys::BufferGetPage(buffer), id)));
                    pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
                    for (&id, tuple) in ids.iter().zip(tuples.drain(..)) {
                        self.deform(id, &mut tuple.expect("a visible row stays on its page"), last, &mut visit);
                    }
                });
            }
            if done % PAGES_BETWEEN_YIELDS == 0 {
                self.give_way();
            }
        }
    }

    fn on_page(&self, page: u32, body: impl FnOnce(pg_sys::Buffer)) {
        compat::pause();
        let (fork, mode) = (pg_sys::ForkNumber::MAIN_FORKNUM, pg_sys::ReadBufferMode::RBM_NORMAL);
        // SAFETY: the page exists, as our lock keeps the table from being truncated.
        unsafe {
            let buffer = pg_sys::ReadBufferExtended(self.table.handle.raw(), fork, page, mode, self.ring);
            self.scratch.run(|| body(buffer));
            pg_sys::ReleaseBuffer(buffer);
        }
    }

    fn find_visible(&self, buffer: pg_sys::Buffer, page: u32, visible: &mut Vec<(RowId, pg_sys::HeapTupleData)>) {
        visible.clear();
        // SAFETY: the page is read under its lock. Its visible tuples stay in place for as long as it is pinned.
        unsafe {
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let content = pg_sys::BufferGetPage(buffer);
            let flags = u32::from((*content.cast::<pg_sys::PageHeaderData>()).pd_flags);
            let all_visible = flags & pg_sys::PD_ALL_VISIBLE != 0 && !(*self.snapshot).takenDuringRecovery;
            for offset in 1..=line_pointers(content).len() as u16 {
                let id = RowId { page, offset };
                if let Some(mut tuple) = self.tuple(content, id)
                    && (all_visible || pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, self.snapshot, buffer))
                {
                    visible.push((id, tuple));
                }
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
        }
    }

    /// # Safety
    /// `content` is the locked page of `id`.
    unsafe fn tuple(&self, content: pg_sys::Page, id: RowId) -> Option<pg_sys::HeapTupleData> {
        // SAFETY: the caller's promise; a normal line pointer leads to a tuple.
        unsafe {
            let item = line_pointers(content).get(usize::from(id.offset) - 1)?;
            (item.lp_flags() == pg_sys::LP_NORMAL).then(|| {
                let mut t_self = pg_sys::ItemPointerData::default();
                pgrx::itemptr::item_pointer_set_all(&mut t_self, id.page, id.offset);
                let t_data: pg_sys::HeapTupleHeader = content.add(item.lp_off() as usize).cast();
                // Read here, a page's tuples come from memory side by side, not one by one as they are taken apart.
                (&raw const (*t_data).t_hoff).read_volatile();
                pg_sys::HeapTupleData { t_len: item.lp_len(), t_self, t_tableOid: self.table.relid(), t_data }
            })
        }
    }

    /// # Safety
    /// The tuple is of the table, and outlives the visit.
    #[inline]
    unsafe fn deform(&self, id: RowId, tuple: pg_sys::HeapTuple, last: i16, visit: &mut impl FnMut(&ScannedRow)) {
        // SAFETY: the caller's promise, and the slot has `last` columns or more.
        unsafe {
            if last > 0 {
                ExecStoreHeapTuple(tuple, self.slot, false);
                slot_getsomeattrs_int(self.slot, last.into());
            }
            let values = std::slice::from_raw_parts((*self.slot).tts_values, last as usize);
            visit(&ScannedRow {
                id,
                values,
                nulls: std::slice::from_raw_parts((*self.slot).tts_isnull, last as usize),
            });
        }
    }

    fn progress(&self, field: u32, value: u32) {
        if self.options.shows_progress {
            // SAFETY: the field is one of ANALYZE's.
            unsafe { pg_sys::pgstat_progress_update_param(field as i32, value.into()) }
        }
    }

    /// Raises an error if the scan yields and another command waits for the table.
    pub fn give_way(&self) {
        if !self.options.yields {
            return;
        }
        background::exit_if_database_is_wanted();
        if maintenance::is_waited_for(self.table.handle) {
            ereport!(ERROR, PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE, "another command is waiting for the table");
        }
    }
}

/// A page's line pointers; none for a page that was never initialized.
///
/// # Safety
/// The page stays locked while the slice is in use.
unsafe fn line_pointers<'a>(page: pg_sys::Page) -> &'a [pg_sys::ItemIdData] {
    let start = std::mem::offset_of!(pg_sys::PageHeaderData, pd_linp);
    // SAFETY: the pointers fill the page from its header up to `pd_lower`, which was checked when it was read in.
    unsafe {
        let end = usize::from((*page.cast::<pg_sys::PageHeaderData>()).pd_lower);
        std::slice::from_raw_parts(page.add(start).cast(), end.saturating_sub(start) / size_of::<pg_sys::ItemIdData>())
    }
}
