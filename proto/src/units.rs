//! Sizes and durations as people type them, for the flags of every Wane program.

use std::time::Duration;

/// Text that is not a size or a duration. The message shows what would be one.
#[derive(Debug, thiserror::Error)]
#[error("expected {0}")]
pub struct UnitError(&'static str);

/// Parses a number of bytes, in any letter case: `Mi` and `MiB` are binary, `M` and `MB` decimal.
pub fn parse_size(text: &str) -> Result<usize, UnitError> {
    let size = text.trim().parse::<bytesize::ByteSize>().ok();
    size.and_then(|size| isize::try_from(size.as_u64()).ok())
        .map(isize::unsigned_abs)
        .ok_or(UnitError("a size such as 4096, 64KiB, 256Mi or 2GB"))
}

/// Parses a duration with a unit, in any letter case: `M` is minutes, like `m`.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    humantime::parse_duration(&text.trim().to_lowercase())
        .map_err(|_| UnitError("a duration with a unit, such as 250ms, 30s, 10m or 1h30m"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_only_with_an_i() {
        for (text, bytes) in [
            ("4096", 4096),
            ("16MiB", 16 << 20),
            ("16mi", 16 << 20),
            ("16M", 16_000_000),
            ("16 mb", 16_000_000),
            ("1.5GiB", 3 << 29),
        ] {
            assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
        }
        for text in ["", "-1", "lots", "16 MiBs", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit_in_any_case() {
        assert_eq!(parse_duration("10M").unwrap(), Duration::from_secs(600));
        assert_eq!(parse_duration("1s500MS").unwrap().as_millis(), 1500);
        assert!(parse_duration("30").is_err());
    }
}
