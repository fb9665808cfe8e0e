//! Copies the strings and hashes of a running Redis or Valkey, with their deadlines.
//!
//! It sends only reads, each of bounded size. The copy is not a snapshot: a key that changes
//! meanwhile is copied as it was at some moment.

mod link;
mod resp;
mod url;

use std::time::{Duration, SystemTime};
use std::{env, io};

use self::link::Link;
use self::resp::{Reply, unexpected};
use self::url::Url;
use super::record::{Contents, Field, Record, Remarks, Sink};
use crate::moment::from_unix_millis;
use crate::problem::{Problem, Result};

/// Keys or fields asked for at a time.
const PAGE: &[u8] = b"256";
/// The reason for skipping a key that went, or became something else, while it was being read.
const CHANGED: &str = "changed meanwhile";

/// What Redis says of a key's or a field's deadline.
enum Life {
    Gone,
    Until(Option<SystemTime>),
}

impl Life {
    fn of(reply: &Reply, absolute: bool) -> io::Result<Self> {
        let deadline = match *reply {
            Reply::Integer(-2) => return Ok(Self::Gone),
            Reply::Integer(-1) => return Ok(Self::Until(None)),
            Reply::Integer(ms @ 0..) if absolute => from_unix_millis(ms.unsigned_abs()).ok(),
            Reply::Integer(ms @ 0..) => {
                SystemTime::now().checked_add(Duration::from_millis(ms.unsigned_abs()))
            }
            _ => None,
        };
        Ok(Self::Until(Some(deadline.ok_or_else(unexpected)?)))
    }
}

/// Either side of the copy may fail.
enum Stop {
    Redis(io::Error),
    Sink(Problem),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Redis(error)
    }
}

pub struct Redis {
    url: Url,
    link: Link,
    /// Whether it tells deadlines themselves, as it does from 7.0, or only the time left.
    absolute: bool,
    /// Whether its fields can have deadlines, as they can from Redis 7.4 and Valkey 9.
    field_deadlines: bool,
    remarks: Remarks,
}

impl Redis {
    pub fn connect(url: &str) -> Result<Self> {
        let url = Url::parse(url).ok_or(Problem::usage(
            "expected a file, or redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]",
        ))?;
        let link = Link::new(url.dial().map_err(|error| url.failure(error))?);
        let mut redis = Self {
            url,
            link,
            absolute: false,
            field_deadlines: false,
            remarks: Remarks::default(),
        };
        redis.greet().map_err(|error| redis.url.failure(error))?;
        Ok(redis)
    }

    fn greet(&mut self) -> io::Result<()> {
        let Self { url, link, .. } = self;
        let from_environment = || {
            env::var("REDISCLI_AUTH")
                .ok()
                .filter(|text| !text.is_empty())
        };
        match url
            .password
            .clone()
            .or_else(|| from_environment().map(Vec::from))
        {
            Some(password) if url.user.is_empty() => link.call(&[b"AUTH", &password])?,
            Some(password) => link.call(&[b"AUTH", &url.user, &password])?,
            None => link.call(&[b"PING"])?,
        };
        if url.database != 0 {
            link.call(&[b"SELECT", url.database.to_string().as_bytes()])?;
        }
        self.absolute = link.optional(&[b"PEXPIRETIME", b""])?.is_some();
        link.queue(&[b"HPEXPIRETIME", b"", b"FIELDS", b"1", b""]);
        // Any other refusal, such as a lack of permission, must stop the copy of a hash.
        self.field_deadlines = !matches!(link.reply()?, Reply::Error(error) if error.starts_with("ERR unknown command"));
        if let Some(Reply::Text(info)) = link.optional(&[b"INFO"])? {
            self.note_what_is_elsewhere(&String::from_utf8_lossy(&info));
        }
        Ok(())
    }

    fn note_what_is_elsewhere(&mut self, info: &str) {
        for line in info.lines() {
            if line == "cluster_enabled:1" {
                self.remarks
                    .note("this is one node of a cluster; import each of its primaries");
            }
            if let Some((number, figures)) = line
                .strip_prefix("db")
                .and_then(|rest| rest.split_once(":keys="))
                && number.parse() != Ok(self.url.database)
                && let Some(Ok(keys)) = figures.split(',').next().map(str::parse)
            {
                self.remarks.skip(&format!("in database {number}"), keys);
            }
        }
    }

