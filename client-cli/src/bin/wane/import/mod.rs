//! `wane import`: a thread reads records from a file or a Redis, while this one stores them.
//!
//! A file is read through once before anything is stored, so a bad one changes nothing.

mod csv;
#[cfg(test)]
mod fuzz;
mod json_lines;
mod lines;
mod record;
mod redis;
mod store;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::thread;

use clap::Args;
use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use self::lines::{Lines, parse_encoding};
use self::record::{Remarks, Sink};
use self::redis::Redis;
use self::store::{Batcher, Tally};
use crate::export::progress_bar;
use crate::moment::{Conventions, DateOrder, parse_zone};
use crate::output::{Output, counted, note};
use crate::problem::{Problem, Result};
use crate::server::Server;

/// Read keys from JSON Lines, CSV or a running Redis, replacing those of the same name
#[derive(Args, Clone)]
#[command(after_help = "Examples:
  wane import backup.jsonl
  wane import sheet.csv --encoding windows-1252 --time-zone Europe/Berlin
  wane import redis://localhost:6379/0

CSV needs the columns key and value, and may have ttl (seconds, or with a unit) or expires_at.")]
pub struct Import {
    /// A file, - for standard input, or redis[s]://[[USER]:PASSWORD@]HOST[:PORT][/DB]
    source: PathBuf,
    /// The file's encoding, if it is neither UTF-8 nor UTF-16
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// The zone of times that name none: UTC, local, or a name such as Europe/Berlin
    #[arg(long, value_name = "ZONE", value_parser = parse_zone)]
    time_zone: Option<TimeZone>,
    /// Which comes first in a date such as 03/04/2031
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// Keep the spaces around CSV keys and values that are not in quotes
    #[arg(long)]
    keep_spaces: bool,
    /// Only read and check; this needs no server
    #[arg(long)]
    dry_run: bool,
}

/// Where records come from, ready to be read once.
enum Source {
    Text(Box<dyn Read + Send>),
    Redis(Redis),
}

impl Import {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        if self.dry_run {
            let (keys, remarks) = self.check().await?;
            remarks.notes.iter().for_each(note);
            let json = json!({ "readable": keys, "skipped": remarks.skipped });
            return out.either(
                json,
                format_args!("Would import {}.{}", counted(keys, "key"), remarks.skips()),
            );
        }
        let client = server.connect().await?;
        let mut total = None;
        if self.source.is_file() {
            let nothing = |message| format!("{message}. Nothing was imported.");
            total = Some(
                self.check()
                    .await
                    .map_err(|problem| problem.reworded(nothing))?
                    .0,
            );
        }
        let mut source = self.open()?;
        if let Source::Redis(redis) = &mut source {
            total = redis.key_count();
        }

        let (sender, mut batches) = mpsc::channel(1);
        let reading = self.in_background(move |import| {
            let mut batcher = Batcher::new(sender);
            let remarks = import.read(source, &mut |record| batcher.push(record));
            // What came before a bad line is stored, so that the count says where to go on.
            batcher.send().and(remarks)
        });
        let progress = progress_bar(total);
        let mut tally = Tally::default();
        let stored = async {
            while let Some(batch) = batches.recv().await {
                let keys = batch.iter().filter(|record| record.starts_key()).count();
                tally.store(&client, batch).await?;
                progress.inc(keys as u64);
            }
            reading.await
        };
        let stored = stored.await;
        progress.finish_and_clear();
        let so_far = counted(tally.imported(), "key");
        let remarks = stored.map_err(|problem| {
            problem.reworded(|message| format!("{message}. Stopped after importing {so_far}."))
        })?;
        tally.report(remarks, out)
    }

    async fn check(&self) -> Result<(u64, Remarks)> {
        let source = self.open()?;
        let checking = self.in_background(move |import| {
            let progress = progress_bar(None);
            let remarks = import.read(source, &mut |record| {
                progress.inc(record.starts_key().into());
                Ok(())
            })?;
            Ok((progress.position(), remarks))
        });
        checking.await
    }

    /// On a thread that nothing waits for, since it may be stuck reading a pipe.
    fn in_background<T: Send + 'static, F: FnOnce(&Self) -> Result<T> + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T>> + use<T, F> {
        let (import, (sender, result)) = (self.clone(), oneshot::channel());
        thread::spawn(move || sender.send(work(&import)));
        async {
            result
                .await
                .map_err(|_| Problem::Failed("the reader stopped".into()))?
        }
    }

    fn open(&self) -> Result<Source> {
        match self.source.to_str() {
            Some(url) if url.contains("://") => Redis::connect(url).map(Source::Redis),
            Some("-") => Ok(Source::Text(Box::new(io::stdin()))),
            _ => match File::open(&self.source) {
                Ok(file) => Ok(Source::Text(Box::new(file))),
                Err(error) => Err(Problem::Usage(format!(
                    "{}: {error}",
                    self.source.display()
                ))),
            },
        }
    }

    fn read(&self, source: Source, sink: Sink) -> Result<Remarks> {
        match source {
            Source::Redis(redis) => redis.read(sink),
            Source::Text(text) => self.read_text(text, sink).map_err(|problem| {
                problem.reworded(|message| match self.source == Path::new("-") {
                    true => format!("standard input: {message}"),
                    false => format!("{}: {message}", self.source.display()),
                })
            }),
        }
    }

    fn read_text(&self, text: impl Read, sink: Sink) -> Result<Remarks> {
        let conventions = Conventions {
            zone: self.time_zone.clone(),
            order: self.date_order,
        };
        let mut lines = Lines::new(text, self.encoding)?;
        while let Some(line) = lines.next()? {
            if json_lines::is_filler(&line.text) {
                continue;
            }
            return match json_lines::looks_like_json(&line.text) {
                true => json_lines::read(line, lines, &conventions, sink),
                false => csv::read(line, lines, &conventions, self.keep_spaces, sink),
            };
        }
        let mut remarks = Remarks::default();
        remarks.note("the input is empty");
        Ok(remarks)
    }
}
