//! What a scenario measures, and what Wane must reach.

use serde::Serialize;

use super::contender::Contender;
use crate::report::{Unit, Verdict};

/// Something that is measured once in a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Figure {
    /// For programs; unique in its scenario.
    pub name: &'static str,
    pub label: &'static str,
    pub unit: Unit,
}

impl Figure {
    pub const fn new(name: &'static str, label: &'static str, unit: Unit) -> Self {
        Self { name, label, unit }
    }

    pub const fn at_most(self, bound: f64) -> Goal {
        Goal {
            figure: self,
            bound: Bound::AtMost(bound),
            relative_to: None,
        }
    }

    pub const fn at_least(self, bound: f64) -> Goal {
        Goal {
            bound: Bound::AtLeast(bound),
            ..self.at_most(bound)
        }
    }
}

/// A bound on Wane's median.
#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub figure: Figure,
    bound: Bound,
    relative_to: Option<Contender>,
}

#[derive(Clone, Copy, Debug)]
enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

/// A goal, and how it went.
#[derive(Debug, Serialize)]
pub struct Judgement {
    figure: &'static str,
    pub target: String,
    /// A ratio, where the target is one.
    measured: Option<f64>,
    pub verdict: Verdict,
    #[serde(skip)]
    pub finding: String,
}

impl Goal {
    /// Makes the bound a multiple of that contender's median.
    pub const fn times(mut self, contender: Contender) -> Self {
        self.relative_to = Some(contender);
        self
    }

    pub fn baseline(&self) -> Option<Contender> {
        self.relative_to
    }

    pub fn judge(&self, median: impl Fn(Contender) -> Option<f64>) -> Judgement {
        let median = |contender| median(contender).ok_or(contender);
        let (measured, unit, whose) = match self.relative_to {
            None => (median(Contender::Wane), self.figure.unit, String::new()),
            Some(other) => {
                let ratio = median(Contender::Wane).and_then(|ours| Ok(ours / median(other)?));
                (ratio, Unit::Times, format!(" {other}'s"))
            }
        };
        let (words, bound, allowed) = match self.bound {
            Bound::AtMost(bound) => ("at most", bound, f64::NEG_INFINITY..=bound),
            Bound::AtLeast(bound) => ("at least", bound, bound..=f64::INFINITY),
        };
        let (verdict, finding) = match measured {
            Ok(value) if allowed.contains(&value) => (Verdict::Held, unit.show(value)),
            Ok(value) => (Verdict::Missed, unit.show(value)),
            Err(absent) => (Verdict::Unknown, format!("no figure for {absent}")),
        };
        Judgement {
            figure: self.figure.name,
            target: format!("{}: {words} {}{whose}", self.figure.label, unit.show(bound)),
            measured: measured.ok(),
            verdict,
            finding,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Contender::*, *};

    const RATE: Figure = Figure::new("rate", "Rate", Unit::Count);

    fn verdict(goal: Goal, wane: f64, valkey: Option<f64>) -> Verdict {
        let median = |contender| {
            if contender == Wane {
                Some(wane)
            } else {
                valkey
            }
        };
        goal.judge(median).verdict
    }

    #[test]
    fn a_goal_holds_up_to_its_bound_and_is_unknown_without_its_baseline() {
        assert_eq!(verdict(RATE.at_most(5.0), 5.0, None), Verdict::Held);
        assert_eq!(verdict(RATE.at_most(5.0), 5.1, None), Verdict::Missed);
        assert_eq!(verdict(RATE.at_most(5.0), f64::NAN, None), Verdict::Missed);
        let faster = RATE.at_least(1.5).times(Valkey);
        assert_eq!(verdict(faster, 150.0, Some(100.0)), Verdict::Held);
        assert_eq!(verdict(faster, 149.0, Some(100.0)), Verdict::Missed);
        assert_eq!(verdict(faster, 150.0, None), Verdict::Unknown);
    }
}
