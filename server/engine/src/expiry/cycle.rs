//! The cycle hands out turns to the shards' workers.
//!
//! Time is divided into periods, `hz` to a second, each with one budget for all workers. A period
//! opens with a slow cycle. After it, fast cycles run while work is known to be left: in `guided`
//! mode whenever a deadline has passed, and in `random` mode if the last cycle ran out of time.
//!
//! A cycle gives up to 16 turns, each to the shard at `current_db`. The cursor moves on before the
//! turn, so a shard that uses up the time is the last to be served again. A cycle ends after its
//! 16th turn, when the budget is spent, or when its own time is over.

use std::time::Duration;

use parking_lot::Mutex;

use super::budget::{Budget, Turn};
use super::worker::Outcome;
use crate::clock::Now;
use crate::deadline::Due;
use crate::store::Store;
use crate::{CycleStats, Keyspace, Role, SHARDS, Sampling, Settings};

/// The longest that a fast cycle lasts.
const FAST_CYCLE: Duration = Duration::from_millis(1);
/// The least time from the start of one fast cycle to the start of the next.
const FAST_CYCLE_SPACING: Duration = Duration::from_millis(2);
/// How long to wait for the log when it has fallen behind.
const CONGESTION_WAIT: Duration = Duration::from_millis(5);

/// Which cycles a thread takes part in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cycles {
    /// Slow and fast ones. Exactly one thread does this, and rests in [`Keyspace::rest_expiry`].
    All,
    /// Slow ones, to take turns side by side where the budget exceeds one core.
    Slow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    Slow,
    Fast,
}

#[derive(Default)]
pub(crate) struct Cycle {
    budget: Budget,
    schedule: Mutex<Schedule>,
}

#[derive(Default)]
struct Schedule {
    current_db: usize,
    period_ends_at: Duration,
    next_fast_at: Duration,
    running: Option<Running>,
    turns_under_way: usize,
    /// Whether the last cycle ran out of time.
    behind: bool,
    stats: CycleStats,
}

#[derive(Clone, Copy)]
struct Running {
    pace: Pace,
    turns_left: usize,
    ends_at: Duration,
}

impl Keyspace {
    /// Runs the cycle that is due, if one is, and returns how long to rest before the next call.
    ///
    /// `pause` is called after each millisecond of work, to let other threads run.
    pub fn run_expiry(&self, cycles: Cycles, mut pause: impl FnMut()) -> Duration {
        let settings = self.settings();
        if !settings.active_expiry || self.role() != Role::Primary {
            return period(&settings);
        }
        if self.feed().is_congested() {
            return CONGESTION_WAIT;
        }
        let mut paused_at = self.clock.monotonic();
        if let Err(rest) = self.join_cycle(cycles, &settings, paused_at) {
            return rest;
        }
        while let Some((shard, running)) = self.next_turn(&settings) {
            let mut turn = Turn {
                budget: &self.cycle.budget,
                clock: &self.clock,
                ends_at: running.ends_at,
                charged_to: self.clock.monotonic(),
                spent: Duration::ZERO,
                paused_at: &mut paused_at,
                pause: &mut pause,
            };
            let outcome =
                self.workers[shard].take_turn(self, settings.sampling, running.pace, &mut turn);
            let mut schedule = self.cycle.schedule.lock();
            schedule.turns_under_way -= 1;
            if outcome == Outcome::OutOfTime {
                schedule.run_out(running.ends_at);
                break;
            }
        }
        Duration::ZERO
    }

    /// Sleeps between calls of [`Keyspace::run_expiry`], until a write sets an earlier deadline.
    pub fn rest_expiry(&self, at_most: Duration) {
        self.parts.alarm.bell.rest(at_most);
    }

    /// How many turns may run side by side: one for each core's worth of budget.
    pub fn expiry_concurrency(&self, budget_percent: u32) -> usize {
        (self.options.threads * budget_percent as usize)
            .div_ceil(100)
            .clamp(1, SHARDS)
    }

    pub(crate) fn budget_per_period(&self, settings: &Settings) -> Duration {
        period(settings) * self.options.threads as u32 * settings.budget_percent / 100
    }

