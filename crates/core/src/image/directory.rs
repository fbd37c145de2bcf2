//! Where each image lies in a cache's memory, and which ones make room for a new one.
//!
//! The memory is a row of pages, cut into blocks that are free or hold one image. A clock hand goes round the blocks,
//! as in the server's buffer pool. It passes over those that are pinned, and once over those that have been used since
//! it last came by. The first run of others that is long enough becomes the new block.
//!
//! The caller has a lock: shared for `&self`, exclusive for `&mut self`. Only [`Usage::unpin`] needs none. Nothing here
//! allocates.

use super::{ImageName, Serial};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

/// A claim gives up after looking at this many blocks, so that the time under the lock does not grow with the cache.
const MAX_STEPS: usize = 16_384;

/// What the directory has for each page. It describes the block that starts there, if one does.
#[derive(Clone, Copy, Default)]
pub struct Page {
    /// The block's pages; 0 in a new directory, which is one free block.
    length: u32,
    /// Of its image.
    words: u32,
    serial: Serial,
    /// `None` while it is free or being filled.
    name: Option<ImageName>,
    next_in_bucket: Option<u32>,
    /// Each page is also a bucket of the hash table of names.
    first_in_bucket: Option<u32>,
}

/// Who uses the block that starts at a page.
#[derive(Default)]
pub struct Usage {
    pins: AtomicU32,
    is_recent: AtomicBool,
}

impl Usage {
    /// The holder must be done with the block's memory.
    pub fn unpin(&self) {
        self.pins.fetch_sub(1, Release);
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.load(Acquire) > 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    pub first_page: usize,
    pub pages: usize,
    /// The length of its image.
    pub words: usize,
    pub serial: Serial,
}

/// Room for an image.
pub struct Claim {
    pub block: Block,
    /// The images that were dropped for it.
    pub evicted: usize,
}

/// A view of a directory. Both slices have one member for each page, and start out with their defaults.
pub struct Directory<'a, Pages> {
    pub pages: Pages,
    pub usage: &'a [Usage],
}

impl<Pages: Deref<Target = [Page]>> Directory<'_, Pages> {
    /// The block with this name, pinned.
    pub fn find(&self, name: ImageName) -> Option<Block> {
        let first = self.pages[self.bucket(name)].first_in_bucket;
        let mut chain = std::iter::successors(first, |&at| self.pages[at as usize].next_in_bucket);
        let at = chain.find(|&at| self.pages[at as usize].name == Some(name))? as usize;
        self.usage[at].pins.fetch_add(1, Relaxed);
        self.usage[at].is_recent.store(true, Relaxed);
        Some(self.block(at))
    }

    /// The blocks that have a name.
    pub fn images(&self) -> impl Iterator<Item = Block> {
        let next = |&at: &usize| Some(at + self.block(at).pages).filter(|&next| next < self.pages.len());
        std::iter::successors(Some(0), next).filter(|&at| self.pages[at].name.is_some()).map(|at| self.block(at))
    }

    fn block(&self, at: usize) -> Block {
        let Page { length, words, serial, .. } = self.pages[at];
        let pages = if length == 0 { self.pages.len() } else { length as usize };
        Block { first_page: at, pages, words: words as usize, serial }
    }

    fn bucket(&self, name: ImageName) -> usize {
        FxBuildHasher.hash_one(name) as usize % self.pages.len()
    }

    /// The start of a run of at least `pages` pages that can be given up.
    fn sweep(&self, hand: &mut usize, pages: usize) -> Option<usize> {
        let (mut start, mut laps) = (*hand, 0);
        for _ in 0..MAX_STEPS {
            if *hand == self.pages.len() {
                (*hand, start, laps) = (0, 0, laps + 1);
            }
            // The first lap is only a part of one, and the second may do no more than clear the marks.
            if laps > 2 {
                break;
            }
            let usage = &self.usage[*hand];
            *hand += self.block(*hand).pages;
            if usage.is_pinned() || usage.is_recent.swap(false, Relaxed) {
                start = *hand;
            } else if *hand - start >= pages {
                return Some(start);
            }
        }
        None
    }
}

