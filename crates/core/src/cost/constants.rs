//! The calibrated model's constants: what each step of the executor takes, as shipped.

macro_rules! constants {
    ($($(#[$about:meta])* $name:ident = $value:expr,)*) => {
        /// Nanoseconds per step.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct Constants {
            $($(#[$about])* pub $name: f64,)*
        }

        impl Constants {
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];
            /// What a server uses until it is calibrated.
            pub const SHIPPED: Constants = Constants { $($name: $value,)* };

            /// The values, in the order of [`Constants::NAMES`].
            pub fn values(&self) -> Vec<f64> {
                vec![$(self.$name),*]
            }

            /// Constants with the value that `value` gives for each name.
            pub fn from_names(mut value: impl FnMut(&str) -> f64) -> Constants {
                Constants { $($name: value(stringify!($name)),)* }
            }
        }
    };
}

constants! {
    /// Opening a page that is in the server's buffers, in a sequential scan.
    scan_page = 220.0,
    /// Copying a page from the operating system's cache.
    cached_read = 2500.0,
    /// Reading a page from storage, after its neighbour and at random.
    seq_read = 14000.0,
    random_read = 56000.0,
    scan_row = 26.0,
    /// Unpacking one column of a row.
    column = 2.0,
    /// A comparison, or another simple operator.
    operator = 8.3,
    /// Handing a row from a scan to its parent.
    scan_output = 4.2,
    /// Starting an index scan, and one comparison on the way down.
    index_descent = 270.0,
    index_compare = 19.0,
    index_entry = 12.0,
    index_only_row = 17.0,
    /// Fetching the row that an entry points to, and first moving to another page.
    heap_fetch = 40.0,
    heap_page = 59.0,
    bitmap_start = 380.0,
    bitmap_row = 48.0,
    bitmap_page = 240.0,
    /// A random access that misses the core's cache, and what it adds to miss the shared one too.
    cache_miss = 29.0,
    memory_miss = 93.0,
    /// Handing a row from a join to its parent, and copying 8 bytes of it.
    join_output = 3.1,
    word = 2.8,
    hash_start = 3100.0,
    hash_build = 40.0,
    hash_probe = 33.0,
    hash_match = 22.0,
    /// Writing a row to a temporary file and reading it back.
    spill_row = 25.0,
    loop_outer = 19.0,
    store_row = 16.0,
    replay_row = 15.0,
    memo_lookup = 86.0,
    memo_miss = 51.0,
    memo_row = 14.0,
    sort_row = 47.0,
    sort_compare = 2.0,
    merge_step = 14.0,
    merge_match = 10.0,
}