    /// Starts a cycle or joins the one that is running, or else says how long to rest.
    fn join_cycle(
        &self,
        cycles: Cycles,
        settings: &Settings,
        now: Duration,
    ) -> Result<(), Duration> {
        let mut schedule = self.cycle.schedule.lock();
        schedule.period_ends_at = schedule.period_ends_at.min(now + period(settings));
        if now >= schedule.period_ends_at {
            schedule.period_ends_at = now + period(settings);
            self.cycle.budget.refill(self.budget_per_period(settings));
            schedule.stats.slow_cycles += 1;
            let ends_at = schedule.period_ends_at;
            schedule.start(Pace::Slow, ends_at);
        }
        let rest_of_period = schedule.period_ends_at - now;
        let crowded = schedule.turns_under_way >= self.expiry_concurrency(settings.budget_percent);
        match (cycles, schedule.running) {
            (Cycles::All, _) if crowded => return Err(FAST_CYCLE),
            (Cycles::All, None) => {}
            (Cycles::All, Some(_)) => return Ok(()),
            (Cycles::Slow, Some(running)) if running.pace == Pace::Slow && !crowded => {
                return Ok(());
            }
            (Cycles::Slow, _) => return Err(rest_of_period),
        }

        self.parts.alarm.silence();
        let work_in = match settings.sampling {
            _ if self.cycle.budget.is_spent() => Duration::MAX,
            Sampling::Guided => self.time_to_next_deadline(rest_of_period),
            Sampling::Random if schedule.behind => Duration::ZERO,
            Sampling::Random => Duration::MAX,
        };
        let rest = work_in.max(schedule.next_fast_at.saturating_sub(now));
        if !rest.is_zero() {
            return Err(rest.min(rest_of_period));
        }
        schedule.next_fast_at = now + FAST_CYCLE_SPACING;
        schedule.stats.fast_cycles += 1;
        schedule.start(Pace::Fast, now + FAST_CYCLE);
        Ok(())
    }

    /// Also sets the alarm, for any earlier deadline that would fall within `horizon`.
    fn time_to_next_deadline(&self, horizon: Duration) -> Duration {
        let session = self.session();
        let (store, now) = (session.store(), session.cx.now);
        let horizon = Due(now.ms).later_by(horizon.as_millis() as u64 + 1);
        self.parts.alarm.set(horizon);
        let shards = (0..SHARDS).map(|shard| store.earliest_in_shard(shard));
        let earliest = shards.fold(horizon, Due::min);
        self.parts.alarm.set(if earliest.has_passed(now) {
            Due(0)
        } else {
            earliest
        });
        Duration::from_millis(earliest.0 + 1).saturating_sub(Duration::from_nanos(now.nanos))
    }

    /// Moves the cursor past the next shard that has something to do, and gives it the turn.
    fn next_turn(&self, settings: &Settings) -> Option<(usize, Running)> {
        let session = self.session();
        let mut schedule = self.cycle.schedule.lock();
        if schedule.turns_under_way >= self.expiry_concurrency(settings.budget_percent) {
            return None;
        }
        while let Some(mut running) = schedule.running.filter(|running| running.turns_left > 0) {
            let shard = schedule.current_db;
            let wanted = wants_turn(
                session.store(),
                shard,
                settings.sampling,
                running.pace,
                session.cx.now,
            );
            if wanted && (self.cycle.budget.is_spent() || self.clock.monotonic() >= running.ends_at)
            {
                schedule.run_out(running.ends_at);
                return None;
            }
            schedule.current_db = (shard + 1) % SHARDS;
            running.turns_left -= 1;
            schedule.running = Some(running);
            if wanted {
                schedule.turns_under_way += 1;
                return Some((shard, running));
            }
        }
        schedule.running = None;
        None
    }
}

fn wants_turn(store: &Store, shard: usize, sampling: Sampling, pace: Pace, now: Now) -> bool {
    let earliest = store.earliest_in_shard(shard);
    match (sampling, pace) {
        (Sampling::Guided, Pace::Fast) => earliest.has_passed(now),
        _ => earliest != Due::NEVER,
    }
}

fn period(settings: &Settings) -> Duration {
    Duration::from_secs(1) / settings.hz
}

impl Schedule {
    fn start(&mut self, pace: Pace, ends_at: Duration) {
        self.behind = false;
        self.running = Some(Running {
            pace,
            turns_left: SHARDS,
            ends_at,
        });
    }

    /// Ends, for lack of time, the cycle that was to end at `ends_at`.
    fn run_out(&mut self, ends_at: Duration) {
        self.running.take_if(|running| running.ends_at == ends_at);
        self.stats.cycles_out_of_budget += u64::from(!self.behind);
        self.behind = true;
    }
}

impl Cycle {
    pub fn stats(&self) -> CycleStats {
        let schedule = self.schedule.lock();
        CycleStats {
            current_db: schedule.current_db,
            ..schedule.stats
        }
    }
}
