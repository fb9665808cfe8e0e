//! Trials gathered into medians, spreads, ratios and verdicts.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    contender::{Contender, Program},
    figure::{Figure, Goal, Judgement},
    machine::Machine,
    scenario::Scenario,
    trial::{Setup, Trial},
};
use crate::{
    audit::Faults,
    outcome::Outcome,
    report::{Plot, Report, Section, Table, Unit, Verdict},
};

/// One scenario's results.
#[derive(Serialize)]
pub struct Standings {
    #[serde(skip)]
    pub scenario: &'static Scenario,
    name: &'static str,
    work: String,
    /// The contender that ratios are taken to.
    baseline: Contender,
    figures: Vec<Row>,
    targets: Vec<Judgement>,
    notes: Vec<String>,
    /// Trials that went wrong. Their figures are left out.
    failures: Vec<String>,
    faults: Faults,
    /// From the first repeat.
    #[serde(skip)]
    plots: Vec<Plot>,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    figure: Figure,
    contenders: BTreeMap<Contender, Samples>,
}

#[derive(Default, Serialize)]
struct Samples {
    median: f64,
    min: f64,
    max: f64,
    /// Of this median to the baseline's.
    ratio: Option<f64>,
    /// In the order of the repeats.
    samples: Vec<f64>,
}

impl Samples {
    fn add(&mut self, value: f64) {
        self.samples.push(value);
        let mut sorted = self.samples.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        self.median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        (self.min, self.max) = (sorted[0], sorted[last]);
    }
}

impl Standings {
    pub fn new(scenario: &'static Scenario, setup: &Setup) -> Self {
        let baseline = scenario.goals.iter().find_map(Goal::baseline);
        Self {
            scenario,
            name: scenario.name,
            work: (scenario.work)(setup),
            baseline: baseline.unwrap_or(Contender::Valkey),
            figures: Vec::new(),
            targets: Vec::new(),
            notes: Vec::new(),
            failures: Vec::new(),
            faults: Faults::default(),
            plots: Vec::new(),
        }
    }

    pub fn add(&mut self, trial: Trial, error: Option<anyhow::Error>) {
        let (contender, faults) = (trial.contender, trial.faults());
        let causes = error
            .map(|error| format!("{error:#}."))
            .into_iter()
            .chain(faults.summary());
        let causes: Vec<_> = causes.collect();
        self.faults.add(faults);
        if !causes.is_empty() {
            self.failures
                .push(format!("{contender}: {}", causes.join(" ")));
            return;
        }
        for (figure, value) in trial.figures {
            let new = || Row {
                figure,
                contenders: BTreeMap::new(),
            };
            let row = find_or_push(&mut self.figures, |row| row.figure == figure, new);
            row.contenders.entry(contender).or_default().add(value);
        }
        for line in trial.lines {
            let new = || Plot::new(line.chart);
            let plot = find_or_push(&mut self.plots, |plot| plot.chart == line.chart, new);
            plot.add(line.label, line.points);
        }
        for note in trial.notes {
            find_or_push(&mut self.notes, |known| *known == note, || note.clone());
        }
    }

    fn conclude(&mut self) {
        for row in &mut self.figures {
            let base = row
                .contenders
                .get(&self.baseline)
                .map(|samples| samples.median);
            for samples in row.contenders.values_mut() {
                samples.ratio = base
                    .filter(|&base| base > 0.0)
                    .map(|base| samples.median / base);
            }
        }
        for goal in self.scenario.goals {
            let row = self.figures.iter().find(|row| row.figure == goal.figure);
            let median = |contender| Some(row?.contenders.get(&contender)?.median);
            self.targets.push(goal.judge(median));
        }
    }

    fn section(&self) -> Section {
        let ratio = format!("To {}", self.baseline);
        let mut table = Table::new(
            2,
            ["Figure", "Contender", "Median", "Least", "Most", &ratio],
        );
        for Row { figure, contenders } in &self.figures {
            let mut label = figure.label;
            for (contender, samples) in contenders {
                let mut row = vec![std::mem::take(&mut label).into(), contender.to_string()];
                row.extend([samples.median, samples.min, samples.max].map(|v| figure.unit.show(v)));
                row.push(
                    samples
                        .ratio
                        .map(|ratio| Unit::Times.show(ratio))
                        .unwrap_or_default(),
                );
                table.rows.push(row);
            }
        }
        let targets = self.targets.iter().map(|judgement| {
            let Judgement {
                verdict,
                target,
                finding,
                ..
            } = judgement;
            (*verdict, format!("{target} ({finding})"))
        });
        let failures = self
            .failures
            .iter()
            .map(|text| (Verdict::Failed, text.clone()));
        Section {
            title: self.name,
            text: self.work.clone(),
            table,
            verdicts: targets.chain(failures).collect(),
            notes: self.notes.clone(),
            plots: self.plots.clone(),
        }
    }
}

