//! Line plots, drawn as SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::Unit;

const SIZE: (u32, u32) = (720, 400);
const LEGEND_COLUMNS: usize = 3;
const LEGEND_ROW: u32 = 20;
const FONT: (&str, u32) = ("sans-serif", 16);

/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// What a plot shows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chart {
    /// Part of its file's name.
    pub name: &'static str,
    pub title: &'static str,
    pub x: Axis,
    pub y: Axis,
}

impl Chart {
    pub const PERCENTILES: Self = Self {
        name: "percentiles",
        title: "Latency by percentile",
        x: Axis::Nines,
        y: Axis::Log("latency", Unit::Seconds),
    };
    pub const LATENCY_AGAINST_THROUGHPUT: Self = Self {
        name: "against-throughput",
        title: "Latency against throughput",
        x: Axis::Linear("operations a second", Unit::Count),
        y: Axis::Log("latency", Unit::Seconds),
    };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Axis {
    Linear(&'static str, Unit),
    Log(&'static str, Unit),
    /// Percentiles, as their number of nines.
    Nines,
}

impl Axis {
    fn label(self) -> &'static str {
        match self {
            Self::Linear(label, _) | Self::Log(label, _) => label,
            Self::Nines => "percentile",
        }
    }

    /// Where a value lies. Bytes are counted in MiB, so that the ticks are round.
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Log(..) => value.max(1e-6).log10(),
            Self::Linear(_, Unit::Bytes) => value / f64::from(1 << 20),
            _ => value,
        }
    }

    fn range(self, places: impl Iterator<Item = f64> + Clone) -> std::ops::Range<f64> {
        let low = places.clone().fold(f64::MAX, f64::min);
        let high = places.fold(f64::MIN, f64::max);
        match self {
            Self::Log(..) => low.floor()..high.floor() + 1.0,
            Self::Nines => 0.0..high.ceil().max(1.0),
            Self::Linear(..) => low.min(0.0)..(high * 1.05).max(1e-3),
        }
    }

    fn tick(self, place: f64) -> String {
        let whole = (place - place.round()).abs() < 1e-6;
        match self {
            Self::Linear(_, Unit::Bytes) => Unit::Bytes.show(place * f64::from(1 << 20)),
            Self::Linear(_, unit) => unit.show(place),
            Self::Log(_, unit) if whole => unit.show(10f64.powf(place)),
            Self::Nines if whole => {
                let decimals = (place.round() as usize).saturating_sub(2);
                format!("{:.decimals$}%", 100.0 - 100.0 * 10f64.powf(-place))
            }
            _ => String::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plot {
    pub chart: Chart,
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl Plot {
    pub fn new(chart: Chart) -> Self {
        Self {
            chart,
            lines: Vec::new(),
        }
    }

    /// Adds a line, unless there is one with this label or it has too few points to draw.
    pub fn add(&mut self, label: String, points: Vec<(f64, f64)>) {
        let Chart { x, y, .. } = self.chart;
        let finite = points
            .into_iter()
            .filter(|point| (point.0 + point.1).is_finite());
        let places: Vec<_> = finite
            .map(|point| (x.place(point.0), y.place(point.1)))
            .collect();
        if places.len() > 1 && self.lines.iter().all(|(other, _)| *other != label) {
            self.lines.push((label, places));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn svg(&self) -> Result<String> {
        let Chart { title, x, y, .. } = self.chart;
        let legend_height = self.lines.len().div_ceil(LEGEND_COLUMNS) as u32 * LEGEND_ROW + 8;
        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (SIZE.0, SIZE.1 + legend_height));
        let canvas = canvas.into_drawing_area();
        canvas.fill(&WHITE)?;
        let (area, legend) = canvas.split_vertically(SIZE.1);

        let places = self.lines.iter().flat_map(|(_, places)| places);
        let xs = x.range(places.clone().map(|place| place.0));
        let mut chart = ChartBuilder::on(&area)
            .caption(title, (FONT.0, 20))
            .margin(10)
            .margin_right(36)
            .x_label_area_size(44)
            .y_label_area_size(84)
            .build_cartesian_2d(xs, y.range(places.map(|place| place.1)))?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(FONT)
            .x_labels(8)
            .y_labels(9)
            .x_desc(x.label())
            .y_desc(y.label())
            .x_label_formatter(&|&place| x.tick(place))
            .y_label_formatter(&|&place| y.tick(place))
            .draw()?;

        for (index, (label, places)) in self.lines.iter().enumerate() {
            let stroke = COLOURS[index % COLOURS.len()].stroke_width(2);
            chart.draw_series(LineSeries::new(places.iter().copied(), stroke))?;
            let left = 50 + 220 * (index % LEGEND_COLUMNS) as i32;
            let top = LEGEND_ROW as i32 * (index / LEGEND_COLUMNS) as i32 + 2;
            legend.draw(&PathElement::new(
                [(left, top + 5), (left + 20, top + 5)],
                stroke,
            ))?;
            legend.draw(&Text::new(label.as_str(), (left + 26, top), FONT))?;
        }
        canvas.present()?;
        drop(chart);
        drop((area, legend, canvas));
        Ok(svg)
    }
}
