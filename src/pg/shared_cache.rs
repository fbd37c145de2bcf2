//! The server's cache of images, in its main shared memory.
//!
//! A block is written once, by the process that has claimed it, and gets its name only then. So nobody waits for a block
//! to be filled, and one that is abandoned is just free again. Readers pin a block, which keeps it from being claimed.

use super::shared::{Locked, Shared};
use cardinal_core::image::{Array, Block, Directory, Entry, ImageCache, ImageName, Memory, Page, Usage};
use pgrx::pg_sys::{self, Datum};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell, UnsafeCell};
use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::rc::Rc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// 2 kB. A small table's part wastes little of a page, and the directory adds only 4% to the pages.
const PAGE_WORDS: usize = 256;
const PAGE_BYTES: usize = size_of::<PageMemory>();

/// It is not written at the start, so it takes no RAM until it is used.
#[repr(transparent)]
struct PageMemory(UnsafeCell<MaybeUninit<[u64; PAGE_WORDS]>>);

impl Default for PageMemory {
    fn default() -> PageMemory {
        PageMemory(UnsafeCell::new(MaybeUninit::uninit()))
    }
}

#[derive(Default)]
struct Counters {
    /// The directory's clock hand, which changes only under its lock.
    hand: AtomicUsize,
    last_serial: AtomicU64,
    hits: AtomicU64,
    additions: AtomicU64,
    evictions: AtomicU64,
    overflows: AtomicU64,
}

struct SharedCache {
    directory: Locked<Page>,
    usage: Shared<Usage>,
    memory: Shared<PageMemory>,
    counters: Shared<Counters>,
}

static CACHE: OnceLock<SharedCache> = OnceLock::new();

thread_local! {
    /// How many pins this process has on each block, by its first page.
    static PINS: RefCell<FxHashMap<usize, usize>> = RefCell::default();
    static UNPINS_AT_EXIT: Cell<bool> = const { Cell::new(false) };
}

/// Whether the server is loading the library as it starts. Only then can it have shared memory, or a setting for it.
pub fn can_reserve() -> bool {
    // SAFETY: this only reads the process's state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

/// Call it while the library is loaded.
pub fn reserve(bytes: usize) {
    let pages = bytes / PAGE_BYTES;
    if pages == 0 || !can_reserve() {
        return;
    }
    let cache = CACHE.get_or_init(|| SharedCache {
        directory: Locked::new(c"pg_cardinal cache directory", pages),
        usage: Shared::new(c"pg_cardinal cache pins", pages),
        memory: Shared::new(c"pg_cardinal cache", pages),
        counters: Shared::new(c"pg_cardinal cache counters", 1),
    });
    cache.directory.reserve();
    cache.usage.reserve();
    cache.memory.reserve();
    cache.counters.reserve();
}

/// `None` if the server has none.
pub fn get() -> Option<&'static dyn ImageCache> {
    Some(CACHE.get()?)
}

/// A pin on a block. The server's errors are panics here, so they drop it; an exit does not.
struct Pin {
    cache: &'static SharedCache,
    block: Block,
}

impl Pin {
    /// Takes over the pin that `pin` makes. What can fail is done beforehand, so that no pin is lost.
    fn take(pin: impl FnOnce() -> Option<Block>) -> Option<Pin> {
        let cache = CACHE.get()?;
        if !UNPINS_AT_EXIT.get() {
            // SAFETY: the function lives as long as the process.
            unsafe { pg_sys::on_shmem_exit(Some(unpin_all), Datum::null()) };
            UNPINS_AT_EXIT.set(true);
        }
        PINS.with_borrow_mut(|pins| pins.reserve(1));
        let block = pin()?;
        PINS.with_borrow_mut(|pins| *pins.entry(block.first_page).or_default() += 1);
        Some(Pin { cache, block })
    }

    fn first_word(&self) -> *mut u64 {
        let pages = &self.cache.memory.get()[self.block.first_page..][..self.block.pages];
        pages.as_ptr().cast::<u64>().cast_mut()
    }

