//! The scenarios, one to a file. Each states its work, its contenders and Wane's targets.

mod dead_share;
mod growth;
mod idle;
mod lag;
mod latency;
mod miss_ratio_real;
mod miss_ratio_zipf;
mod overhead;
mod persistence;
mod size_shift;
mod storm;
mod throughput_evicting;
mod throughput_pipeline;
mod throughput_resp;
mod throughput_unary;

use anyhow::Result;
use futures_util::future::LocalBoxFuture;

use super::{
    contender::Contender::{self, *},
    figure::{Figure, Goal},
    trial::{Setup, Trial},
};
use crate::report::{Axis, Chart, Unit};

pub struct Scenario {
    pub name: &'static str,
    /// Says what is done, with the sizes of this run.
    pub work: fn(&Setup) -> String,
    pub contenders: &'static [Contender],
    pub goals: &'static [Goal],
    pub needs_trace: bool,
    pub run: for<'a> fn(&'a mut Trial) -> LocalBoxFuture<'a, Result<()>>,
}

static ALL: [Scenario; 15] = [
    lag::SCENARIO,
    dead_share::SCENARIO,
    storm::SCENARIO,
    idle::SCENARIO,
    overhead::SCENARIO,
    size_shift::SCENARIO,
    miss_ratio_zipf::SCENARIO,
    miss_ratio_real::SCENARIO,
    throughput_resp::SCENARIO,
    throughput_pipeline::SCENARIO,
    throughput_unary::SCENARIO,
    throughput_evicting::SCENARIO,
    latency::SCENARIO,
    growth::SCENARIO,
    persistence::SCENARIO,
];

/// Each stands for the scenarios whose names begin with it.
const FAMILIES: [&str; 2] = ["miss-ratio", "throughput"];

const EACH_PROGRAM: &[Contender] = &[Wane, Valkey, Redis, Memcached];
/// memcached announces no expiry, and has no cycle to compare.
const EACH_EXPIRY: &[Contender] = &[Wane, WaneRandom, Valkey, ValkeyTuned, Redis];
const EACH_EVICTION: &[Contender] = &[Wane, Valkey, ValkeyLfu, Redis, Memcached];

const MISS_RATIO: Figure = Figure::new("miss_ratio", "Miss ratio", Unit::Fraction);
const PEAK_GROWTH: Figure = Figure::new(
    "peak_growth",
    "Peak resident growth, to the limit",
    Unit::Times,
);

const MEMORY: Chart = Chart {
    name: "memory",
    title: "Memory over time",
    x: Axis::Linear("time", Unit::Seconds),
    y: Axis::Linear("resident beyond the idle process", Unit::Bytes),
};

/// What `--scenarios` takes.
pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|scenario| scenario.name).chain(FAMILIES)
}

/// The scenarios with these names, or all if there are none.
pub fn select(names: &[String]) -> impl Iterator<Item = &'static Scenario> {
    let named = |scenario: &Scenario| names.iter().any(|name| scenario.name.starts_with(name));
    ALL.iter()
        .filter(move |scenario| names.is_empty() || named(scenario))
}
