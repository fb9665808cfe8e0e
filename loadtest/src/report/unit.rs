//! What a figure measures, and how it is shown: to three significant digits.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unit {
    Count,
    Seconds,
    Bytes,
    /// A part of a whole, shown as a percentage.
    Share,
    /// A part of a whole, shown as it is.
    Fraction,
    /// A multiple of something else.
    Times,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        const KIB: f64 = 1024.0;
        let scales: &[(f64, &str)] = match self {
            _ if !value.is_finite() => return "-".into(),
            Self::Fraction => return format!("{value:.3}"),
            Self::Count if value < 10_000.0 && value.fract() == 0.0 => return value.to_string(),
            Self::Seconds | Self::Bytes if value == 0.0 => return "0".into(),
            Self::Count => &[(1.0, ""), (1e3, "k"), (1e6, "M"), (1e9, "G")],
            Self::Seconds => &[(1e-9, " ns"), (1e-6, " µs"), (1e-3, " ms"), (1.0, " s")],
            Self::Bytes => &[
                (1.0, " B"),
                (KIB, " KiB"),
                (KIB * KIB, " MiB"),
                (KIB * KIB * KIB, " GiB"),
            ],
            Self::Share => &[(0.01, "%")],
            Self::Times => &[(1.0, "×")],
        };
        let fitting = scales
            .iter()
            .rfind(|(scale, _)| value.abs() >= scale * 0.9995);
        let (scale, suffix) = fitting.unwrap_or(&scales[0]);
        let scaled = value / scale;
        let digits = match scaled.abs() {
            100.0.. => format!("{scaled:.0}."),
            10.0.. => format!("{scaled:.1}"),
            0.1.. => format!("{scaled:.2}"),
            _ => format!("{scaled:.4}"),
        };
        format!(
            "{}{suffix}",
            digits.trim_end_matches('0').trim_end_matches('.')
        )
    }
}

#[cfg(test)]
mod tests {
    use super::Unit::*;

    #[test]
    fn figures_are_shown_to_three_digits_in_a_fitting_unit() {
        for (unit, value, text) in [
            (Count, 1000.0, "1000"),
            (Count, 999_999.0, "1M"),
            (Count, 120_400.0, "120k"),
            (Seconds, 0.001_234, "1.23 ms"),
            (Seconds, 0.0001, "100 µs"),
            (Bytes, 268_435_456.0, "256 MiB"),
            (Share, 0.0, "0%"),
            (Share, 0.005, "0.5%"),
            (Times, f64::NAN, "-"),
        ] {
            assert_eq!(unit.show(value), text);
        }
    }
}
