//! Results for people: tables on the terminal, an HTML page, SVG plots, and a progress bar.

mod html;
mod plot;
mod unit;

use std::{
    fmt, fs,
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub use plot::{Axis, Chart, Plot};
use serde::Serialize;
pub use unit::Unit;

use crate::flags::Output;

#[derive(Debug)]
pub struct Report {
    pub title: &'static str,
    pub facts: Vec<(String, String)>,
    pub sections: Vec<Section>,
}

#[derive(Debug)]
pub struct Section {
    pub title: &'static str,
    pub text: String,
    pub table: Table,
    pub verdicts: Vec<(Verdict, String)>,
    pub notes: Vec<String>,
    pub plots: Vec<Plot>,
}

#[derive(Debug)]
pub struct Table {
    /// So many columns, from the left, hold names; the others hold figures.
    labels: usize,
    header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Held,
    Missed,
    /// The server misbehaved, or could not be measured.
    Failed,
    /// A figure that the verdict needs is absent.
    Unknown,
}

impl Verdict {
    fn word(self) -> &'static str {
        match self {
            Self::Held => "held",
            Self::Missed => "MISSED",
            Self::Failed => "FAILED",
            Self::Unknown => "unknown",
        }
    }
}

impl Report {
    /// The fact that marks a partial report.
    pub fn interrupted() -> (String, String) {
        (
            "Interrupted".into(),
            "this is what was measured until then".into(),
        )
    }
}

impl Section {
    fn drawn_plots(&self) -> impl Iterator<Item = &Plot> {
        self.plots.iter().filter(|plot| !plot.is_empty())
    }
}

impl Table {
    pub fn new<'a>(labels: usize, header: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            labels,
            header: header.into_iter().map(String::from).collect(),
            rows: Vec::new(),
        }
    }
}

impl Output {
    /// Finds a path that can't be written now, and not after the measurement.
    pub fn check(&self) -> Result<()> {
        if let Some(directory) = &self.plots {
            fs::create_dir_all(directory)
                .with_context(|| format!("cannot create {directory:?}"))?;
        }
        if let Some(path) = &self.html {
            ensure!(
                !path.is_dir(),
                "--html needs a file, and {path:?} is a directory"
            );
            let directory = path.parent().filter(|parent| *parent != "");
            let probe = tempfile::tempfile_in(directory.unwrap_or(Path::new(".")));
            probe.with_context(|| format!("cannot write {path:?}"))?;
        }
        Ok(())
    }

    /// Prints the report, or `data` as JSON, and writes the files that were asked for.
    pub fn publish(&self, report: &Report, data: &impl Serialize) -> Result<()> {
        let text = match self.json {
            true => serde_json::to_string_pretty(data)? + "\n",
            false => report.to_string(),
        };
        let printed = io::stdout().write_all(text.as_bytes());
        let save = |path: &Path, text| {
            fs::write(path, text).with_context(|| format!("cannot write {path:?}"))
        };
        if let Some(path) = &self.html {
            save(path, html::page(report)?)?;
        }
        if let Some(directory) = &self.plots {
            for section in &report.sections {
                for plot in section.drawn_plots() {
                    let name = format!("{}-{}.svg", section.title, plot.chart.name);
                    save(&directory.join(name), plot.svg()?)?;
                }
            }
        }
        match printed {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            printed => printed.context("cannot print the results"),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (name, fact) in &self.facts {
            writeln!(out, "{name}: {}", printable(fact))?;
        }
        for section in &self.sections {
            if self.sections.len() > 1 {
                write!(out, "\n== {} ==", section.title)?;
            }
            writeln!(out, "\n{}\n", printable(&section.text))?;
            if !section.table.rows.is_empty() {
                writeln!(out, "{}", section.table)?;
            }
            for (verdict, text) in &section.verdicts {
                writeln!(out, "{:8}{}", verdict.word(), printable(text))?;
            }
            for note in &section.notes {
                writeln!(out, "{:8}{}", "note", printable(note))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let rows = || [&self.header].into_iter().chain(&self.rows);
        let width = |column: usize| rows().map(|row| row[column].chars().count()).max();
        for row in rows() {
            let mut line = String::new();
            for (column, cell) in row.iter().enumerate() {
                let width = width(column).unwrap_or(0);
                line += &match column < self.labels {
                    true => format!("{cell:<width$}  "),
                    false => format!("{cell:>width$}  "),
                };
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Text from a server or a file, with control characters spelled out for the terminal.
pub fn printable(text: &str) -> String {
    let spell = |c: char| {
        if c.is_control() {
            c.escape_default().to_string()
        } else {
            c.into()
        }
    };
    text.chars().map(spell).collect()
}

/// A bar on standard error, which shows only on a terminal.
pub fn progress(len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{elapsed_precise} {bar:30} {percent:>3}% {wide_msg}");
    ProgressBar::new(len)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_text_stays_text_on_the_page_and_the_terminal() {
        let hostile = "<script>\x1b[2J";
        let mut plot = Plot::new(Chart::PERCENTILES);
        plot.add("<script>".into(), vec![(0.0, 0.0), (1.0, 1.0)]);
        let report = Report {
            title: "Test",
            facts: vec![("Version".into(), hostile.into())],
            sections: vec![Section {
                title: "results",
                text: hostile.into(),
                table: Table::new(1, ["Figure"]),
                verdicts: vec![(Verdict::Failed, hostile.into())],
                notes: vec![hostile.into()],
                plots: vec![plot],
            }],
        };
        let page = html::page(&report).unwrap();
        assert_eq!(page.matches("&lt;script&gt;").count(), 5);
        assert!(!page.contains("<script") && !page.contains('\x1b'));
        assert!(!report.to_string().contains('\x1b'));
    }
}
