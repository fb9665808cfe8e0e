//! A workload as flags, a TOML file and a preset describe it, in that order of precedence.
//!
//! A file's keys are the flags' names, and its values go through the flags' parsers.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Parser, ValueEnum};
use rand_distr::Zipf;

use super::{Keys, Mix, Sizes, Ttls, Workload};
use crate::{batch::Verb, flags, report::Unit};

const LARGEST_FILE: u64 = 1 << 20;

/// In a preset's compressed time, the commonest TTL passes this often during a run.
const LIVES_IN_A_RUN: f64 = 5.0;

#[derive(Args, Debug)]
#[command(next_help_heading = "Workload")]
pub struct Flags {
    /// Start from a model of one of Twitter's cache clusters
    #[arg(long)]
    preset: Option<Preset>,
    /// Read the flags of this section from a TOML file
    #[arg(long, value_name = "FILE")]
    workload: Option<PathBuf>,
    #[command(flatten)]
    spec: Spec,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Preset {
    /// Large values, mostly read, TTLs from a minute to a day
    #[value(name = "twitter-4")]
    Twitter4,
    /// Mostly read, very skewed
    #[value(name = "twitter-11")]
    Twitter11,
    /// Only writes, all short-lived
    #[value(name = "twitter-15")]
    Twitter15,
    /// Reads, writes and counters in equal parts
    #[value(name = "twitter-23")]
    Twitter23,
    /// Mostly read, long TTLs
    #[value(name = "twitter-52")]
    Twitter52,
}

impl Preset {
    fn cluster(self) -> (u8, &'static str) {
        match self {
            Self::Twitter4 => (4, include_str!("../../presets/twitter-4.toml")),
            Self::Twitter11 => (11, include_str!("../../presets/twitter-11.toml")),
            Self::Twitter15 => (15, include_str!("../../presets/twitter-15.toml")),
            Self::Twitter23 => (23, include_str!("../../presets/twitter-23.toml")),
            Self::Twitter52 => (52, include_str!("../../presets/twitter-52.toml")),
        }
    }
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Workload")]
struct Spec {
    /// How many keys there are [default: 100k]
    #[arg(long, value_name = "COUNT", value_parser = flags::count)]
    keys: Option<usize>,
    /// What every key begins with [default: lt:]
    #[arg(long)]
    prefix: Option<String>,
    /// Zipf's alpha for the keys' popularity; 0 is uniform [default: 0]
    #[arg(long, value_name = "ALPHA", value_parser = alpha)]
    zipf: Option<f64>,
    /// Such as 20, 16..40 or 20:0.9,200:0.1 [default: 20]
    #[arg(long, value_name = "SIZES", value_parser = Sizes::parse_sizes)]
    key_size: Option<Sizes>,
    /// Such as 100, 20..300 or 100:0.9,4KiB:0.1 [default: 100]
    #[arg(long, value_name = "SIZES", value_parser = Sizes::parse_sizes)]
    value_size: Option<Sizes>,
    /// Such as 30s, 1s..1m or 5s:0.8,none:0.2 [default: 5m]
    #[arg(long, value_name = "TTLS", value_parser = Ttls::parse_ttls)]
    ttl: Option<Ttls>,
    /// Weights of get, set, add, replace, delete and incr [default: get:0.9,set:0.1]
    #[arg(long, value_name = "MIX", value_parser = Mix::parse_verbs)]
    operations: Option<Mix<Verb>>,
    /// Write a key after a read missed it
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    look_aside: Option<bool>,
    /// Divide TTLs by this [default: 1; a preset's commonest TTL becomes a fifth of the run]
    #[arg(long, value_name = "FACTOR", value_parser = flags::factor)]
    time_compression: Option<f64>,
}

/// One setting of a file, spelled as a flag.
#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct Setting {
    #[command(flatten)]
    spec: Spec,
}

impl Flags {
    /// The workload for a run of this length, and a description of it.
    pub fn resolve(&self, duration: Duration) -> Result<(Workload, String)> {
        let mut spec = self.spec.clone();
        if let Some(path) = &self.workload {
            spec = spec.or(Spec::read(path).with_context(|| format!("in {path:?}"))?);
        }
        let mut description = String::new();
        if let Some((cluster, text)) = self.preset.map(Preset::cluster) {
            let preset = Spec::from_toml(text)?;
            if spec.ttl.is_none() {
                let ttl = preset.ttl.as_ref().and_then(Ttls::commonest);
                let factor = ttl.map(|ttl| ttl.div_duration_f64(duration) * LIVES_IN_A_RUN);
                spec.time_compression = spec.time_compression.or(factor.map(|f| f.max(1.0)));
            }
            spec = spec.or(preset);
            description = format!(
                "A model of Twitter's cluster {cluster}, not its trace (figures from Yang, Yue \
                 and Rashmi, OSDI 2020, CC BY 4.0). "
            );
        }

        let count = spec.keys.unwrap_or(100_000);
        let key_sizes = spec.key_size.unwrap_or(Sizes::only((20, 20)));
        let alpha = spec.zipf.filter(|&alpha| alpha > 0.0);
        let ttls = spec.ttl.map_or(Ttls::parse_ttls("5m"), Ok);
        let verbs = spec.operations.map_or(Mix::parse_verbs("get:9,set:1"), Ok);
        let compression = spec.time_compression.unwrap_or(1.0);
        let prefix = spec.prefix.as_deref().unwrap_or("lt:");
        let workload = Workload {
            keys: Keys::new(prefix, count, key_sizes.clone())?,
            zipf: alpha
                .map(|alpha| Zipf::new(count as f64, alpha))
                .transpose()?,
            value_sizes: spec.value_size.unwrap_or(Sizes::only((100, 100))),
            ttls: ttls.map_err(anyhow::Error::msg)?.compressed(compression),
            verbs: verbs.map_err(anyhow::Error::msg)?,
            look_aside: spec.look_aside.unwrap_or(false),
        };

        let sizes = |(low, high): (usize, usize)| span(Unit::Bytes, low as f64, high as f64);
        description += &format!(
            "{} keys of {}, {}. Values of {}. TTL {}{}. Operations: {}{}.",
            Unit::Count.show(count as f64),
            describe(&key_sizes, sizes),
            alpha.map_or("uniform".into(), |alpha| format!("Zipf with alpha {alpha}")),
            describe(&workload.value_sizes, sizes),
            describe(&workload.ttls, |ttl| ttl
                .map_or("none".into(), |(low, high)| {
                    span(Unit::Seconds, low.as_secs_f64(), high.as_secs_f64())
                })),
            if compression == 1.0 {
                String::new()
            } else {
                format!(
                    ", with time compressed {} times",
                    Unit::Count.show(compression)
                )
            },
            describe(&workload.verbs, |verb| format!("{verb:?}").to_lowercase()),
            if workload.look_aside {
                ", look-aside"
            } else {
                ""
            },
        );
        Ok((workload, description))
    }
}

impl Spec {
    fn read(path: &Path) -> Result<Self> {
        let mut text = String::new();
        let file = File::open(path)?.take(LARGEST_FILE);
        let mut decoded = encoding_rs_io::DecodeReaderBytes::new(file);
        let len = decoded.read_to_string(&mut text)?;
        ensure!((len as u64) < LARGEST_FILE, "too large for a workload");
        Self::from_toml(&text)
    }

