//! Where in a stripe keys may be due.
//!
//! For each group of 16 slots there is a lower bound on the deadlines in it, and for each block
//! of 32 groups the least of those. A write can only lower a bound. A worker that has looked at
//! a whole group raises it again. That is half a byte a slot, however often keys are rewritten.

use std::ops::Range;

use crate::clock::Now;
use crate::deadline::Due;

const SLOTS_PER_GROUP: usize = 16;
const GROUPS_PER_BLOCK: usize = 32;

#[derive(Default)]
pub(super) struct DueIndex {
    /// The groups' bounds, then the blocks'.
    bounds: Box<[Due]>,
    groups: usize,
}

/// Sixteen neighbouring slots.
#[derive(Clone, Copy)]
pub(crate) struct Group(usize);

impl Group {
    pub fn slots(self) -> Range<usize> {
        self.0 * SLOTS_PER_GROUP..(self.0 + 1) * SLOTS_PER_GROUP
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl DueIndex {
    pub fn new(slots: usize) -> Self {
        let groups = slots.div_ceil(SLOTS_PER_GROUP);
        let bounds = vec![Due::NEVER; groups + groups.div_ceil(GROUPS_PER_BLOCK)].into();
        Self { bounds, groups }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.bounds)
    }

    /// Notes a deadline in a slot. True if that may have lowered [`DueIndex::earliest`].
    #[inline]
    pub fn lower(&mut self, slot: usize, due: Due) -> bool {
        let group = slot / SLOTS_PER_GROUP;
        for at in [group, self.groups + group / GROUPS_PER_BLOCK] {
            if self.bounds[at] <= due {
                return false;
            }
            self.bounds[at] = due;
        }
        true
    }

    /// Notes the true earliest deadline of a group, unless a rebuild has done away with the group.
    pub fn tighten(&mut self, Group(group): Group, earliest: Due) {
        if group >= self.groups {
            return;
        }
        self.bounds[group] = earliest;
        let block = group / GROUPS_PER_BLOCK;
        self.bounds[self.groups + block] = least(&self.bounds[self.groups_of(block)]);
    }

    pub fn earliest(&self) -> Due {
        least(&self.bounds[self.groups..])
    }

    /// A group in which something may be due.
    pub fn find(&self, now: Now) -> Option<Group> {
        let blocks = &self.bounds[self.groups..];
        let block = blocks.iter().position(|bound| bound.has_passed(now))?;
        let mut groups = self.groups_of(block);
        groups
            .find(|&group| self.is_due(Group(group), now))
            .map(Group)
    }

    pub fn is_due(&self, Group(group): Group, now: Now) -> bool {
        group < self.groups && self.bounds[group].has_passed(now)
    }

    fn groups_of(&self, block: usize) -> Range<usize> {
        block * GROUPS_PER_BLOCK..((block + 1) * GROUPS_PER_BLOCK).min(self.groups)
    }
}

fn least(bounds: &[Due]) -> Due {
    bounds.iter().copied().min().unwrap_or(Due::NEVER)
}
