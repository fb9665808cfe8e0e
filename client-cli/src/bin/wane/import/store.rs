//! Stores records a batch at a time, and counts what became of them.
//!
//! A batch's writes run in no order, so a key is in a batch only once: its last record wins.

use std::collections::{BTreeMap, HashSet};
use std::mem;
use std::time::SystemTime;

use futures_util::future::join_all;
use serde_json::json;
use tokio::sync::mpsc;
use wane::call::{self, Set};
use wane::{Client, ErrorKind};

use super::record::{Contents, Field, Record, Remarks};
use crate::output::{Output, counted, escape, note};
use crate::problem::{Problem, Result};
use crate::word::given;

const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;
/// A larger hash is written in several transactions.
const TXN_FIELDS: usize = 2000;
const TXN_BYTES: usize = 1 << 20;
const NAMED_KEY_BYTES: usize = 100;

pub struct Batcher {
    sender: mpsc::Sender<Vec<Record>>,
    records: Vec<Record>,
    keys: HashSet<Vec<u8>>,
    bytes: usize,
}

impl Batcher {
    pub fn new(sender: mpsc::Sender<Vec<Record>>) -> Self {
        Self {
            sender,
            records: Vec::new(),
            keys: HashSet::new(),
            bytes: 0,
        }
    }

    pub fn push(&mut self, record: Record) -> Result<()> {
        let full = self.records.len() == BATCH_RECORDS || self.bytes >= BATCH_BYTES;
        if full || self.keys.contains(&record.key) {
            self.send()?;
        }
        self.keys.insert(record.key.clone());
        self.bytes += record.size();
        self.records.push(record);
        Ok(())
    }

    pub fn send(&mut self) -> Result<()> {
        self.keys.clear();
        self.bytes = 0;
        let sent = self.sender.blocking_send(mem::take(&mut self.records));
        sent.map_err(|_| Problem::ClosedPipe)
    }
}

#[derive(Default)]
pub struct Tally {
    strings: u64,
    hashes: u64,
    expired: u64,
    too_large: u64,
    refusals: Remarks,
}

impl Tally {
    pub fn imported(&self) -> u64 {
        self.strings + self.hashes
    }

    pub async fn store(&mut self, client: &Client, batch: Vec<Record>) -> Result<()> {
        let writes = join_all(batch.iter().map(|record| write(client, record))).await;
        let mut failure = Ok(());
        for (record, written) in batch.iter().zip(writes) {
            let name = || escape(&record.key[..record.key.len().min(NAMED_KEY_BYTES)]);
            match (written, &record.contents) {
                (Ok(_), Contents::MoreFields(_)) => {}
                (Ok(false), _) => self.expired += 1,
                (Ok(true), Contents::String(_)) => self.strings += 1,
                (Ok(true), Contents::Hash(_)) => self.hashes += 1,
                (Err(error), _) if error.kind() == ErrorKind::TooLarge => {
                    self.too_large += 1;
                    self.refusals.note(format!("{}: {error}", name()));
                }
                (Err(error), _) => {
                    let problem = Problem::from(error).reworded(|why| format!("{}: {why}", name()));
                    failure = failure.and(Err(problem));
                }
            }
        }
        failure
    }

    pub fn report(self, mut remarks: Remarks, out: &mut Output) -> Result<()> {
        remarks
            .notes
            .iter()
            .chain(&self.refusals.notes)
            .for_each(note);
        remarks.skip("expired", self.expired);
        remarks.skip("too large", self.too_large);
        let Self {
            strings, hashes, ..
        } = self;
        out.either(
            json!({ "imported": self.imported(), "strings": strings, "hashes": hashes, "skipped": remarks.skipped }),
            format_args!("Imported {} and {}.{}", counted(strings, "string"), counted(hashes, "hash"), remarks.skips()),
        )?;
        out.flush()?;
        match self.too_large {
            0 => Ok(()),
            keys => Err(Problem::Failed(format!(
                "the server refused {} as too large",
                counted(keys, "key")
            ))),
        }
    }
}

/// Tells whether anything of the record had time left.
async fn write(client: &Client, record: &Record) -> wane::Result<bool> {
    let now = SystemTime::now();
    let is_live = |deadline: Option<SystemTime>| deadline.is_none_or(|deadline| deadline > now);
    if !is_live(record.deadline) {
        return Ok(false);
    }
    match &record.contents {
        Contents::String(value) => {
            given(
                client.set(&record.key, value),
                record.deadline,
                Set::expires_at,
            )
            .await?;
            Ok(true)
        }
        Contents::Hash(fields) | Contents::MoreFields(fields) => {
            let live = Vec::from_iter(fields.iter().filter(|field| is_live(field.deadline)));
            if live.is_empty() && record.starts_key() {
                // Later pages of the hash must not be added to whatever the key held.
                client.delete(&record.key).await?;
            }
            write_fields(client, record, &live).await?;
            Ok(!live.is_empty())
        }
    }
}

async fn write_fields(client: &Client, record: &Record, mut fields: &[&Field]) -> wane::Result<()> {
    let mut replaces = record.starts_key();
    while !fields.is_empty() {
        let mut bytes = 0;
        let fitting = fields.iter().take(TXN_FIELDS).take_while(|field| {
            bytes += field.size() + field.deadline.map_or(0, |_| record.key.len());
            bytes <= TXN_BYTES
        });
        let (chunk, rest) = fields.split_at(fitting.count().max(1));
        fields = rest;

        let mut by_deadline = BTreeMap::<_, Vec<_>>::new();
        for field in chunk {
            by_deadline
                .entry(field.deadline)
                .or_default()
                .push((&field.name, &field.value));
        }
        let mut txn = client.txn();
        if mem::take(&mut replaces) {
            txn = txn.then(client.delete(&record.key));
        }
        for (deadline, pairs) in by_deadline {
            let set = given(
                client.hash(&record.key).set(pairs),
                deadline,
                call::HashSet::field_expires_at,
            );
            txn = txn.then(given(set, record.deadline, call::HashSet::key_expires_at));
        }
        txn.await?;
    }
    Ok(())
}
