//! Arrays in shared memory. If the library was not preloaded there is none, and each connection has its own.

use parking_lot::Mutex;
use pgrx::pg_sys;
use std::cell::UnsafeCell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

trait Segment: Sync {
    fn request(&self);
    fn attach(&self);
}

static SEGMENTS: Mutex<Vec<&'static dyn Segment>> = Mutex::new(Vec::new());

/// # Safety
/// It runs in `shmem_request_hook`.
pub unsafe fn request_all() {
    for segment in SEGMENTS.lock().iter() {
        segment.request();
    }
}

/// # Safety
/// It runs in `shmem_startup_hook`, after [`request_all`].
pub unsafe fn attach_all() {
    for segment in SEGMENTS.lock().iter() {
        segment.attach();
    }
    IS_ATTACHED.store(true, Relaxed);
}

static IS_ATTACHED: AtomicBool = AtomicBool::new(false);

/// Whether the arrays are really shared.
pub fn is_attached() -> bool {
    IS_ATTACHED.load(Relaxed)
}

/// An array without a lock, for atomics. `T` must hold no pointer.
pub struct Shared<T> {
    name: &'static CStr,
    length: usize,
    first: AtomicPtr<T>,
}

impl<T: Default> Shared<T> {
    pub const fn new(name: &'static CStr, length: usize) -> Shared<T> {
        Shared { name, length, first: AtomicPtr::new(null_mut()) }
    }

    /// Call it while the library is loaded.
    pub fn reserve(&'static self) {
        SEGMENTS.lock().push(self);
    }

    pub fn get(&self) -> &[T] {
        if self.first.load(Relaxed).is_null() {
            self.first.store(Vec::leak((0..self.length).map(|_| T::default()).collect()).as_mut_ptr(), Relaxed);
        }
        // SAFETY: either kind of memory holds that many values, and is never freed.
        unsafe { std::slice::from_raw_parts(self.first.load(Relaxed), self.length) }
    }
}

impl<T: Default> Segment for Shared<T> {
    fn request(&self) {
        // SAFETY: this runs in the hook that may ask.
        unsafe { pg_sys::RequestAddinShmemSpace(self.length * size_of::<T>()) }
    }

    fn attach(&self) {
        // SAFETY: the postmaster runs this alone, before it forks. The memory is aligned to a cache line.
        unsafe {
            let mut found = false;
            let first =
                pg_sys::ShmemInitStruct(self.name.as_ptr(), self.length * size_of::<T>(), &mut found).cast::<T>();
            if !found {
                for at in 0..self.length {
                    first.add(at).write(T::default());
                }
            }
            self.first.store(first, Relaxed);
        }
    }
}

/// An array in equal parts, each under its own lock. The closures that it runs must be short, and must not call the
/// server or the array.
pub struct Locked<T> {
    cells: Shared<UnsafeCell<T>>,
    parts: usize,
    /// The first lock; null for a connection's own array.
    locks: AtomicPtr<pg_sys::LWLockPadded>,
}

struct Held(*mut pg_sys::LWLock);

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: we hold the lock: only an error of the server's would have released it, and none is raised under it.
        unsafe { pg_sys::LWLockRelease(self.0) }
    }
}

impl<T: Default + Copy> Locked<T> {
    /// An array of one part.
    pub const fn new(name: &'static CStr, length: usize) -> Locked<T> {
        Locked::in_parts(name, length, 1)
    }

    pub const fn in_parts(name: &'static CStr, length: usize, parts: usize) -> Locked<T> {
        Locked { cells: Shared::new(name, length), parts, locks: AtomicPtr::new(null_mut()) }
    }

    pub fn parts(&self) -> usize {
        self.parts
    }

    /// Call it while the library is loaded.
    pub fn reserve(&'static self) {
        SEGMENTS.lock().push(self);
    }

    /// The cells of a part, which are ours to use in that mode while the lock is held.
    fn hold(&self, part: usize, mode: pg_sys::LWLockMode::Type) -> (&[UnsafeCell<T>], Option<Held>) {
        let length = self.cells.length / self.parts;
        let cells = &self.cells.get()[part * length..][..length];
        let locks = self.locks.load(Relaxed);
        if locks.is_null() {
            return (cells, None);
        }
        // SAFETY: the part exists, so its lock does. That is ours, and lives as long as the server.
        unsafe {
            let lock = &raw mut (*locks.add(part)).lock;
            pg_sys::LWLockAcquire(lock, mode);
            (cells, Some(Held(lock)))
        }
    }

    pub fn read<R>(&self, body: impl FnOnce(&[T]) -> R) -> R {
        self.read_part(0, body)
    }

    pub fn write<R>(&self, body: impl FnOnce(&mut [T]) -> R) -> R {
        self.write_part(0, body)
    }

    pub fn read_part<R>(&self, part: usize, body: impl FnOnce(&[T]) -> R) -> R {
        let (cells, _held) = self.hold(part, pg_sys::LWLockMode::LW_SHARED);
        // SAFETY: a cell is laid out as its value, and the lock keeps writers out.
        body(unsafe { std::slice::from_raw_parts(cells.as_ptr().cast(), cells.len()) })
    }

    pub fn write_part<R>(&self, part: usize, body: impl FnOnce(&mut [T]) -> R) -> R {
        let (cells, _held) = self.hold(part, pg_sys::LWLockMode::LW_EXCLUSIVE);
        // SAFETY: a cell is laid out as its value, and the lock keeps all others out.
        body(unsafe { std::slice::from_raw_parts_mut(UnsafeCell::raw_get(cells.as_ptr()), cells.len()) })
    }
}

impl<T: Default> Segment for Locked<T> {
    fn request(&self) {
        self.cells.request();
        // SAFETY: this runs in the hook that may ask.
        unsafe { pg_sys::RequestNamedLWLockTranche(self.cells.name.as_ptr(), self.parts as i32) }
    }

    fn attach(&self) {
        self.cells.attach();
        // SAFETY: the tranche was requested.
        self.locks.store(unsafe { pg_sys::GetNamedLWLockTranche(self.cells.name.as_ptr()) }, Relaxed);
    }
}