fn find_or_push<T>(items: &mut Vec<T>, is: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> &mut T {
    let index = items.iter().position(is).unwrap_or(items.len());
    if index == items.len() {
        items.push(new());
    }
    &mut items[index]
}

/// Everything that `compare` found.
#[derive(Serialize)]
pub struct Comparison<'a> {
    machine: &'a Machine,
    /// `None` for a program that is not installed.
    versions: BTreeMap<Program, Option<&'a str>>,
    wane_flags: &'a [String],
    keys: usize,
    repeats: usize,
    scenarios: Vec<Standings>,
    interrupted: bool,
}

impl<'a> Comparison<'a> {
    pub fn new(
        setup: &'a Setup,
        repeats: usize,
        mut scenarios: Vec<Standings>,
        interrupted: bool,
    ) -> Self {
        scenarios.iter_mut().for_each(Standings::conclude);
        let programs = setup.installed.programs.iter();
        Self {
            machine: &setup.machine,
            versions: programs
                .map(|(&program, binary)| (program, binary.as_ref().map(|b| &*b.version)))
                .collect(),
            wane_flags: &setup.wane_flags,
            keys: setup.keys,
            repeats,
            scenarios,
            interrupted,
        }
    }

    pub fn outcome(&self, require_targets: bool) -> Outcome {
        let mut faults = Faults::default();
        for standings in &self.scenarios {
            faults.add(standings.faults.clone());
            faults.errors += standings.failures.len() as u64;
        }
        match Outcome::of(&faults, self.interrupted) {
            Outcome::Done
                if require_targets && self.count(Verdict::Held) < self.verdicts().count() =>
            {
                Outcome::CheckFailed
            }
            outcome => outcome,
        }
    }

    pub fn report(&self) -> Report {
        let mut facts = vec![("Machine".into(), self.machine.to_string())];
        for (program, version) in &self.versions {
            let name = program.file_name();
            let absent = || format!("absent, so left out; install it, or give --{name}");
            facts.push((name.into(), version.map_or_else(absent, String::from)));
        }
        if !self.wane_flags.is_empty() {
            facts.push(("Wane's flags".into(), self.wane_flags.join(" ")));
        }
        let seats = self.machine.seats(true);
        let method = format!(
            "Medians on loopback; interleaved repeats: {}. Unless said, the server is pinned to \
             CPU {} and the generator to CPU {}, keys have 20 bytes, values 100, and TTLs an hour.",
            self.repeats, seats.server[0], seats.generator[0]
        );
        facts.push(("Method".into(), method));
        let [held, missed, unknown] =
            [Verdict::Held, Verdict::Missed, Verdict::Unknown].map(|v| self.count(v));
        let failed: usize = self
            .scenarios
            .iter()
            .map(|standings| standings.failures.len())
            .sum();
        let targets =
            format!("{held} held, {missed} missed, {unknown} unknown; {failed} trials failed");
        facts.push(("Wane's targets".into(), targets));
        if self.interrupted {
            facts.push(Report::interrupted());
        }
        Report {
            title: "Wane and its peers",
            facts,
            sections: self.scenarios.iter().map(Standings::section).collect(),
        }
    }

    fn verdicts(&self) -> impl Iterator<Item = Verdict> {
        let targets = self
            .scenarios
            .iter()
            .flat_map(|standings| &standings.targets);
        targets.map(|judgement| judgement.verdict)
    }

    fn count(&self, verdict: Verdict) -> usize {
        self.verdicts().filter(|&other| other == verdict).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        let mut samples = Samples::default();
        let medians = [9.0, 1.0, 2.0, 4.0].map(|value| {
            samples.add(value);
            samples.median
        });
        assert_eq!(medians, [9.0, 5.0, 2.0, 3.0]);
        assert_eq!((samples.min, samples.max), (1.0, 9.0));
    }
}