    fn from_toml(text: &str) -> Result<Self> {
        let mut spec = Self::default();
        for (name, value) in text.parse::<toml::Table>()? {
            let value = match value {
                toml::Value::String(text) => text,
                toml::Value::Integer(number) => number.to_string(),
                toml::Value::Float(number) => number.to_string(),
                toml::Value::Boolean(flag) => flag.to_string(),
                _ => bail!("{name:?} must be a string, a number, true or false"),
            };
            let flag = format!("--{}={value}", name.replace('_', "-"));
            let parsed = Setting::try_parse_from([flag]).map_err(|error| {
                match (error.kind(), std::error::Error::source(&error)) {
                    (clap::error::ErrorKind::UnknownArgument, _) => {
                        anyhow!("{name:?} is not a workload setting; `run --help` lists them")
                    }
                    (_, Some(cause)) => anyhow!("{name}: {cause}"),
                    (_, None) => anyhow!("{name}: {value:?} is not valid"),
                }
            });
            spec = spec.or(parsed?.spec);
        }
        Ok(spec)
    }

    fn or(self, other: Self) -> Self {
        Self {
            keys: self.keys.or(other.keys),
            prefix: self.prefix.or(other.prefix),
            zipf: self.zipf.or(other.zipf),
            key_size: self.key_size.or(other.key_size),
            value_size: self.value_size.or(other.value_size),
            ttl: self.ttl.or(other.ttl),
            operations: self.operations.or(other.operations),
            look_aside: self.look_aside.or(other.look_aside),
            time_compression: self.time_compression.or(other.time_compression),
        }
    }
}

fn alpha(text: &str) -> Result<f64, &'static str> {
    let alpha = text.parse().ok().filter(|a| (0.0..=10.0).contains(a));
    alpha.ok_or("expected a number from 0 to 10")
}

fn span(unit: Unit, low: f64, high: f64) -> String {
    if low == high {
        return unit.show(low);
    }
    format!("{} to {}", unit.show(low), unit.show(high))
}

/// Choices that read the same, such as `get` and `gets`, are shown as one.
fn describe<T: Copy>(mix: &Mix<T>, name: impl Fn(T) -> String) -> String {
    let mut parts: Vec<(String, f64)> = Vec::new();
    for (name, share) in mix.shares().map(|(choice, share)| (name(choice), share)) {
        match parts.iter_mut().find(|(known, _)| *known == name) {
            Some((_, sum)) => *sum += share,
            None => parts.push((name, share)),
        }
    }
    if let [(name, _)] = &parts[..] {
        return name.clone();
    }
    let show = |(name, share): &(String, f64)| format!("{name} ({:.0}%)", share * 100.0);
    parts.iter().map(show).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(preset: Preset, toml: &str) -> (Workload, String) {
        let flags = Flags {
            preset: Some(preset),
            workload: None,
            spec: Spec::from_toml(toml).unwrap(),
        };
        flags.resolve(Duration::from_secs(10)).unwrap()
    }

    #[test]
    fn every_preset_is_labelled_a_model_and_its_keys_expire_during_the_run() {
        for &preset in Preset::value_variants() {
            let (workload, description) = resolve(preset, "");
            assert!(description.starts_with("A model"));
            let ttl = workload.ttls.commonest().unwrap();
            assert!((ttl.as_secs_f64() - 2.0).abs() < 1e-6, "{preset:?}");
        }
    }

    #[test]
    fn a_setting_overrides_the_preset_and_a_given_ttl_is_not_compressed() {
        let (workload, _) = resolve(Preset::Twitter4, "value_size = 7\nttl = '1m'");
        assert_eq!(workload.value_sizes.largest(), 7);
        assert_eq!(workload.ttls.commonest(), Some(Duration::from_secs(60)));
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (toml, cause) in [
            ("kyes = 5", "\"kyes\" is not a workload setting"),
            ("ttl = 30", "ttl: expected a duration"),
            ("keys = [1]", "\"keys\" must be"),
        ] {
            let error = Spec::from_toml(toml).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
