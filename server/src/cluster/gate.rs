//! Decides which slots this server may serve, and so lets only one server serve a slot.
//!
//! A request holds a [`Pass`] while it touches the keyspace, and never across an await. Whatever
//! takes slots away waits for the passes that are out, so afterwards no request is in them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::watch;
use wane_proto::{Reason, v1::Failure};

use super::{Slots, View, lease::Lease, stored::Move};

pub struct Gate {
    group: String,
    state: RwLock<State>,
    flushes: AtomicU64,
    /// The last term for which it was opened.
    opened: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    view: Arc<View>,
    /// The lease under which this server was last elected.
    lease: Option<Arc<Lease>>,
    /// The term in which it is primary.
    term: Option<u64>,
    /// The moves that are about to be handed over, from here or to here.
    suspended: Vec<Move>,
    /// Follows from the others.
    open: Slots,
}

/// The right to touch the keys of some slots.
pub struct Pass<'a> {
    gate: &'a Gate,
    state: RwLockReadGuard<'a, State>,
    leading: bool,
}

impl Gate {
    pub(super) fn new(group: String) -> Self {
        Self {
            group,
            state: RwLock::default(),
            flushes: AtomicU64::new(0),
            opened: watch::Sender::default(),
        }
    }

    #[inline]
    pub fn pass(&self) -> Pass<'_> {
        let state = self.state.read();
        Pass {
            leading: state.term.is_some() && state.is_leased(),
            gate: self,
            state,
        }
    }

    /// The term in which this server is primary.
    pub fn term(&self) -> Option<u64> {
        self.state.read().term
    }

    /// Whether writes that have been applied may be acknowledged. The process may have stood
    /// still since they passed.
    pub fn confirm(&self) -> Result<(), Failure> {
        if self.state.read().is_leased() {
            return Ok(());
        }
        Err(Reason::OutcomeUnknown.failure(
            "this server's lease ran out during the write, which a failover may have lost; \
             read the key again",
        ))
    }

    /// Asked under a stripe's lock, which the holder of a pass may be waiting for, so it never
    /// waits. A thread with a pass always gets the true answer. Any other may be told "no" during
    /// a change, and finds the dead key again later.
    pub(super) fn has_custody(&self, key: &[u8]) -> bool {
        let state = self.state.try_read_recursive();
        state.is_some_and(|state| state.open.contains_key(key) && state.is_leased())
    }

    pub(super) fn flushes(&self) -> u64 {
        self.flushes.load(SeqCst)
    }

    pub(super) fn show(&self, view: Arc<View>) {
        self.change(|state| state.view = view);
    }

    pub(super) fn open(&self, term: u64, lease: Arc<Lease>) {
        self.change(|state| (state.term, state.lease) = (Some(term), Some(lease)));
        self.opened.send_replace(term);
    }

    pub(super) async fn until_opened(&self, term: u64) {
        // The sender lives as long as the gate.
        let _ = self.opened.subscribe().wait_for(|&last| last >= term).await;
    }

    pub(super) fn close(&self) {
        self.change(|state| state.term = None);
    }

    /// Keeps a move's slots shut until the view shows how it has ended.
    pub(super) fn suspend(&self, attempt: &Move) {
        self.change(|state| state.suspended.push(attempt.clone()));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let state = &mut *self.state.write();
        change(state);
        let view = &state.view;
        let is_undecided = |attempt: &Move| view.revision == 0 || view.map.moves.contains(attempt);
        state.suspended.retain(is_undecided);
        let primary = view.primary(&self.group);
        let office = primary.map(|primary| (primary.term, primary.lease));
        let ours = state.term.zip(state.lease.as_ref().map(|lease| lease.id));
        state.open = match office.is_some() && office == ours {
            true => view.map.slots_of(&self.group),
            false => Slots::default(),
        };
        for attempt in &state.suspended {
            state.open = &state.open - &Slots::new(&attempt.slots);
        }
    }
}

impl State {
    #[inline]
    fn is_leased(&self) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.is_valid())
    }
}

impl Pass<'_> {
    #[inline]
    pub fn admits(&self, slot: u16) -> bool {
        self.leading && self.state.open.contains(slot)
    }

    /// The slots that it admits.
    pub fn slots(&self) -> Slots {
        match self.leading {
            true => self.state.open.clone(),
            false => Slots::default(),
        }
    }

    pub fn is_leading(&self) -> bool {
        self.leading
    }

    /// Whether this server is a primary that is handing no slots over, and being handed none.
    pub fn is_calm(&self) -> bool {
        self.leading && self.state.suspended.is_empty()
    }

    pub fn is_changing_hands(&self, slot: u16) -> bool {
        let mut suspended = self.state.suspended.iter();
        suspended.any(|attempt| Slots::new(&attempt.slots).contains(slot))
    }

    /// Whether all keys may be removed. An import that is under way then starts over.
    pub fn admits_flush(&self) -> bool {
        self.gate.flushes.fetch_add(self.is_calm().into(), SeqCst);
        self.is_calm()
    }
}

#[cfg(test)]
mod tests {
    use std::{thread, time::Instant};

    use super::*;
    use crate::cluster::stored::{Share, SlotMap};

    fn view(slots: [u32; 2], moves: &[Move]) -> Arc<View> {
        let mut map = SlotMap::default();
        let share: &mut Share = map.shares.entry("a".to_owned()).or_default();
        share.slots = slots.to_vec();
        map.moves = moves.to_vec();
        let mut view = View::default().with_primary("a").with("map", &map, 0);
        view.revision = 1;
        Arc::new(view)
    }

    fn open_gate() -> (Gate, Arc<Lease>) {
        let gate = Gate::new("a".to_owned());
        let lease = Arc::new(Lease::new(1, Instant::now(), 3600));
        gate.show(view([0, 10], &[]));
        assert!(!gate.pass().admits(0));
        gate.open(1, lease.clone());
        (gate, lease)
    }

    #[test]
    fn nothing_is_served_expired_or_acknowledged_without_a_valid_lease() {
        let (gate, lease) = open_gate();
        assert!(gate.pass().admits(0) && !gate.pass().admits(10));
        assert!(gate.has_custody(b"") && gate.confirm().is_ok());
        lease.end();
        assert!(!gate.pass().admits(0));
        assert!(!gate.has_custody(b"") && gate.confirm().is_err());
    }

    #[test]
    fn custody_never_waits_for_a_change() {
        let (gate, _lease) = open_gate();
        gate.change(|_| assert!(!gate.has_custody(b"")));
        thread::scope(|scope| {
            let _pass = gate.pass();
            scope.spawn(|| gate.close());
            while gate.state.try_read().is_some() {
                thread::yield_now();
            }
            assert!(gate.has_custody(b""));
        });
        assert!(!gate.has_custody(b""));
    }

    #[test]
    fn suspended_slots_stay_shut_until_the_move_is_decided() {
        let attempt = Move {
            slots: vec![5, 10],
            ..Move::default()
        };
        for (afterwards, reopens) in [([0, 10], true), ([0, 5], false)] {
            let (gate, _lease) = open_gate();
            gate.show(view([0, 10], std::slice::from_ref(&attempt)));
            gate.suspend(&attempt);
            assert!(gate.pass().admits(4) && !gate.pass().admits(5));
            assert!(!gate.pass().admits_flush());
            gate.show(view(afterwards, &[]));
            assert_eq!(gate.pass().admits(5), reopens);
            assert!(gate.pass().admits_flush());
        }
    }
}