    pub fn key_count(&mut self) -> Option<u64> {
        match self.link.optional(&[b"DBSIZE"]) {
            Ok(Some(Reply::Integer(keys))) => keys.try_into().ok(),
            _ => None,
        }
    }

    pub fn read(mut self, sink: Sink) -> Result<Remarks> {
        match self.copy_keys(sink) {
            Ok(()) => Ok(self.remarks),
            Err(Stop::Redis(error)) => Err(self.url.failure(error)),
            Err(Stop::Sink(problem)) => Err(problem),
        }
    }

    fn copy_keys(&mut self, sink: Sink) -> Result<(), Stop> {
        let mut next = Some(b"0".to_vec());
        while let Some(cursor) = next {
            let keys;
            (next, keys) = self.link.page(&[b"SCAN", &cursor, b"COUNT", PAGE])?;
            keys.iter().for_each(|key| self.link.queue(&[b"TYPE", key]));
            let (mut strings, mut hashes) = (Vec::new(), Vec::new());
            for key in keys {
                let Reply::Text(holds) = self.link.answer()? else {
                    return Err(unexpected().into());
                };
                match &*String::from_utf8_lossy(&holds) {
                    "string" => strings.push(key),
                    "hash" => hashes.push(key),
                    "none" => self.remarks.skip(CHANGED, 1),
                    other => self.remarks.skip(&format!("of type {other}"), 1),
                }
            }
            self.copy_strings(strings, sink)?;
            hashes
                .iter()
                .try_for_each(|key| self.copy_hash(key, sink))?;
        }
        Ok(())
    }

    fn ask_for_deadline(&mut self, key: &[u8]) {
        self.link.queue(&[
            if self.absolute {
                b"PEXPIRETIME"
            } else {
                b"PTTL"
            },
            key,
        ]);
    }

    fn copy_strings(&mut self, keys: Vec<Vec<u8>>, sink: Sink) -> Result<(), Stop> {
        for key in &keys {
            self.link.queue(&[b"GET", key]);
            self.ask_for_deadline(key);
        }
        for key in keys {
            match (
                self.link.answer()?,
                Life::of(&self.link.answer()?, self.absolute)?,
            ) {
                (Reply::Text(value), Life::Until(deadline)) => {
                    sink(Record {
                        key,
                        contents: Contents::String(value),
                        deadline,
                    })
                    .map_err(Stop::Sink)?;
                }
                _ => self.remarks.skip(CHANGED, 1),
            }
        }
        Ok(())
    }

    fn copy_hash(&mut self, key: &[u8], sink: Sink) -> Result<(), Stop> {
        self.ask_for_deadline(key);
        let mut begun = false;
        if let Life::Until(deadline) = Life::of(&self.link.answer()?, self.absolute)? {
            let mut next = Some(b"0".to_vec());
            while let Some(cursor) = next {
                let pairs;
                (next, pairs) = self.link.page(&[b"HSCAN", key, &cursor, b"COUNT", PAGE])?;
                let fields = self.fields(key, &pairs)?;
                if !fields.is_empty() {
                    let contents = if begun {
                        Contents::MoreFields(fields)
                    } else {
                        Contents::Hash(fields)
                    };
                    sink(Record {
                        key: key.into(),
                        contents,
                        deadline,
                    })
                    .map_err(Stop::Sink)?;
                    begun = true;
                }
            }
        }
        self.remarks.skip(CHANGED, (!begun).into());
        Ok(())
    }

    fn fields(&mut self, key: &[u8], pairs: &[Vec<u8>]) -> io::Result<Vec<Field>> {
        let (pairs, _) = pairs.as_chunks::<2>();
        let mut lives = Vec::new();
        if self.field_deadlines && !pairs.is_empty() {
            let count = pairs.len().to_string();
            let mut command = vec![&b"HPEXPIRETIME"[..], key, b"FIELDS", count.as_bytes()];
            command.extend(pairs.iter().map(|[name, _]| name.as_slice()));
            if let Reply::List(replies) = self.link.call(&command)? {
                lives = replies
                    .iter()
                    .map(|reply| Life::of(reply, true))
                    .collect::<io::Result<_>>()?;
            }
        } else {
            lives.resize_with(pairs.len(), || Life::Until(None));
        }
        let fields = pairs
            .iter()
            .zip(lives)
            .filter_map(|([name, value], life)| match life {
                Life::Until(deadline) => Some(Field {
                    name: name.clone(),
                    value: value.clone(),
                    deadline,
                }),
                Life::Gone => None,
            });
        Ok(fields.collect())
    }
}
