//! Distributions as people type them: `100`, `20..300`, or `60s:0.7, 1h..2h:0.3`.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng};
use wane_proto::units::{parse_duration, parse_size};

use super::LARGEST_VALUE;
use crate::batch::{Lifetime, Verb};

/// Weighted choices. There is at least one, and the weights need not add up to 1.
#[derive(Clone, Debug, PartialEq)]
pub struct Mix<T> {
    /// Each with the sum of the weights up to and including its own.
    choices: Vec<(T, f64)>,
}

/// Sizes in bytes, each choice uniform between two bounds.
pub type Sizes = Mix<(usize, usize)>;
/// TTLs, likewise; `None` never expires.
pub type Ttls = Mix<Option<(Duration, Duration)>>;

impl<T: Copy> Mix<T> {
    pub fn only(choice: T) -> Self {
        Self {
            choices: vec![(choice, 1.0)],
        }
    }

    fn parse(text: &str, choice: impl Fn(&str) -> Result<T, String>) -> Result<Self, String> {
        let mut choices = Vec::new();
        let mut total = 0.0;
        for part in text.split(',') {
            let (name, weight) = part.split_once(':').unwrap_or((part, "1"));
            let number = weight.trim().parse::<f64>().ok();
            total += number
                .filter(|weight| (0.0..=1e12).contains(weight))
                .ok_or_else(|| format!("{weight:?} is not a weight, such as 0.25"))?;
            choices.push((choice(name.trim())?, total));
        }
        if total == 0.0 {
            return Err("the weights are all zero".into());
        }
        Ok(Self { choices })
    }

    pub fn pick(&self, rng: &mut SmallRng) -> T {
        let (last, total) = self.choices[self.choices.len() - 1];
        if self.choices.len() == 1 {
            return last;
        }
        let point = rng.random::<f64>() * total;
        let found = self.choices.iter().find(|(_, sum)| point < *sum);
        found.map_or(last, |&(choice, _)| choice)
    }

    /// Each choice with its share of the whole.
    pub fn shares(&self) -> impl Iterator<Item = (T, f64)> {
        let total = self.choices[self.choices.len() - 1].1;
        self.choices
            .iter()
            .scan(0.0, move |before, &(choice, sum)| {
                Some((choice, (sum - std::mem::replace(before, sum)) / total))
            })
    }
}

impl Mix<Verb> {
    pub fn parse_verbs(text: &str) -> Result<Self, String> {
        Self::parse(text, str::parse)
    }
}

impl Sizes {
    pub fn parse_sizes(text: &str) -> Result<Self, String> {
        Self::parse(text, |text| range(text, value_size))
    }

    pub fn draw(&self, rng: &mut SmallRng) -> usize {
        match self.pick(rng) {
            (low, high) if low == high => low,
            (low, high) => rng.random_range(low..=high),
        }
    }

    pub fn largest(&self) -> usize {
        self.shares().map(|((_, high), _)| high).fold(1, usize::max)
    }
}

impl Ttls {
    pub fn parse_ttls(text: &str) -> Result<Self, String> {
        Self::parse(text, |text| {
            if text.eq_ignore_ascii_case("none") {
                return Ok(None);
            }
            let bounds = range(text, |text| match parse_duration(text) {
                Ok(Duration::ZERO) => Err("a TTL must be positive, or \"none\"".into()),
                Ok(ttl) => Ok(ttl),
                Err(error) => Err(format!("{error}, or \"none\", not {text:?}")),
            });
            bounds.map(Some)
        })
    }

    pub fn draw(&self, rng: &mut SmallRng) -> Lifetime {
        match self.pick(rng) {
            None => Lifetime::Forever,
            Some((low, high)) if low == high => Lifetime::lasting(low),
            Some((low, high)) => Lifetime::lasting(rng.random_range(low..=high)),
        }
    }

    /// The TTL that most keys get.
    pub fn commonest(&self) -> Option<Duration> {
        let (choice, _) = self.shares().max_by(|a, b| a.1.total_cmp(&b.1))?;
        choice.map(|(low, _)| low)
    }

    /// The same mix where time runs `factor` times as fast, down to a millisecond.
    pub fn compressed(mut self, factor: f64) -> Self {
        let shorten = |ttl| compress(ttl, factor).max(Duration::from_millis(1));
        for (choice, _) in &mut self.choices {
            *choice = choice.map(|(low, high)| (shorten(low), shorten(high)));
        }
        self
    }
}

/// Parses a size that a value can have.
pub fn value_size(text: &str) -> Result<usize, String> {
    match parse_size(text) {
        Ok(size @ 1..=LARGEST_VALUE) => Ok(size),
        Ok(_) => Err(format!("{text:?} is not between 1 byte and 512MiB")),
        Err(error) => Err(format!("{error}, not {text:?}")),
    }
}

/// What `time` becomes where time runs `factor` times as fast.
pub fn compress(time: Duration, factor: f64) -> Duration {
    Duration::try_from_secs_f64(time.as_secs_f64() / factor).unwrap_or(Duration::MAX)
}

fn range<T: PartialOrd>(
    text: &str,
    bound: impl Fn(&str) -> Result<T, String>,
) -> Result<(T, T), String> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    let (low, high) = (bound(low)?, bound(high)?);
    if low > high {
        return Err(format!("the range {text:?} runs backwards"));
    }
    Ok((low, high))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn draws_follow_the_weights_and_stay_in_range() {
        let sizes = Sizes::parse_sizes("10..20:3, 5:0, 1KiB:1").unwrap();
        let mut rng = SmallRng::seed_from_u64(1);
        let drawn: Vec<_> = (0..10_000).map(|_| sizes.draw(&mut rng)).collect();
        let large = drawn.iter().filter(|&&size| size == 1024).count();
        let small = drawn.iter().filter(|size| (10..=20).contains(*size));
        assert!((2300..2700).contains(&large), "{large}");
        assert_eq!(small.count() + large, drawn.len());
    }

    #[test]
    fn a_bad_mix_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "expected a size"),
            ("0", "between 1 byte"),
            ("9..3", "backwards"),
            ("5:-1", "not a weight"),
            ("5:NaN", "not a weight"),
            ("5:0", "all zero"),
        ] {
            let error = Sizes::parse_sizes(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
        assert!(Ttls::parse_ttls("30").is_err());
        assert!(Ttls::parse_ttls("0s").is_err());
    }
}
