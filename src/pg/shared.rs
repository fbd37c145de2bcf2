//! Arrays in shared memory. If the library was not preloaded there is none, and each connection has its own.

use parking_lot::Mutex;
use pgrx::pg_sys;
use std::cell::UnsafeCell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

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

/// An array under one lock. The closures that it runs must be short, and must not call the server or the array.
pub struct Locked<T> {
    cells: Shared<UnsafeCell<T>>,
    /// Null for a connection's own array.
    lock: AtomicPtr<pg_sys::LWLock>,
}

struct Held(*mut pg_sys::LWLock);

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: we hold the lock: only an error of the server's would have released it, and none is raised under it.
        unsafe { pg_sys::LWLockRelease(self.0) }
    }
}

impl<T: Default + Copy> Locked<T> {
    pub const fn new(name: &'static CStr, length: usize) -> Locked<T> {
        Locked { cells: Shared::new(name, length), lock: AtomicPtr::new(null_mut()) }
    }

    /// Call it while the library is loaded.
    pub fn reserve(&'static self) {
        SEGMENTS.lock().push(self);
    }

    fn hold(&self, mode: pg_sys::LWLockMode::Type) -> Option<Held> {
        let lock = Some(self.lock.load(Relaxed)).filter(|lock| !lock.is_null())?;
        // SAFETY: the lock is ours, and lives as long as the server.
        unsafe { pg_sys::LWLockAcquire(lock, mode) };
        Some(Held(lock))
    }

    pub fn read<R>(&self, body: impl FnOnce(&[T]) -> R) -> R {
        let cells = self.cells.get();
        let _held = self.hold(pg_sys::LWLockMode::LW_SHARED);
        // SAFETY: a cell is laid out as its value, and the lock keeps writers out.
        body(unsafe { std::slice::from_raw_parts(cells.as_ptr().cast(), cells.len()) })
    }

    pub fn write<R>(&self, body: impl FnOnce(&mut [T]) -> R) -> R {
        let cells = self.cells.get();
        let _held = self.hold(pg_sys::LWLockMode::LW_EXCLUSIVE);
        // SAFETY: a cell is laid out as its value, and the lock keeps all others out.
        body(unsafe { std::slice::from_raw_parts_mut(UnsafeCell::raw_get(cells.as_ptr()), cells.len()) })
    }
}

impl<T: Default> Segment for Locked<T> {
    fn request(&self) {
        self.cells.request();
        // SAFETY: this runs in the hook that may ask.
        unsafe { pg_sys::RequestNamedLWLockTranche(self.cells.name.as_ptr(), 1) }
    }

    fn attach(&self) {
        self.cells.attach();
        // SAFETY: the tranche was requested, with one lock.
        self.lock.store(unsafe { &raw mut (*pg_sys::GetNamedLWLockTranche(self.cells.name.as_ptr())).lock }, Relaxed);
    }
}
