//! How long a page takes to read from the operating system's cache and from storage, measured on a temporary file.

use cardinal_core::cost::Constants;
use pgrx::pg_sys;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

const PAGE: usize = pg_sys::BLCKSZ as usize;

/// 64 MB: well past any read-ahead.
const PAGES: u64 = 8192;

const RANDOM_READS: u64 = PAGES / 16;

/// A prime, so that random reads visit pages that are far apart, and none twice.
const STRIDE: u64 = 3571;

/// The server also has to find a buffer for the page, which takes about half as long again as the read.
const BUFFER_OVERHEAD: f64 = 1.5;

/// A slow disk gets fewer reads rather than more time.
const TIME_PER_PATTERN: Duration = Duration::from_secs(2);

/// Nanoseconds per read of these pages.
fn time(file: &File, pages: impl Iterator<Item = u64>) -> io::Result<f64> {
    let (start, mut buffer, mut count) = (Instant::now(), vec![0; PAGE], 0.0);
    for page in pages.take_while(|_| start.elapsed() < TIME_PER_PATTERN) {
        pgrx::check_for_interrupts!();
        file.read_exact_at(&mut buffer, page * PAGE as u64)?;
        count += 1.0;
    }
    Ok(start.elapsed().as_nanos() as f64 / count)
}

fn evict(file: &File) -> io::Result<()> {
    file.sync_all()?;
    // SAFETY: advice on an open file, which changes no data.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    Ok(())
}

fn read_times(mut file: File, constants: Constants) -> io::Result<Constants> {
    // Bytes that do not repeat, in case the file system compresses.
    let mut state = 1_u64;
    for _ in 0..PAGES {
        pgrx::check_for_interrupts!();
        let mut word = |_| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            state.to_be_bytes()
        };
        file.write_all(&(0..PAGE / 8).flat_map(&mut word).collect::<Vec<u8>>())?;
    }
    let cached_read = BUFFER_OVERHEAD * time(&file, 0..PAGES)?;
    evict(&file)?;
    let seq_read = time(&file, 0..PAGES)?.max(cached_read);
    evict(&file)?;
    let random_read = time(&file, (0..RANDOM_READS).map(|step| step * STRIDE % PAGES))?.max(seq_read);
    Ok(Constants { cached_read, seq_read, random_read, ..constants })
}

/// The constants with the three read times measured, or as they are if the file cannot be used.
pub fn measure(constants: Constants) -> Constants {
    // SAFETY: the descriptor is open when it is duplicated. The server deletes the file on closing, or after an error.
    unsafe {
        let temporary = pg_sys::OpenTemporaryFile(false);
        let file = BorrowedFd::borrow_raw(pg_sys::FileGetRawDesc(temporary)).try_clone_to_owned();
        let measured = file.and_then(|file| read_times(file.into(), constants));
        pg_sys::FileClose(temporary);
        measured
            .inspect_err(|error| pgrx::warning!("could not measure the speed of storage: {error}"))
            .unwrap_or(constants)
    }
}
