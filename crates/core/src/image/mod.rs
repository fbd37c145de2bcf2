//! Values that processes share without decoding them.
//!
//! A value's *image* is its numbers and arrays as aligned words, in the machine's own byte order. A value that is read
//! from an image has [`Array`]s that are views of it. An [`ImageCache`] holds images by name, and a [`Directory`]
//! places them in its memory. Images are never stored, so their layout is free to change.

mod array;
mod directory;
mod layout;

pub use array::{Array, Memory};
pub use directory::{Block, Claim, Directory, Page, Usage};
pub use layout::{Image, ImageReader, ImageWriter};

/// Tells an entry of a cache from all others that it has ever had.
pub type Serial = u64;

/// Says all that an image depends on, so that an entry is never out of date: it is just no longer asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ImageName {
    /// A part of a synopsis. `version` is a hash of what else it was made from.
    Part {
        database: u32,
        table: u32,
        build: u64,
        part: i32,
        version: u64,
    },
    Imputation {
        key: Serial,
        weights: Serial,
    },
    /// Of a table that is kept whole, from its key; else from its key's imputation.
    Degrees {
        source: Serial,
    },
    Places {
        key: Serial,
        partner: Serial,
    },
}

pub trait ImageCache {
    fn find(&self, name: ImageName) -> Option<Array<u64>>;

    /// The cache's copy of an image. `None` if there is no room.
    fn keep(&self, name: ImageName, image: &[u64]) -> Option<Array<u64>>;
}

/// An image's entry in a cache.
#[derive(Clone, Copy)]
pub struct Entry {
    pub cache: &'static dyn ImageCache,
    pub serial: Serial,
}

/// A name in a cache, which may have no image yet.
#[derive(Clone, Copy)]
pub struct Address {
    pub cache: &'static dyn ImageCache,
    pub name: ImageName,
}

impl Address {
    pub fn find<T: Image>(self) -> Option<T> {
        self.cache.find(self.name).map(T::from_image)
    }

    /// The same value, as a view of the cache if that has room.
    pub fn keep<T: Image>(self, value: T) -> T {
        self.cache.keep(self.name, &value.to_image()).map_or(value, T::from_image)
    }
}

/// The value at an address, which is made only if it is not there. Without an address it is this process's own.
pub fn find_or_make<T: Image>(address: Option<Address>, make: impl FnOnce() -> T) -> T {
    match address {
        Some(address) => address.find().unwrap_or_else(|| address.keep(make())),
        None => make(),
    }
}
