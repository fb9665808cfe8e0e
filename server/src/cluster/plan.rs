//! Which slots should move next. Every primary works this out from the same map.
//!
//! Groups get equal shares. A group with too many gives to one with too few, as many as suits
//! both, so no slot moves twice. A group takes part in one move at a time.

use std::{cmp::Reverse, collections::BTreeMap};

use wane_proto::slots;

use super::{View, stored::Move};

/// How many slots each group has beyond its share, or lacks.
fn surpluses(view: &View) -> BTreeMap<&str, isize> {
    let held = |group: &str| view.map.slots_of(group).len().cast_signed();
    let groups = view.map.shares.iter();
    let mut surpluses: BTreeMap<_, _> =
        groups.map(|(group, _)| (&group[..], held(group))).collect();
    let takes_part = |&(group, held): &(&str, isize)| {
        !view.map.shares[group].draining && (held > 0 || view.primary(group).is_some())
    };
    let mut sharers: Vec<_> = surpluses.clone().into_iter().filter(takes_part).collect();
    // The odd slots stay where they are.
    sharers.sort_by_key(|&(_, held)| Reverse(held));
    for (nth, &(group, held)) in sharers.iter().enumerate() {
        let share = slots::COUNT / sharers.len() + usize::from(nth < slots::COUNT % sharers.len());
        surpluses.insert(group, held - share.cast_signed());
    }
    surpluses
}

pub fn is_balanced(view: &View) -> bool {
    let is_even = surpluses(view).values().all(|&surplus| surplus == 0);
    is_even && view.map.moves.is_empty() && !view.map.shares.is_empty()
}

/// The move that a group should begin now, if any.
pub fn next_move(view: &View, from: &str) -> Option<Move> {
    let moves = &view.map.moves;
    let is_free = |group: &str| {
        moves
            .iter()
            .all(|each| each.from != group && each.to != group)
    };
    let surpluses = surpluses(view);
    let spare = *surpluses
        .get(from)
        .filter(|&&spare| spare > 0 && is_free(from))?;
    let takers = surpluses
        .iter()
        .filter(|&(to, &surplus)| surplus < 0 && is_free(to));
    let takers = takers.filter_map(|(&to, &surplus)| Some((to, -surplus, view.primary(to)?)));
    // At random, so that a group that can't take its share does not keep the others from theirs.
    let (to, lacking, target) = takers.min_by_key(|_| rand::random::<u32>())?;
    let slots = view
        .map
        .slots_of(from)
        .highest(spare.min(lacking).cast_unsigned());
    Some(Move {
        id: rand::random(),
        from: from.to_owned(),
        to: to.to_owned(),
        slots: slots.into_bounds(),
        from_term: view.primary(from)?.term,
        to_term: target.term,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::{
        Slots,
        reshard::hand_over,
        stored::{Handover, SlotMap},
    };

    /// Runs moves until there are none, and returns how many slots they took.
    fn settle(view: &mut View, change: impl FnOnce(&mut SlotMap)) -> usize {
        let (mut map, mut moved) = (SlotMap::clone(&view.map), 0);
        change(&mut map);
        loop {
            *view = view.clone().with("map", &map, 0);
            let next = map.shares.keys().find_map(|from| next_move(view, from));
            let Some(Move {
                from, to, slots, ..
            }) = next
            else {
                assert!(is_balanced(view));
                return moved;
            };
            moved += Slots::new(&slots).len();
            hand_over(
                &mut map,
                Handover {
                    from,
                    to,
                    slots,
                    ..Handover::default()
                },
            );
        }
    }

    fn sizes(view: &View) -> Vec<usize> {
        let sizes = view.owners().map(|group| view.map.slots_of(group).len());
        let mut sizes: Vec<_> = sizes.collect();
        sizes.sort_unstable();
        sizes
    }

    #[test]
    fn adding_and_draining_move_only_the_slots_that_they_must() {
        let mut view = ["a", "b", "c", "d"]
            .into_iter()
            .fold(View::default(), View::with_primary);
        let join = |map: &mut SlotMap, group: &str| {
            drop(map.shares.insert(group.to_owned(), Default::default()))
        };
        settle(&mut view, |map| {
            ["a", "b", "c"]
                .into_iter()
                .for_each(|group| join(map, group));
            map.shares.get_mut("a").unwrap().slots = Slots::all().into_bounds();
        });
        assert_eq!(sizes(&view), [5461, 5461, 5462]);
        assert_eq!(settle(&mut view, |map| join(map, "d")), 4096);
        assert_eq!(sizes(&view), [4096; 4]);
        let drain = |map: &mut SlotMap| map.shares.get_mut("a").unwrap().draining = true;
        assert_eq!(settle(&mut view, drain), 4096);
        assert_eq!(sizes(&view), [5461, 5461, 5462]);
        assert_eq!(settle(&mut view, |map| join(map, "without a primary")), 0);
    }
}
