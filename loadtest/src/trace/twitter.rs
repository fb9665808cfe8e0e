//! A row of Twitter's cache traces: timestamp, key, key size, value size, client, operation, TTL.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{Request, fields::Fields};
use crate::{batch::Verb, workload::LARGEST_VALUE};

pub const COLUMNS: usize = 7;

/// Where the fields that matter are.
pub struct Columns {
    timestamp: usize,
    key: usize,
    value_size: usize,
    operation: usize,
    ttl: usize,
    count: usize,
}

impl Columns {
    pub const USUAL: Self = Self {
        timestamp: 0,
        key: 1,
        value_size: 3,
        operation: 5,
        ttl: 6,
        count: COLUMNS,
    };

    /// Whether a row is a header: one with neither a number nor an operation in it.
    pub fn is_header(row: &Fields) -> bool {
        let mut fields = (0..row.count()).map(|index| String::from_utf8_lossy(row.get(index)));
        fields.all(|field| field.parse::<f64>().is_err() && field.parse::<Verb>().is_err())
    }

    /// The columns that a header names, in any order.
    pub fn named(header: &Fields) -> Result<Self> {
        let names: Vec<String> = (0..header.count())
            .map(|at| letters(header.get(at)))
            .collect();
        let find = |spellings: &[&str]| names.iter().position(|name| spellings.contains(&&**name));
        let found = [
            find(&["timestamp", "timestamps", "time", "ts"]),
            find(&["key", "anonymizedkey", "anonymisedkey"]),
            find(&["valuesize", "valuelen", "vsize", "size"]),
            find(&["operation", "op", "command", "cmd"]),
            find(&["ttl", "ttls"]),
        ];
        let count = names.len();
        if let [
            Some(timestamp),
            Some(key),
            Some(value_size),
            Some(operation),
            Some(ttl),
        ] = found
        {
            return Ok(Self {
                timestamp,
                key,
                value_size,
                operation,
                ttl,
                count,
            });
        }
        let Self {
            timestamp,
            key,
            value_size,
            operation,
            ttl,
            ..
        } = Self::USUAL;
        let mut pairs = found
            .into_iter()
            .zip([timestamp, key, value_size, operation, ttl]);
        ensure!(
            count == COLUMNS && pairs.all(|(found, usual)| found.is_none_or(|at| at == usual)),
            "the header should name the columns timestamp, key, value size, operation and TTL"
        );
        Ok(Self::USUAL)
    }

    /// Reads a row. `key` is room for a key with the delimiter in it, as some published rows have.
    pub fn read<'a>(&self, row: &Fields, key: &'a mut Vec<u8>) -> Result<Request<'a>> {
        let Some(spill) = row.count().checked_sub(self.count) else {
            bail!(
                "expected {} fields (timestamp, key, key size, value size, client, operation, \
                 TTL), found {}",
                self.count,
                row.count()
            );
        };
        key.clear();
        for part in 0..=spill {
            key.extend((part > 0).then_some(row.delimiter));
            key.extend_from_slice(row.get(self.key + part));
        }
        ensure!(!key.is_empty(), "the key is empty");

        let field = |at: usize| {
            String::from_utf8_lossy(row.get(at + if at > self.key { spill } else { 0 }))
        };
        let seconds = |at, name| {
            let text = field(at);
            let time = text
                .parse()
                .ok()
                .and_then(|s| Duration::try_from_secs_f64(s).ok());
            time.with_context(|| format!("the {name} {text:?} is not a number of seconds"))
        };
        let timestamp = seconds(self.timestamp, "timestamp")?;
        let verb = field(self.operation)
            .parse()
            .map_err(|cause: String| anyhow!(cause))?;
        let size = field(self.value_size);
        // Spreadsheets and data frames write whole numbers like this.
        let whole = size.strip_suffix(".0").unwrap_or(&size);
        let value_size = whole.parse().ok().filter(|&size| size <= LARGEST_VALUE);
        let value_size = value_size.with_context(|| {
            format!("the value size {size:?} is not a whole number of bytes up to 512MiB")
        })?;
        Ok(Request {
            verb,
            key,
            timestamp: Some(timestamp),
            value_size: Some(value_size),
            ttl: Some(seconds(self.ttl, "TTL")?).filter(|ttl| !ttl.is_zero()),
        })
    }
}

/// A column's name without case, spaces and punctuation.
pub fn letters(name: &[u8]) -> String {
    let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
    letters
        .map(|byte| char::from(byte.to_ascii_lowercase()))
        .collect()
}