impl<Pages: DerefMut<Target = [Page]>> Directory<'_, Pages> {
    /// A pinned block without a name, for an image of `words` in `pages`. Unless it gets a name, it is free again once
    /// it is unpinned. `hand` starts at 0, and is kept between claims.
    pub fn claim(&mut self, hand: &mut usize, pages: usize, words: u32, serial: Serial) -> Option<Claim> {
        if pages == 0 || pages > self.pages.len() {
            return None;
        }
        let start = self.sweep(hand, pages)?;
        let (mut end, mut evicted) = (start, 0);
        while end < *hand {
            evicted += usize::from(self.forget(end));
            end += self.block(end).pages;
        }
        *hand = start + pages;
        if *hand < end {
            self.pages[*hand].length = (end - *hand) as u32;
        }
        self.pages[start] = Page { length: pages as u32, words, serial, ..self.pages[start] };
        self.usage[start].pins.store(1, Relaxed);
        Some(Claim { block: self.block(start), evicted })
    }

    /// Lets others find a claimed block that has been filled. If another has got the name meanwhile, that one is
    /// returned, pinned, and this one stays without a name.
    pub fn publish(&mut self, block: Block, name: ImageName) -> Option<Block> {
        if let Some(earlier) = self.find(name) {
            return Some(earlier);
        }
        let (at, bucket) = (block.first_page, self.bucket(name));
        self.pages[at].next_in_bucket = self.pages[bucket].first_in_bucket.replace(at as u32);
        self.pages[at].name = Some(name);
        None
    }

    /// Takes a block's name away. False if it had none.
    fn forget(&mut self, at: usize) -> bool {
        let Some(name) = self.pages[at].name.take() else { return false };
        let (ours, next, bucket) = (Some(at as u32), self.pages[at].next_in_bucket.take(), self.bucket(name));
        let first = self.pages[bucket].first_in_bucket;
        let mut chain = std::iter::successors(first, |&at| self.pages[at as usize].next_in_bucket);
        match chain.find(|&before| self.pages[before as usize].next_in_bucket == ours) {
            Some(before) => self.pages[before as usize].next_in_bucket = next,
            None => self.pages[bucket].first_in_bucket = next,
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    struct Cache {
        pages: Vec<Page>,
        usage: Vec<Usage>,
        hand: usize,
    }

    fn name(number: u64) -> ImageName {
        ImageName::Degrees { source: number }
    }

    impl Cache {
        fn new(pages: usize) -> Cache {
            Cache {
                pages: vec![Page::default(); pages],
                usage: (0..pages).map(|_| Usage::default()).collect(),
                hand: 0,
            }
        }

        fn directory(&mut self) -> Directory<'_, &mut [Page]> {
            Directory { pages: &mut self.pages, usage: &self.usage }
        }

        fn claim(&mut self, pages: usize, serial: Serial) -> Option<Block> {
            let mut directory = Directory { pages: &mut self.pages[..], usage: &self.usage };
            Some(directory.claim(&mut self.hand, pages, 1, serial)?.block)
        }

        fn add(&mut self, number: u64, pages: usize) -> Option<Block> {
            let block = self.claim(pages, number)?;
            assert_eq!(self.directory().publish(block, name(number)), None);
            Some(block)
        }

        fn unpin(&self, block: Option<Block>) {
            self.usage[block.unwrap().first_page].unpin();
        }

        fn serials(&mut self) -> Vec<Serial> {
            self.directory().images().map(|block| block.serial).collect()
        }
    }

    #[test]
    fn an_image_that_was_used_again_outlasts_a_newer_one() {
        let mut cache = Cache::new(9);
        for number in 1..=3 {
            let block = cache.add(number, 3);
            cache.unpin(block);
        }
        let used = cache.directory().find(name(1));
        cache.unpin(used);
        cache.add(4, 2);
        assert_eq!(cache.serials(), [1, 4, 3]);
        assert_eq!(cache.directory().find(name(2)), None);
    }

    #[test]
    fn pinned_images_stay_and_a_claim_needs_its_pages_in_a_row() {
        let mut cache = Cache::new(9);
        let [first, middle, last] = [1, 2, 3].map(|number| cache.add(number, 3));
        assert_eq!(cache.add(4, 1), None);
        cache.unpin(first);
        cache.unpin(last);
        assert_eq!(cache.add(4, 4), None);
        assert_eq!(cache.serials(), [1, 2, 3]);
        cache.unpin(middle);
        assert_eq!(cache.add(4, 10), None);
        assert!(cache.add(4, 9).is_some());
        assert_eq!(cache.serials(), [4]);
    }

    #[test]
    fn of_two_that_fill_the_same_name_the_first_wins_and_the_other_block_is_free_again() {
        let mut cache = Cache::new(4);
        let [slow, fast] = [1, 2].map(|serial| cache.claim(2, serial).unwrap());
        assert_eq!(cache.directory().publish(fast, name(7)), None);
        assert_eq!(cache.directory().publish(slow, name(7)), Some(fast));
        cache.unpin(Some(slow));
        assert_eq!(cache.add(3, 2).map(|block| block.first_page), Some(slow.first_page));
    }

    #[test]
    fn no_order_of_uses_overwrites_a_pinned_block_or_finds_another_names() {
        const PAGES: usize = 61;
        let (mut cache, mut random) = (Cache::new(PAGES), SmallRng::seed_from_u64(1));
        let (mut memory, mut pinned, mut hits) = ([0; PAGES], Vec::<Block>::new(), 0);
        let pages_of = |block: &Block| block.first_page..block.first_page + block.pages;
        for _ in 0..50_000 {
            let number = random.random_range(1..40);
            let is_listed = cache.serials().contains(&number);
            let found = cache.directory().find(name(number));
            assert_eq!(found.map(|block| block.serial), is_listed.then_some(number));
            if let Some(block) = found {
                hits += 1;
                pinned.push(block);
            } else if let Some(block) = cache.add(number, random.random_range(1..9)) {
                memory[pages_of(&block)].fill(number);
                pinned.push(block);
            }
            assert!(pinned.iter().all(|block| memory[pages_of(block)].iter().all(|&it| it == block.serial)));
            while pinned.len() > random.random_range(0..12) {
                cache.unpin(Some(pinned.swap_remove(random.random_range(0..pinned.len()))));
            }
        }
        assert!((5_000..45_000).contains(&hits), "{hits}");
    }
}
