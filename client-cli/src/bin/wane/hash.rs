//! `wane hash`: the commands on the fields of a hash.

use std::time::{Duration, SystemTime};

use clap::Subcommand;
use wane::call::{HashExpire, HashIncrement, HashSet};
use wane::{Client, ExpireIf, Operation};
use wane_proto::{limits::MAX_PAGE_ITEMS, units::parse_duration};

use crate::key::DeadlineCondition;
use crate::moment::{parse_instant, parse_ttl};
use crate::outcome::{Step, field_json, field_line};
use crate::output::{Output, escape, note};
use crate::problem::{Problem, Result, unmet_unless};
use crate::word::{Word, given};

#[derive(Subcommand)]
pub enum Command {
    /// Write fields, and print how many are new
    #[command(after_help = "Examples:
  wane hash set user:42 name Ada city London --ttl 1h
  wane hash set user:42 code 913406 --field-ttl 5m")]
    Set {
        /// The hash's key
        key: Word,
        /// Each field, then its value; a value of - reads standard input
        #[arg(
            required = true,
            value_name = "FIELD VALUE",
            allow_negative_numbers = true
        )]
        pairs: Vec<Word>,
        /// Expire the whole key this long from now
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        ttl: Option<Duration>,
        /// Expire these fields this long from now
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        field_ttl: Option<Duration>,
        /// Keep the deadlines that these fields have
        #[arg(long, conflicts_with = "field_ttl")]
        keep_field_ttl: bool,
    },
    /// Print one field's value, or a line for each of several
    #[command(after_help = "Example:\n  wane hash get user:42 name")]
    Get {
        /// The hash's key
        key: Word,
        /// The fields
        #[arg(required = true, value_name = "FIELD")]
        fields: Vec<Word>,
    },
    /// Print a line for each field
    #[command(after_help = "Example:\n  wane hash get-all user:42")]
    GetAll {
        /// The hash's key
        key: Word,
    },
    /// Remove fields, and print how many were there
    #[command(
        alias = "delete",
        after_help = "Example:\n  wane hash del user:42 city"
    )]
    Del {
        /// The hash's key
        key: Word,
        /// The fields
        #[arg(required = true, value_name = "FIELD")]
        fields: Vec<Word>,
    },
    /// Add to a counter in a field, and print it
    #[command(after_help = "Example:\n  wane hash incr user:42 visits")]
    Incr {
        /// The hash's key
        key: Word,
        /// The field
        field: Word,
        /// What to add
        #[arg(default_value_t = 1, allow_negative_numbers = true)]
        delta: i64,
        /// A TTL for the field, if this creates it
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        field_ttl: Option<Duration>,
    },
    /// Print the number of fields
    #[command(after_help = "Example:\n  wane hash len user:42")]
    Len {
        /// The hash's key
        key: Word,
    },
    /// Give fields a deadline; one that has passed removes them
    #[command(after_help = "Example:\n  wane hash expire user:42 code --ttl 5m")]
    Expire {
        /// The hash's key
        key: Word,
        /// The fields
        #[arg(required = true, value_name = "FIELD")]
        fields: Vec<Word>,
        /// How long from now
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        #[arg(required_unless_present = "at")]
        ttl: Option<Duration>,
        /// The deadline itself
        #[arg(long, value_name = "TIME", value_parser = parse_instant, conflicts_with = "ttl")]
        at: Option<SystemTime>,
        /// Only under this condition
        #[arg(long = "if", value_name = "CONDITION")]
        condition: Option<DeadlineCondition>,
    },
    /// Take fields' deadlines away
    #[command(after_help = "Example:\n  wane hash persist user:42 code")]
    Persist {
        /// The hash's key
        key: Word,
        /// The fields
        #[arg(required = true, value_name = "FIELD")]
        fields: Vec<Word>,
    },
}

impl Command {
    pub fn stdin_reads(&self) -> usize {
        let Self::Set { pairs, .. } = self else {
            return 0;
        };
        let values = pairs.iter().skip(1).step_by(2);
        values.filter(|value| value.means_stdin()).count()
    }

    pub fn step(self, client: &Client) -> Result<(Operation, Step)> {
        read_stdin_once(self.stdin_reads())?;
        Ok(match self {
            Self::Set {
                key,
                pairs,
                ttl,
                field_ttl,
                keep_field_ttl,
            } => {
                let (pairs, odd) = pairs.as_chunks();
                if let [field] = odd {
                    return Err(Problem::Usage(format!(
                        "the field {} has no value",
                        escape(field)
                    )));
                }
                let fields = pairs
                    .iter()
                    .map(|[name, value]| Ok((name, value.clone().or_stdin()?)));
                let call = client.hash(&key).set(fields.collect::<Result<Vec<_>>>()?);
                let call = given(call, ttl, HashSet::key_ttl);
                let call = given(call, field_ttl, HashSet::field_ttl);
                Step::on(&key).of(if keep_field_ttl {
                    call.keep_field_ttl()
                } else {
                    call
                })
            }
            Self::Get { key, fields } => match fields.as_slice() {
                [field] => Step::on(&key)
                    .fields(&fields)
                    .of(client.hash(&key).get(field)),
                _ => Step::on(&key)
                    .fields(&fields)
                    .of(client.hash(&key).get_many(&fields)),
            },
            Self::GetAll { key } => {
                Step::on(&key).of(client.hash(&key).page().limit(MAX_PAGE_ITEMS as u32))
            }
            Self::Del { key, fields } => Step::on(&key).of(client.hash(&key).delete(&fields)),
            Self::Incr {
                key,
                field,
                delta,
                field_ttl,
            } => {
                let call = client.hash(&key).incr(field, delta);
                Step::on(&key).of(given(call, field_ttl, HashIncrement::initial_ttl))
            }
            Self::Len { key } => Step::on(&key).of(client.hash(&key).length()),
            Self::Expire {
                key,
                fields,
                ttl,
                at,
                condition,
            } => {
                let call = match at {
                    Some(at) => client.hash(&key).expire_at(&fields, at),
                    None => client.hash(&key).expire(&fields, ttl.unwrap_or_default()),
                };
                let call = given(call, condition.map(ExpireIf::from), HashExpire::only_if);
                Step::on(&key).fields(&fields).of(call)
            }
            Self::Persist { key, fields } => Step::on(&key)
                .fields(&fields)
                .of(client.hash(&key).persist(&fields)),
        })
    }
}

/// A second read would silently give an empty value.
pub fn read_stdin_once(reads: usize) -> Result<()> {
    match reads {
        0 | 1 => Ok(()),
        _ => Err(Problem::usage(
            "only one value can come from standard input",
        )),
    }
}

/// Prints a hash of any size, a page at a time.
pub async fn print_all(client: &Client, key: &Word, out: &mut Output) -> Result<()> {
    let hash = client.hash(key);
    let mut page = hash.page().await?;
    let mut found = false;
    loop {
        for field in &page.fields {
            found = true;
            let object = field_json(&field.name, &field.value, field.expires_at);
            out.either(object, field_line(&field.name, &field.value))?;
        }
        if page.is_last() {
            break;
        }
        page = hash.page().after(&page).await?;
    }
    if !found && !out.json {
        note(format_args!("{}: not found", escape(key)));
    }
    unmet_unless(found)
}
