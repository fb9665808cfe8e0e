//! Times as people write them. One that could mean two instants is refused, never guessed.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::ValueEnum;
use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use wane_proto::units::parse_duration;

const DATES: &[&str] = &[
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d %B %Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%B %d, %Y",
    "%b %d, %Y",
    "%B %d %Y",
    "%b %d %Y",
];
const DAY_FIRST: &[&str] = &["%d/%m/%Y", "%d-%m-%Y"];
const MONTH_FIRST: &[&str] = &["%m/%d/%Y", "%m-%d-%Y"];
const TIMES: &[&str] = &["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];

/// Which comes first in a date such as 03/04/2031.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum DateOrder {
    /// The day
    Dmy,
    /// The month
    Mdy,
}

/// What a time that does not say so itself is taken to mean.
#[derive(Clone, Debug, Default)]
pub struct Conventions {
    pub zone: Option<TimeZone>,
    pub order: Option<DateOrder>,
}

/// Why text is not one instant.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unclear {
    #[error("expected a time such as 2027-01-01T00:00:00Z, or Unix seconds or milliseconds")]
    Spelling,
    #[error("it may be a spreadsheet's count of days; format it as a date")]
    Serial,
    #[error("it names no time zone")]
    Zone,
    #[error("either number could be the month")]
    Order,
    #[error("the clocks change then, so it needs an offset such as +01:00")]
    ClockChange,
}

impl Conventions {
    pub fn parse(&self, text: &str) -> Result<SystemTime, Unclear> {
        let text = text.trim();
        if let Ok(number) = text.strip_suffix(".0").unwrap_or(text).parse::<u64>() {
            // Smaller numbers are a spreadsheet's days, YYYYMMDD or a TTL; larger, microseconds.
            return match number {
                1_000_000_000..100_000_000_000 => Ok(UNIX_EPOCH + Duration::from_secs(number)),
                1_000_000_000_000..10_000_000_000_000 => from_unix_millis(number),
                10_000..100_000 => Err(Unclear::Serial),
                _ => Err(Unclear::Spelling),
            };
        }
        if let Ok(instant) = text.parse::<Timestamp>() {
            return Ok(instant.into());
        }
        if let Ok(zoned) = rfc2822::parse(text) {
            return Ok(zoned.timestamp().into());
        }
        let text = text.replace(['\u{a0}', '\u{202f}'], " ");
        let (civil, zone) = split_zone(&text);
        let civil = self.civil(civil)?;
        let zone = zone.or_else(|| self.zone.clone()).ok_or(Unclear::Zone)?;
        let instant = zone.to_ambiguous_timestamp(civil);
        if instant.is_ambiguous() {
            return Err(Unclear::ClockChange);
        }
        Ok(instant.compatible().map_err(|_| Unclear::Spelling)?.into())
    }

    fn civil(&self, text: &str) -> Result<DateTime, Unclear> {
        let read = |formats: &[&str]| {
            formats
                .iter()
                .find_map(|format| date_and_time(format, text))
        };
        if let Some(civil) = read(DATES) {
            return Ok(civil);
        }
        let civil = match (self.order, read(DAY_FIRST), read(MONTH_FIRST)) {
            (Some(DateOrder::Dmy), civil, _) | (Some(DateOrder::Mdy), _, civil) => civil,
            (None, Some(one), Some(other)) if one != other => return Err(Unclear::Order),
            (None, one, other) => one.or(other),
        };
        civil.ok_or(Unclear::Spelling)
    }
}

fn date_and_time(date_format: &str, text: &str) -> Option<DateTime> {
    let (date, length) = strtime::BrokenDownTime::parse_prefix(date_format, text).ok()?;
    // A year of two digits would be read as one in antiquity.
    let date: Date = date.to_date().ok().filter(|date| date.year() >= 1000)?;
    let time = match text.get(length..)? {
        "" => Time::midnight(),
        rest => {
            let rest = rest.strip_prefix([' ', ',', 'T'])?.trim_start();
            TIMES
                .iter()
                .find_map(|format| Time::strptime(format, rest).ok())?
        }
    };
    Some(date.to_datetime(time))
}

