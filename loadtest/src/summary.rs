//! The results of sending load to one server, as `run` and `replay` report them.

use serde::Serialize;

use crate::{
    audit::Faults,
    flags::Output,
    outcome::{Failure, Outcome},
    report::{Axis, Chart, Plot, Report, Section, Table, Unit},
    tally::Percentiles,
    target::{Protocol, Target},
    traffic::Stretch,
};

const THROUGHPUT: Chart = Chart {
    name: "throughput",
    title: "Throughput over time",
    x: Axis::Linear("time", Unit::Seconds),
    y: Axis::Linear("operations a second", Unit::Count),
};

#[derive(Debug, Serialize)]
pub struct Summary {
    #[serde(skip)]
    title: &'static str,
    server: String,
    protocol: Protocol,
    description: String,
    measurements: Vec<Measurement>,
    pub notes: Vec<String>,
    faults: Faults,
    interrupted: bool,
}

/// One steady load.
#[derive(Debug, Serialize)]
struct Measurement {
    offered_rate: Option<usize>,
    seconds: f64,
    operations: u64,
    rate: f64,
    hits: u64,
    misses: u64,
    miss_ratio: Option<f64>,
    latency_seconds: Percentiles,
    /// Operations of an open loop that were still waiting for a connection at the end.
    unsent: u64,
    generator_cores: f64,
    generator_bound: bool,
    #[serde(skip)]
    percentiles: Vec<(f64, f64)>,
    #[serde(skip)]
    timeline: Vec<(f64, f64)>,
}

/// A measurement under way.
#[derive(Debug, Default)]
pub struct Recording {
    pub total: Stretch,
    pub offered_rate: Option<usize>,
    pub unsent: u64,
    timeline: Vec<(f64, f64)>,
}

impl Recording {
    /// A longer timeline loses every other point.
    const MOST_POINTS: usize = 2000;

    pub fn add(&mut self, lap: &Stretch) {
        self.total.add(lap);
        if self.timeline.len() == Self::MOST_POINTS {
            self.timeline = self.timeline.iter().copied().step_by(2).collect();
        }
        self.timeline
            .push((self.total.elapsed.as_secs_f64(), lap.rate()));
    }
}

impl Summary {
    pub fn new(title: &'static str, target: &Target, description: String) -> Self {
        Self {
            title,
            server: target.address().into(),
            protocol: target.protocol,
            description,
            measurements: Vec::new(),
            notes: Vec::new(),
            faults: Faults::default(),
            interrupted: false,
        }
    }

    pub fn add(&mut self, recording: Recording, generator_threads: usize) {
        let Recording {
            total,
            offered_rate,
            unsent,
            timeline,
        } = recording;
        let busy = total.generator_cores() / generator_threads as f64;
        let measurement = Measurement {
            offered_rate,
            seconds: total.elapsed.as_secs_f64(),
            operations: total.tally.operations,
            rate: total.rate(),
            hits: total.tally.hits,
            misses: total.tally.misses,
            miss_ratio: total.tally.miss_ratio(),
            latency_seconds: total.tally.latency.percentiles(),
            unsent,
            generator_cores: total.generator_cores(),
            generator_bound: busy >= Stretch::GENERATOR_BOUND,
            percentiles: total.tally.latency.curve(),
            timeline,
        };
        let load = measurement.label();
        if measurement.generator_bound {
            let busy = Unit::Share.show(busy);
            self.notes.push(format!(
                "{load}: the generator was the bottleneck ({busy} busy); the server may do more."
            ));
        }
        if unsent > measurement.operations / 100 {
            self.notes.push(format!(
                "{load}: the rate was not reached. {unsent} operations were due but never sent, \
                 and would have waited longer than those shown."
            ));
        }
        self.measurements.push(measurement);
    }

    pub fn publish(
        mut self,
        target: &Target,
        output: &Output,
        interrupted: bool,
    ) -> Result<Outcome, Failure> {
        self.faults = target.audit().faults();
        self.interrupted = interrupted;
        output
            .publish(&self.report(), &self)
            .map_err(Failure::Usage)?;
        Ok(Outcome::of(&self.faults, interrupted))
    }

    fn report(&self) -> Report {
        let header = [
            "Load",
            "Operations",
            "A second",
            "p50",
            "p90",
            "p99",
            "p99.9",
            "Worst",
            "Misses",
            "Miss ratio",
        ];
        let mut table = Table::new(1, header);
        let mut percentiles = Plot::new(Chart::PERCENTILES);
        let mut throughput = Plot::new(THROUGHPUT);
        for measurement in &self.measurements {
            table.rows.push(measurement.row());
            percentiles.add(measurement.label(), measurement.percentiles.clone());
            throughput.add(measurement.label(), measurement.timeline.clone());
        }
        let mut sweep = Plot::new(Chart::LATENCY_AGAINST_THROUGHPUT);
        let points = |pick: fn(&Percentiles) -> f64| {
            let measurements = self.measurements.iter();
            measurements
                .map(|m| (m.rate, pick(&m.latency_seconds)))
                .collect()
        };
        sweep.add("p99".into(), points(|latency| latency.p99));
        sweep.add("p50".into(), points(|latency| latency.p50));

        let server = format!("{} over {}", self.server, self.protocol.name());
        let mut facts = vec![("Server".into(), server)];
        if self.interrupted {
            facts.push(Report::interrupted());
        }
        Report {
            title: self.title,
            facts,
            sections: vec![Section {
                title: "results",
                text: self.description.clone(),
                table,
                verdicts: vec![self.faults.verdict()],
                notes: self.notes.clone(),
                plots: vec![sweep, percentiles, throughput],
            }],
        }
    }
}

impl Measurement {
    fn label(&self) -> String {
        let open = |rate| format!("{}/s offered", Unit::Count.show(rate as f64));
        self.offered_rate.map_or("closed loop".into(), open)
    }

    fn row(&self) -> Vec<String> {
        let Percentiles {
            p50,
            p90,
            p99,
            p999,
            max,
        } = self.latency_seconds;
        let mut row = vec![
            self.label(),
            self.operations.to_string(),
            Unit::Count.show(self.rate),
        ];
        row.extend([p50, p90, p99, p999, max].map(|time| Unit::Seconds.show(time)));
        row.push(self.misses.to_string());
        row.push(
            self.miss_ratio
                .map_or("-".into(), |ratio| Unit::Fraction.show(ratio)),
        );
        row
    }
}
