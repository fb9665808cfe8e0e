//! The commands on single keys, which run alone or inside a transaction.

use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand, ValueEnum};
use wane::call::{Delete, Expire, Get, Increment, Persist, Set};
use wane::{Client, ExpireIf, Version};
use wane_proto::units::parse_duration;

use crate::hash;
use crate::moment::{parse_instant, parse_ttl};
use crate::outcome::Step;
use crate::output::Output;
use crate::problem::{Result, unmet_unless};
use crate::server::Server;
use crate::word::{Word, given};

#[derive(Subcommand)]
pub enum Command {
    /// Print a value: its exact bytes, or on a terminal an escaped line
    #[command(after_help = "Examples:
  wane get greeting
  wane get photo > photo.jpg
  wane get session:42 --renew 30m")]
    Get {
        /// The key
        key: Word,
        /// Also move the deadline to this long from now
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        renew: Option<Duration>,
    },
    Set(Write),
    /// Remove keys
    #[command(
        alias = "delete",
        after_help = "Example:\n  wane del session:41 session:42"
    )]
    Del {
        /// The keys
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<Word>,
        #[command(flatten)]
        only: IfVersion,
    },
    /// Print how long a key has left, or "never"
    #[command(after_help = "Example:\n  wane ttl session:42")]
    Ttl {
        /// The key
        key: Word,
    },
    /// Give a key a deadline; one that has passed removes the key
    #[command(after_help = "Examples:
  wane expire session:42 10m
  wane expire offer --at 2027-01-01T00:00:00Z")]
    Expire {
        /// The key
        key: Word,
        /// How long from now
        #[arg(value_parser = parse_duration, required_unless_present = "at")]
        duration: Option<Duration>,
        /// The deadline itself
        #[arg(long, value_name = "TIME", value_parser = parse_instant, conflicts_with = "duration")]
        at: Option<SystemTime>,
        /// Only under this condition
        #[arg(long = "if", value_name = "CONDITION")]
        condition: Option<DeadlineCondition>,
        #[command(flatten)]
        only: IfVersion,
    },
    /// Take a key's deadline away
    #[command(after_help = "Example:\n  wane persist session:42")]
    Persist {
        /// The key
        key: Word,
        #[command(flatten)]
        only: IfVersion,
    },
    /// Add to a counter, and print it
    #[command(after_help = "Examples:
  wane incr stock -3
  wane incr requests:alice --ttl 1m")]
    Incr {
        /// The key
        key: Word,
        /// What to add
        #[arg(default_value_t = 1, allow_negative_numbers = true)]
        delta: i64,
        /// A TTL for the counter, if this creates it
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        ttl: Option<Duration>,
    },
    /// Read and write the fields of a hash
    #[command(subcommand)]
    Hash(hash::Command),
}

/// Write a value
#[derive(Args)]
#[command(after_help = "Examples:
  wane set greeting hello --ttl 30s
  wane set photo - < photo.jpg
  wane set lock:report me --if-absent --ttl 1m --json")]
pub struct Write {
    /// The key
    key: Word,
    /// The value, or - to read standard input
    #[arg(allow_negative_numbers = true)]
    value: Word,
    /// Expire this long from now
    #[arg(long, group = "lifetime", value_name = "DURATION", value_parser = parse_ttl)]
    ttl: Option<Duration>,
    /// Expire at this time
    #[arg(long, group = "lifetime", value_name = "TIME", value_parser = parse_instant)]
    at: Option<SystemTime>,
    /// Keep the deadline that the key has
    #[arg(long, group = "lifetime")]
    keep_ttl: bool,
    /// Only if the key is missing
    #[arg(long, group = "condition")]
    if_absent: bool,
    /// Only if the key exists
    #[arg(long, group = "condition")]
    if_present: bool,
    /// Only if the key has this version
    #[arg(long, group = "condition", value_name = "VERSION")]
    if_version: Option<u64>,
    /// Print what the key held
    #[arg(long)]
    previous: bool,
}

#[derive(Args)]
pub struct IfVersion {
    /// Only if the key has this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

impl IfVersion {
    fn version(&self) -> Option<Version> {
        self.if_version.map(Version::from)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum DeadlineCondition {
    NoDeadline,
    HasDeadline,
    Later,
    Earlier,
}

impl From<DeadlineCondition> for ExpireIf {
    fn from(condition: DeadlineCondition) -> Self {
        match condition {
            DeadlineCondition::NoDeadline => Self::NoDeadline,
            DeadlineCondition::HasDeadline => Self::HasDeadline,
            DeadlineCondition::Later => Self::Later,
            DeadlineCondition::Earlier => Self::Earlier,
        }
    }
}

impl Command {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        if let Self::Hash(hash::Command::GetAll { key }) = &self {
            return hash::print_all(&client, key, out).await;
        }
        let mut all_met = true;
        for (operation, step) in self.steps(&client)? {
            all_met &= step.print_alone(client.execute(operation).await?, out)?;
        }
        unmet_unless(all_met)
    }

    /// How many of its values are to come from standard input.
    pub fn stdin_reads(&self) -> usize {
        match self {
            Self::Set(write) => write.value.means_stdin().into(),
            Self::Hash(command) => command.stdin_reads(),
            _ => 0,
        }
    }

    pub fn steps(self, client: &Client) -> Result<Vec<(wane::Operation, Step)>> {
        let step = match self {
            Self::Get { key, renew } => {
                Step::on(&key).of(given(client.get(&key), renew, Get::renew))
            }
            Self::Set(write) => write.step(client)?,
            Self::Del { keys, only } => {
                let delete = |key| given(client.delete(key), only.version(), Delete::if_version);
                return Ok(keys
                    .iter()
                    .map(|key| Step::on(key).of(delete(key)))
                    .collect());
            }
            Self::Ttl { key } => Step::on(&key).of(client.ttl(&key)),
            Self::Expire {
                key,
                duration,
                at,
                condition,
                only,
            } => {
                let call = match at {
                    Some(at) => client.expire_at(&key, at),
                    None => client.expire(&key, duration.unwrap_or_default()),
                };
                let call = given(call, condition.map(ExpireIf::from), Expire::only_if);
                Step::on(&key).of(given(call, only.version(), Expire::if_version))
            }
            Self::Persist { key, only } => Step::on(&key).of(given(
                client.persist(&key),
                only.version(),
                Persist::if_version,
            )),
            Self::Incr { key, delta, ttl } => {
                Step::on(&key).of(given(client.incr(&key, delta), ttl, Increment::initial_ttl))
            }
            Self::Hash(command) => command.step(client)?,
        };
        Ok(vec![step])
    }
}

impl Write {
    fn step(self, client: &Client) -> Result<(wane::Operation, Step)> {
        let mut call = client.set(&self.key, self.value.or_stdin()?);
        call = given(call, self.ttl, Set::ttl);
        call = given(call, self.at, Set::expires_at);
        call = given(call, self.if_version.map(Version::from), Set::if_version);
        for (flag, option) in [
            (self.keep_ttl, Set::keep_ttl as fn(Set) -> Set),
            (self.if_absent, Set::if_absent),
            (self.if_present, Set::if_present),
            (self.previous, Set::return_previous),
        ] {
            if flag {
                call = option(call);
            }
        }
        Ok(Step::on(&self.key).of(call))
    }
}
