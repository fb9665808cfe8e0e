//! Sets of slots.

use std::ops::{BitAnd, BitOr, RangeInclusive, Sub};

use wane_proto::{slots, v1::SlotRange};

const END: u32 = slots::COUNT as u32;

/// Strictly ascending bounds, in pairs: the first slot of a run, and the first after it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slots(Vec<u32>);

impl Slots {
    pub fn all() -> Self {
        Self(vec![0, END])
    }

    /// From stored bounds. Any that are out of order give the empty set.
    pub fn new(bounds: &[u32]) -> Self {
        let sound = bounds.len().is_multiple_of(2)
            && bounds.is_sorted_by(|a, b| a < b)
            && bounds.last() <= Some(&END);
        Self(if sound { bounds.to_vec() } else { Vec::new() })
    }

    pub fn into_bounds(self) -> Vec<u32> {
        self.0
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0.partition_point(|&bound| bound <= slot.into()) % 2 == 1
    }

    #[inline]
    pub fn contains_key(&self, key: &[u8]) -> bool {
        self.contains(slots::of(key))
    }

    pub fn covers(&self, other: &Self) -> bool {
        (other - self).is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.runs().map(|run| run.len()).sum()
    }

    pub fn first(&self) -> Option<u16> {
        self.runs().next().map(|run| *run.start())
    }

    pub fn runs(&self) -> impl DoubleEndedIterator<Item = RangeInclusive<u16>> + ExactSizeIterator {
        let pairs = self.0.as_chunks().0.iter();
        pairs.map(|&[first, end]| first as u16..=(end - 1) as u16)
    }

    pub fn to_ranges(&self) -> Vec<SlotRange> {
        let range = |run: RangeInclusive<u16>| SlotRange {
            first: (*run.start()).into(),
            last: (*run.end()).into(),
        };
        self.runs().map(range).collect()
    }

    /// The `count` highest.
    pub fn highest(&self, count: usize) -> Self {
        let lowest = self.runs().flatten().rev().take(count).last();
        lowest.map_or_else(Self::default, |slot| self & &Self(vec![slot.into(), END]))
    }

    fn combine(&self, other: &Self, keeps: fn(bool, bool) -> bool) -> Self {
        let mut bounds = [&self.0[..], &other.0[..]].concat();
        bounds.sort_unstable();
        let mut inside = false;
        bounds.retain(|&bound| {
            let kept = keeps(self.contains(bound as u16), other.contains(bound as u16));
            std::mem::replace(&mut inside, kept) != kept
        });
        Self(bounds)
    }
}

impl BitOr for &Slots {
    type Output = Slots;

    fn bitor(self, other: Self) -> Slots {
        self.combine(other, |ours, theirs| ours || theirs)
    }
}

impl BitAnd for &Slots {
    type Output = Slots;

    fn bitand(self, other: Self) -> Slots {
        self.combine(other, |ours, theirs| ours && theirs)
    }
}

impl Sub for &Slots {
    type Output = Slots;

    fn sub(self, other: Self) -> Slots {
        self.combine(other, |ours, theirs| ours && !theirs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_combine_into_the_fewest_runs() {
        let (a, b) = (Slots::new(&[0, 10, 20, 30]), Slots::new(&[10, 25, 99, END]));
        assert_eq!(&a | &b, Slots::new(&[0, 30, 99, END]));
        assert_eq!(&a & &b, Slots::new(&[20, 25]));
        assert_eq!(&a - &b, Slots::new(&[0, 10, 25, 30]));
        assert_eq!(a.highest(12), Slots::new(&[8, 10, 20, 30]));
        assert_eq!((a.highest(0).len(), a.highest(99).len()), (0, 20));
        assert!(Slots::all().covers(&b) && !a.covers(&b));
    }

    #[test]
    fn unsound_bounds_give_the_empty_set() {
        for bounds in [&[1][..], &[2, 1], &[1, 1], &[0, END + 1]] {
            assert!(Slots::new(bounds).is_empty());
        }
    }
}