    fn into_array(self) -> Array<u64> {
        Array::of(Rc::new(self))
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let page = self.block.first_page;
        // Thread-locals are dropped after `unpin_all`, in any order.
        let _ = PINS.try_with(|pins| {
            let mut pins = pins.borrow_mut();
            let Some(count) = pins.get_mut(&page) else { return };
            *count -= 1;
            if *count == 0 {
                pins.remove(&page);
            }
            self.cache.usage.get()[page].unpin();
        });
    }
}

/// The server runs it when the process ends, for whatever reason, after the last transaction.
extern "C-unwind" fn unpin_all(_code: c_int, _argument: Datum) {
    let Some(cache) = CACHE.get() else { return };
    for (page, count) in PINS.take() {
        for _ in 0..count {
            cache.usage.get()[page].unpin();
        }
    }
}

impl Memory for Pin {
    fn bytes(&self) -> &[u8] {
        // SAFETY: a pin becomes an array only once these words are written, and nobody writes them while it is held.
        unsafe { std::slice::from_raw_parts(self.first_word().cast(), self.block.words * size_of::<u64>()) }
    }

    fn entry(&self) -> Option<Entry> {
        Some(Entry { cache: self.cache, serial: self.block.serial })
    }
}

impl SharedCache {
    fn counters(&self) -> &Counters {
        &self.counters.get()[0]
    }

    /// A block for an image of so many words, which nobody else can find.
    fn claim(&self, words: usize) -> Option<Pin> {
        let (pages, words) = (words.div_ceil(PAGE_WORDS), u32::try_from(words).ok()?);
        let (usage, counters) = (self.usage.get(), self.counters());
        let serial = counters.last_serial.fetch_add(1, Relaxed) + 1;
        Pin::take(|| {
            let claim = self.directory.write(|directory| {
                let mut hand = counters.hand.load(Relaxed);
                let claim = Directory { pages: directory, usage }.claim(&mut hand, pages, words, serial);
                counters.hand.store(hand, Relaxed);
                claim
            })?;
            counters.evictions.fetch_add(claim.evicted as u64, Relaxed);
            Some(claim.block)
        })
    }
}

impl ImageCache for SharedCache {
    fn find(&self, name: ImageName) -> Option<Array<u64>> {
        let usage = self.usage.get();
        let pin = Pin::take(|| self.directory.read(|pages| Directory { pages, usage }.find(name)))?;
        self.counters().hits.fetch_add(1, Relaxed);
        Some(pin.into_array())
    }

    fn keep(&self, name: ImageName, image: &[u64]) -> Option<Array<u64>> {
        let Some(ours) = self.claim(image.len()) else {
            self.counters().overflows.fetch_add(1, Relaxed);
            return None;
        };
        // SAFETY: the block has room for the image, its pages are cells, and no other pin or array has it.
        unsafe { ours.first_word().copy_from_nonoverlapping(image.as_ptr(), image.len()) };
        let usage = self.usage.get();
        let earlier = Pin::take(|| self.directory.write(|pages| Directory { pages, usage }.publish(ours.block, name)));
        self.counters().additions.fetch_add(u64::from(earlier.is_none()), Relaxed);
        Some(earlier.unwrap_or(ours).into_array())
    }
}

/// The cache's contents now, and what has happened since the server started.
#[derive(Default)]
pub struct CacheUse {
    pub size_bytes: usize,
    pub used_bytes: usize,
    pub pinned_bytes: usize,
    pub entries: usize,
    pub hits: u64,
    pub additions: u64,
    pub evictions: u64,
    /// The images that found no room.
    pub overflows: u64,
}

/// All zero if the server has no cache.
pub fn current_use() -> CacheUse {
    let Some(cache) = CACHE.get() else { return CacheUse::default() };
    let (usage, counters) = (cache.usage.get(), cache.counters());
    let mut figures = CacheUse {
        size_bytes: usage.len() * PAGE_BYTES,
        hits: counters.hits.load(Relaxed),
        additions: counters.additions.load(Relaxed),
        evictions: counters.evictions.load(Relaxed),
        overflows: counters.overflows.load(Relaxed),
        ..CacheUse::default()
    };
    cache.directory.read(|pages| {
        for block in (Directory { pages, usage }).images() {
            figures.entries += 1;
            figures.used_bytes += block.pages * PAGE_BYTES;
            if usage[block.first_page].is_pinned() {
                figures.pinned_bytes += block.pages * PAGE_BYTES;
            }
        }
    });
    figures
}
