//! `wane export`: writes keys as JSON Lines, in bounded memory.
//!
//! A line is a string, or a page of a hash; a hash's later pages say `"continues": true`. Every
//! line carries the format's version, so that a file may be cut, filtered and joined.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use clap::Args;
use futures_util::future::try_join_all;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::{Value, json};
use wane::{Bytes, Client, Entry, ErrorKind, HashPage, KeyInfo, ValueType};

use crate::moment::unix_millis;
use crate::outcome::field_json;
use crate::output::{Output, counted, escape, json_bytes, tame_json, write_failure};
use crate::problem::{Problem, Result};
use crate::scan::Filter;
use crate::server::Server;

pub const FORMAT: u64 = 1;
/// How many values are being fetched, and so may be in memory, at once.
const READ_AHEAD: usize = 64;

/// Write keys, with their deadlines, as JSON Lines that `wane import` reads
#[derive(Args)]
#[command(after_help = "Examples:
  wane export backup.jsonl
  wane export --prefix user: | wane import - --server other:50051")]
pub struct Export {
    /// Replaced only once the export is complete [default: standard output]
    file: Option<PathBuf>,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Default, Serialize)]
struct Line {
    format: u64,
    key: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<Vec<Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at_ms: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    continues: bool,
}

impl Line {
    fn new(key: &[u8], deadline: Option<SystemTime>) -> Self {
        Self {
            format: FORMAT,
            key: json_bytes(key),
            expires_at_ms: deadline.map(unix_millis),
            ..Self::default()
        }
    }

    fn write(&self, sink: &mut dyn Write) -> Result<()> {
        let text = serde_json::to_string(self).map_err(|error| write_failure(error.into()))?;
        writeln!(sink, "{}", tame_json(text)).map_err(write_failure)
    }
}

enum Contents {
    String(Option<Entry>),
    Hash(HashPage),
}

impl Export {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        let Some(path) = self.file.as_deref().filter(|path| *path != Path::new("-")) else {
            let mut stdout = BufWriter::new(io::stdout());
            self.write_all(&client, &mut stdout, !out.terminal).await?;
            return stdout.flush().map_err(write_failure);
        };
        let named = |error| Problem::Failed(format!("{}: {error}", path.display()));
        let mut file = Replacement::create(path).map_err(named)?;
        let keys = self.write_all(&client, &mut file.writer, true).await?;
        file.finish().map_err(named)?;
        out.either(
            json!({ "exported": keys }),
            format_args!("Exported {}.", counted(keys, "key")),
        )
    }

    async fn write_all(
        &self,
        client: &Client,
        sink: &mut dyn Write,
        show_progress: bool,
    ) -> Result<u64> {
        let progress = match show_progress {
            true if self.filter.takes_all() => {
                let total = client.stats().await.ok().map(|stats| stats.total.keys);
                progress_bar(total)
            }
            true => progress_bar(None),
            false => ProgressBar::hidden(),
        };
        let mut scan = self.filter.scan(client);
        let mut exported = 0;
        loop {
            let mut reads = Vec::new();
            while reads.len() < READ_AHEAD
                && let Some(info) = scan.next().await?
            {
                reads.push(fetch(client, info));
            }
            if reads.is_empty() {
                return Ok(exported);
            }
            // No call is under way while writing, so a slow reader can't run one's timeout out.
            for (key, contents) in try_join_all(reads).await? {
                exported += u64::from(match contents {
                    Contents::String(entry) => write_string(&key, entry, sink)?,
                    Contents::Hash(page) => write_hash(client, &key, page, sink).await?,
                });
                progress.inc(1);
            }
        }
    }
}

/// Reads a key as whatever it holds by now.
async fn fetch(client: &Client, info: KeyInfo) -> Result<(Bytes, Contents)> {
    let mut holds = info.value_type;
    loop {
        let (read, other) = match holds {
            ValueType::String => (
                client.get(&info.key).await.map(Contents::String),
                ValueType::Hash,
            ),
            ValueType::Hash => (
                client.hash(&info.key).page().await.map(Contents::Hash),
                ValueType::String,
            ),
            _ => {
                let key = escape(&info.key);
                return Err(Problem::Failed(format!(
                    "{key} holds a type that needs a newer wane"
                )));
            }
        };
        match read {
            Err(error) if error.kind() == ErrorKind::WrongType => holds = other,
            read => return Ok((info.key, read?)),
        }
    }
}

/// Tells whether the string was still there.
fn write_string(key: &[u8], entry: Option<Entry>, sink: &mut dyn Write) -> Result<bool> {
    let Some(entry) = entry else {
        return Ok(false);
    };
    let mut line = Line::new(key, entry.expires_at);
    line.value = Some(json_bytes(entry.value));
    line.write(sink).map(|()| true)
}

/// Tells whether the hash was still there.
async fn write_hash(
    client: &Client,
    key: &[u8],
    mut page: HashPage,
    sink: &mut dyn Write,
) -> Result<bool> {
    let mut continues = false;
    loop {
        if !page.fields.is_empty() {
            let fields = page
                .fields
                .iter()
                .map(|f| field_json(&f.name, &f.value, f.expires_at));
            let fields = Some(fields.collect());
            Line {
                fields,
                continues,
                ..Line::new(key, page.expires_at)
            }
            .write(sink)?;
            continues = true;
        }
        if page.is_last() {
            return Ok(continues);
        }
        page = match client.hash(key).page().after(&page).await {
            Err(error) if error.kind() == ErrorKind::WrongType => return Ok(continues),
            page => page?,
        };
    }
}

/// Counts keys on standard error, if that is a terminal.
pub fn progress_bar(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{wide_bar} {human_pos}/{human_len} keys, {eta} left",
        ),
        None => (
            ProgressBar::no_length(),
            "{spinner} {human_pos} keys in {elapsed}",
        ),
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// A file that takes another's place only when it is complete.
struct Replacement {
    writer: BufWriter<File>,
    /// Where it is written and where it goes, unless the target is a device or a pipe.
    rename: Option<(PathBuf, PathBuf)>,
}

impl Replacement {
    fn create(path: &Path) -> io::Result<Self> {
        let old = fs::metadata(path).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            let writer = BufWriter::new(File::create(path)?);
            return Ok(Self {
                writer,
                rename: None,
            });
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let partial = target.with_added_extension(format!("{}.partial", std::process::id()));
        let file = File::create_new(&partial)?;
        if let Some(old) = old {
            file.set_permissions(old.permissions())?;
        }
        Ok(Self {
            writer: BufWriter::new(file),
            rename: Some((partial, target)),
        })
    }

    fn finish(mut self) -> io::Result<()> {
        self.writer.flush()?;
        if let Some((partial, target)) = &self.rename {
            self.writer.get_ref().sync_all()?;
            fs::rename(partial, target)?;
        }
        self.rename = None;
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if let Some((partial, _)) = &self.rename {
            let _ = fs::remove_file(partial);
        }
    }
}
