//! Makes a lack of memory an error of the server's kind. Left alone, Rust would abort, and the server would restart.
//!
//! Raising, catching and rolling back an error all need memory themselves. So each process holds a reserve, which is
//! freed at the first failure, and work that may need much memory starts only while the reserve is held.

use pgrx::PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY;
use pgrx::pg_sys::{self, panic::ErrorReport};
use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// A memory context gives up when it cannot get a block of 1 MB. The reserve is never written, so it takes no RAM.
const RESERVE_BYTES: usize = 2 << 20;

static RESERVE: AtomicPtr<c_void> = AtomicPtr::new(null_mut());

unsafe extern "C" {
    /// Without pgrx's guard, which must not run while an error is being raised.
    fn geterrcode() -> c_int;
}

pub fn install() {
    std::alloc::set_alloc_error_hook(|layout| {
        release_reserve();
        fail(format!("Failed on request of size {} in pg_cardinal.", layout.size()))
    });
    // pgrx's own hook captures a backtrace if the environment asks for one, also for the server's errors. Printing that
    // takes 50 MB where no failure can be caught, and shows it to any user.
    std::panic::set_hook(Box::new(|_| {}));
    hold_reserve();
}

fn fail(detail: String) -> ! {
    let report = ErrorReport::new(ERRCODE_OUT_OF_MEMORY, "out of memory", "allocate").set_detail(detail);
    std::panic::resume_unwind(Box::new(report))
}

/// Takes the reserve again if it has been freed. False if there is no memory even for that.
#[inline]
pub fn hold_reserve() -> bool {
    if !RESERVE.load(Relaxed).is_null() {
        return true;
    }
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping, at an address of the kernel's choice.
    let reserve = unsafe { libc::mmap(null_mut(), RESERVE_BYTES, access, kind, -1, 0) };
    if reserve == libc::MAP_FAILED {
        return false;
    }
    RESERVE.store(reserve, Relaxed);
    true
}

/// Raises the error now, while that is still possible, unless the reserve can be held.
pub fn require_reserve() {
    if !hold_reserve() {
        fail("Too little memory is left for pg_cardinal.".into());
    }
}

fn release_reserve() {
    let reserve = RESERVE.swap(null_mut(), Relaxed);
    if !reserve.is_null() {
        // SAFETY: it is the whole of our mapping, which nothing uses.
        unsafe { libc::munmap(reserve, RESERVE_BYTES) };
    }
}

/// Runs `work` so that the reserve is also freed when the server itself runs out of memory. pgrx copies each error that
/// it catches, and if that fails it tries again until the server panics. Errors may jump out of `work`.
///
/// # Safety
/// `work` does not unwind, as nothing inside pgrx's guard does.
#[inline]
pub unsafe fn with_reserve<T>(work: impl FnOnce() -> T) -> T {
    unsafe extern "C-unwind" fn on_error(_: *mut c_void) {
        // SAFETY: the server calls this while it reports an error.
        if unsafe { geterrcode() } == ERRCODE_OUT_OF_MEMORY as c_int {
            release_reserve();
        }
    }

    // SAFETY: the entry is on the stack only while this frame lives. Whoever catches an error puts the stack back.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry = pg_sys::ErrorContextCallback { previous, callback: Some(on_error), arg: null_mut() };
        pg_sys::error_context_stack = &raw mut entry;
        let result = work();
        pg_sys::error_context_stack = previous;
        result
    }
}

/// The system's allocator. While a panic unwinds, a second one would abort, so there it draws on the reserve.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

#[inline]
fn with_retry(allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let memory = allocate();
    if !memory.is_null() || !std::thread::panicking() {
        return memory;
    }
    release_reserve();
    allocate()
}

// SAFETY: each call goes to the system's allocator unchanged, and a failed one has no effect, so it may be repeated.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        with_retry(|| unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        with_retry(|| unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        with_retry(|| unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Raises the server's error rather than let a recursion overflow the stack.
#[inline]
pub fn check_stack_depth() {
    // SAFETY: it only measures the stack.
    unsafe { pg_sys::check_stack_depth() }
}
