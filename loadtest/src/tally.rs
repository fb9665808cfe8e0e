//! Counts and latencies of the operations in a stretch of time.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// What was sent, and how long it took. Operations that failed or timed out count too.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub operations: u64,
    pub hits: u64,
    pub misses: u64,
    pub latency: Latencies,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.operations += other.operations;
        self.hits += other.hits;
        self.misses += other.misses;
        for step in other.latency.0.iter_recorded() {
            let (nanos, count) = (step.value_iterated_to(), step.count_at_value());
            self.latency.0.saturating_record_n(nanos, count);
        }
    }

    /// `None` without reads.
    pub fn miss_ratio(&self) -> Option<f64> {
        let reads = self.hits + self.misses;
        (reads > 0).then(|| self.misses as f64 / reads as f64)
    }
}

/// An HDR histogram of times of up to a day, to three significant digits.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

/// The usual summary of a histogram, in seconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Default for Latencies {
    fn default() -> Self {
        const DAY_NANOS: u64 = 86_400_000_000_000;
        Self(Histogram::new_with_max(DAY_NANOS, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    pub fn record(&mut self, time: Duration, count: u64) {
        self.0.saturating_record_n(time.as_nanos() as u64, count);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// In seconds.
    pub fn quantile(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1e9
    }

    pub fn percentiles(&self) -> Percentiles {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0].map(|q| self.quantile(q));
        Percentiles {
            p50,
            p90,
            p99,
            p999,
            max,
        }
    }

    /// Points for a percentile plot, as far as the samples reach: nines (2 is p99), and seconds.
    pub fn curve(&self) -> Vec<(f64, f64)> {
        let reach = (self.count() as f64).log10();
        let nines = (1..=120).map(|step| f64::from(step) / 20.0);
        nines
            .take_while(|&nines| nines <= reach)
            .map(|nines| (nines, self.quantile(1.0 - 10f64.powf(-nines))))
            .collect()
    }
}
