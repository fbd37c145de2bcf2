//! A binary heap of numbers, for a comparison that may leave by a jump. The standard one is unsound after that.

/// Moves one entry down to its place. The entries below it must be heaps.
pub fn sift_down(heap: &mut [usize], mut at: usize, mut is_before: impl FnMut(usize, usize) -> bool) {
    loop {
        let (left, right) = (2 * at + 1, 2 * at + 2);
        let child = if right < heap.len() && is_before(heap[right], heap[left]) { right } else { left };
        if child >= heap.len() || !is_before(heap[child], heap[at]) {
            return;
        }
        heap.swap(at, child);
        at = child;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_out_in_order() {
        for size in 0..40 {
            let mut heap: Vec<usize> = (0..size).map(|at| at * 7 % 11).collect();
            let mut expected = heap.clone();
            expected.sort_unstable();
            for at in (0..size / 2).rev() {
                sift_down(&mut heap, at, |a, b| a < b);
            }
            for least in expected {
                assert_eq!(heap.swap_remove(0), least);
                sift_down(&mut heap, 0, |a, b| a < b);
            }
        }
    }
}
