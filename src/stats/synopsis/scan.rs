//! Reading a table's rows: all pages or a sample of them, or the sample that a foreign table's wrapper draws.
//!
//! Pages are read directly, as ANALYZE reads them, so a scan takes no predicate locks and counts as no query's.

use super::compat;
use super::table::Table;
use cardinal_core::synopsis::spread_pages;
use pgrx::pg_sys::{self, Datum};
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

/// A memory context for short-lived values. After an error it goes with the transaction's.
pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    fn with<T>(body: impl FnOnce(&Scratch) -> T) -> T {
        let (first, most) = (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
        // SAFETY: the name is static, and the context is deleted once, when it is not current.
        unsafe {
            let (parent, name) = (pg_sys::CurTransactionContext, c"pg_cardinal scratch".as_ptr());
            let scratch = Scratch(pg_sys::AllocSetContextCreateInternal(parent, name, 0, first, most));
            let result = body(&scratch);
            pg_sys::MemoryContextDelete(scratch.0);
            result
        }
    }

    /// Runs `body`, and frees all that it had the server allocate.
    pub fn once<T>(body: impl FnOnce() -> T) -> T {
        Scratch::with(|scratch| scratch.run(body))
    }

    fn run<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the context is alive, and is reset when it is no longer current.
        unsafe {
            let before = pg_sys::MemoryContextSwitchTo(self.0);
            let result = body();
            pg_sys::MemoryContextSwitchTo(before);
            pg_sys::MemoryContextReset(self.0);
            result
        }
    }
}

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
pub struct Row<'a> {
    pub id: RowId,
    values: &'a [Datum],
    nulls: &'a [bool],
}

impl Row<'_> {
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

pub struct Scan<'a> {
    table: &'a Table,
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

impl Scan<'_> {
    /// Runs `body` with a scan whose passes all see the rows of `snapshot`. `None` if the table cannot be read.
    ///
    /// # Safety
    /// `snapshot` is an MVCC snapshot.
    pub unsafe fn with<T>(
        table: &Table,
        snapshot: pg_sys::Snapshot,
        options: ScanOptions,
        body: impl FnOnce(&Scan) -> T,
    ) -> Option<T> {
        // SAFETY: the table is open. What is acquired here is released below, or by the rollback after an error.
        Scratch::with(|scratch| unsafe {
            let snapshot = pg_sys::RegisterSnapshot(snapshot);
            let slot = pg_sys::MakeSingleTupleTableSlot((*table.relation).rd_att, &pg_sys::TTSOpsHeapTuple);
            let (ring, foreign) = (null_mut(), None);
            let mut scan = Scan { table, options, snapshot, ring, slot, scratch, foreign, pages: 0, scale: 1.0 };
            let ready = if table.class.is(pg_sys::RELKIND_FOREIGN_TABLE) { scan.acquire() } else { scan.measure() };
            let result = ready.map(|()| body(&scan));
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::UnregisterSnapshot(snapshot);
            result
        })
    }

    fn measure(&mut self) -> Option<()> {
        // SAFETY: the table is open and has storage.
        unsafe {
            let pages = pg_sys::RelationGetNumberOfBlocksInFork(self.table.relation, pg_sys::ForkNumber::MAIN_FORKNUM);
            self.pages = pages.saturating_sub(self.options.first_page);
            // The server's own rule for when a scan must not flush the shared buffers.
            if self.pages_read() > pg_sys::NBuffers as u32 / 4 {
                self.ring = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD);
            }
        }
        self.scale = (f64::from(self.pages) / f64::from(self.options.max_pages)).max(1.0);
        Some(())
    }

    fn acquire(&mut self) -> Option<()> {
        let (relation, wanted) = (self.table.relation, self.options.foreign_rows);
        let (mut acquire, mut rows, mut total, mut dead) = (None, vec![null_mut(); wanted], 0.0, 0.0);
        // SAFETY: the wrapper's functions are called as ANALYZE calls them, guarded, with room for `wanted` rows.
        let count = unsafe {
            let analyze = (*pg_sys::GetFdwRoutineForRelation(relation, false)).AnalyzeForeignTable?;
            let willing = pg_sys::ffi::pg_guard_ffi_boundary(|| analyze(relation, &mut acquire, &mut self.pages));
            let (acquire, level, rows) = (acquire.filter(|_| willing)?, pg_sys::DEBUG2 as i32, rows.as_mut_ptr());
            pg_sys::ffi::pg_guard_ffi_boundary(|| acquire(relation, level, rows, wanted as i32, &mut total, &mut dead))
        };
        rows.truncate(count as usize);
        self.scale = (total / f64::from(count.max(1))).max(1.0);
        self.foreign = Some(rows);
        Some(())
    }

    pub fn pages_read(&self) -> u32 {
        self.pages.min(self.options.max_pages)
    }

    /// Visits every row, with its columns up to `last`. What `visit` has the server allocate is soon freed.
    pub fn each(&self, last: i16, mut visit: impl FnMut(&Row)) {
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
                visible.iter_mut().for_each(|(id, tuple)| self.deform(*id, tuple, last, &mut visit));
            });
            self.progress(pg_sys::PROGRESS_ANALYZE_BLOCKS_DONE, done as u32 + 1);
            self.give_way();
        }
        self.progress(pg_sys::PROGRESS_ANALYZE_PHASE, pg_sys::PROGRESS_ANALYZE_PHASE_COMPUTE_STATS);
    }

    /// Visits again, in this order, rows that [`Scan::each`] has seen.
    pub fn fetch(&self, ids: &[RowId], last: i16, mut visit: impl FnMut(&Row)) {
        let mut tuples = Vec::new();
        for (done, ids) in ids.chunk_by(|a, b| a.page == b.page).enumerate() {
            if let Some(rows) = &self.foreign {
                compat::pause();
                self.scratch.run(|| self.deform(ids[0], rows[ids[0].page as usize], last, &mut visit));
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
            if done % 64 == 0 {
                self.give_way();
            }
        }
    }

    fn on_page(&self, page: u32, body: impl FnOnce(pg_sys::Buffer)) {
        compat::pause();
        let (fork, mode) = (pg_sys::ForkNumber::MAIN_FORKNUM, pg_sys::ReadBufferMode::RBM_NORMAL);
        // SAFETY: the page exists, as our lock keeps the table from being truncated.
        unsafe {
            let buffer = pg_sys::ReadBufferExtended(self.table.relation, fork, page, mode, self.ring);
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

    #[inline]
    fn deform(&self, id: RowId, tuple: pg_sys::HeapTuple, last: i16, visit: &mut impl FnMut(&Row)) {
        // SAFETY: the tuple is of the slot's table and outlives the visit, and the slot has `last` columns or more.
        unsafe {
            if last > 0 {
                ExecStoreHeapTuple(tuple, self.slot, false);
                slot_getsomeattrs_int(self.slot, last.into());
            }
            let values = std::slice::from_raw_parts((*self.slot).tts_values, last as usize);
            visit(&Row { id, values, nulls: std::slice::from_raw_parts((*self.slot).tts_isnull, last as usize) });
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
        super::upkeep::leave_if_database_is_wanted();
        let lock = pg_sys::ShareUpdateExclusiveLock as _;
        // SAFETY: the table is open, and a build that yields holds this lock on it.
        if unsafe { pg_sys::LockHasWaitersRelation(self.table.relation, lock) } {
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