/// Takes `Z`, `UTC`, `GMT` or an offset off the end.
fn split_zone(text: &str) -> (&str, Option<TimeZone>) {
    if let Some(civil) = ["Z", "UTC", "GMT"]
        .iter()
        .find_map(|name| text.strip_suffix(name))
    {
        return (civil.trim_end(), Some(TimeZone::UTC));
    }
    let split = text.rfind(['+', '-']).map(|sign| text.split_at(sign));
    if let Some((civil, offset)) = split.filter(|(civil, _)| civil.contains(':'))
        && let Ok(parsed) = strtime::parse("%:z", offset).or_else(|_| strtime::parse("%z", offset))
    {
        return (civil.trim_end(), parsed.offset().map(TimeZone::fixed));
    }
    (text, None)
}

pub fn from_unix_millis(millis: u64) -> Result<SystemTime, Unclear> {
    let time = UNIX_EPOCH.checked_add(Duration::from_millis(millis));
    time.filter(|_| i64::try_from(millis).is_ok())
        .ok_or(Unclear::Spelling)
}

pub fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, millis)
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// For flags that take an instant.
pub fn parse_instant(text: &str) -> Result<SystemTime, String> {
    Conventions::default().parse(text).map_err(|why| match why {
        Unclear::Zone | Unclear::Order => format!("{why}; write it like 2027-01-01T00:00:00Z"),
        _ => why.to_string(),
    })
}

/// For flags that take a positive duration.
pub fn parse_ttl(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(Duration::ZERO) => Err("expected a duration above zero".into()),
        result => result.map_err(|error| error.to_string()),
    }
}

pub fn parse_zone(name: &str) -> Result<TimeZone, String> {
    match name.to_ascii_lowercase().as_str() {
        "utc" => Ok(TimeZone::UTC),
        "local" => TimeZone::try_system(),
        _ => TimeZone::get(name),
    }
    .map_err(|_| "expected UTC, local, or a zone that this system knows, like Europe/Berlin".into())
}

/// In UTC, or past the year 9999 in Unix milliseconds.
pub fn show_instant(time: SystemTime) -> String {
    match Timestamp::try_from(time) {
        Ok(instant) => format!("{instant:.3}"),
        Err(_) => unix_millis(time).to_string(),
    }
}

/// Such as `1h 5m 250ms`, which flags take back.
pub fn show_duration(duration: Duration) -> String {
    let duration = SignedDuration::try_from(duration).unwrap_or(SignedDuration::MAX);
    format!("{duration:#}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(
        text: &str,
        zone: Option<TimeZone>,
        order: Option<DateOrder>,
    ) -> Result<String, Unclear> {
        Conventions { zone, order }.parse(text).map(show_instant)
    }

    #[test]
    fn spellings_of_one_instant_agree() {
        for text in [
            "2031-03-24T17:06:00Z",
            "2031-03-24 17:06:00+00:00",
            "2031-03-24T22:36:00+05:30",
            "2031-03-24 18:06:00 +0100",
            "2031-03-24 17:06 UTC",
            "2031/03/24 17:06:00.000",
            "24.03.2031 17:06",
            "24/03/2031 17:06",
            "3/24/2031 5:06 PM",
            "3/24/2031, 5:06:00\u{202f}pm",
            "March 24, 2031 17:06",
            "24-Mar-2031 17:06",
            "Mon, 24 Mar 2031 17:06:00 GMT",
            "1932138360",
            "1932138360000",
        ] {
            let parsed = parse(text, Some(TimeZone::UTC), None);
            assert_eq!(parsed.as_deref(), Ok("2031-03-24T17:06:00.000Z"), "{text}");
        }
    }

    #[test]
    fn what_could_be_two_instants_is_refused() {
        let utc = Some(TimeZone::UTC);
        assert_eq!(parse("2031-03-04 05:06", None, None), Err(Unclear::Zone));
        assert_eq!(parse("03/04/2031", utc.clone(), None), Err(Unclear::Order));
        let day_first = parse("03/04/2031", utc.clone(), Some(DateOrder::Dmy));
        assert_eq!(day_first.unwrap(), "2031-04-03T00:00:00.000Z");
        for text in [
            "",
            "20310304",
            "20310304050607",
            "03/24/31",
            "2031-02-30",
            "soon",
        ] {
            assert_eq!(
                parse(text, utc.clone(), None),
                Err(Unclear::Spelling),
                "{text}"
            );
        }
        assert_eq!(parse("47911", utc, None), Err(Unclear::Serial));
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").ok();
        assert_eq!(
            parse("2031-10-26 02:30", berlin, None),
            Err(Unclear::ClockChange)
        );
    }
}
