//! `wane cluster`: shows a cluster, and empties one of its groups.

use std::{ops::RangeInclusive, time::Duration};

use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::{Value, json};
use tokio::time::sleep;
use wane::Client;
use wane::cluster::{Group, Member, Move, Status};

use crate::output::{Output, counted, note, tame, variant_name};
use crate::problem::{Problem, Result};
use crate::server::Server;

const POLL: Duration = Duration::from_millis(200);
/// Watchers learn from a group's servers that its slots have left, up to a second late.
const WATCHERS_LAG: Duration = Duration::from_secs(2);
/// A group's line names no more runs of slots than this. JSON has them all.
const SHOWN_RUNS: usize = 4;

#[derive(Subcommand)]
pub enum Command {
    /// Show the groups with their slots, servers, roles and lag, and the moves under way
    #[command(after_help = "Examples:
  wane cluster status
  wane cluster status --json | jq .balanced")]
    Status,
    /// Move all of a group's slots to the others, and wait until its servers can be stopped
    #[command(after_help = "Examples:
  wane cluster drain b
  wane cluster drain b --no-wait
  wane cluster drain b --cancel

Interrupting the wait does not end the draining.")]
    Drain {
        /// The --group of its servers
        group: String,
        /// Return at once
        #[arg(long)]
        no_wait: bool,
        /// Give the group its share of the slots again
        #[arg(long)]
        cancel: bool,
    },
}

impl Command {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        let Self::Drain {
            group,
            no_wait,
            cancel,
        } = self
        else {
            let status = client.cluster_status().await?;
            return match out.json {
                true => out.object(&status_json(&status)),
                false => print_status(&status, out),
            };
        };
        let (state, text) = if cancel {
            client.cancel_drain(&group).await?;
            ("cancelled", "gets its share of the slots again")
        } else if no_wait {
            client.drain(&group).await?;
            ("draining", "is draining; see `wane cluster status`")
        } else {
            client.drain(&group).await?;
            await_empty(&client, &group).await?;
            sleep(WATCHERS_LAG).await;
            ("drained", "has no slots; its servers can be stopped")
        };
        out.either(
            json!({ "group": group, "state": state }),
            format_args!("The group {} {text}.", tame(&group)),
        )
    }
}

/// Says on standard error what stands in the way, whenever that changes.
async fn await_empty(client: &Client, name: &str) -> Result<()> {
    let (mut was_draining, mut told) = (false, None);
    loop {
        let status = client.cluster_status().await?;
        let group = status.groups.iter().find(|group| group.name == name);
        let is_moving = status.moves.iter().any(|each| each.to == name);
        let obstacle = match group {
            _ if status.etcd_error.is_some() => status.etcd_error,
            // A group that has no slots and no servers is forgotten in the end.
            None if was_draining => return Ok(()),
            Some(group) if group.draining && group.slots.is_empty() && !is_moving => return Ok(()),
            Some(group) if !group.draining && was_draining => {
                note("somebody has cancelled the draining");
                return Err(Problem::Unmet);
            }
            _ => {
                was_draining |= group.is_some_and(|group| group.draining);
                let describe = |group: &Group| {
                    Some(format!("group {}: {}", group.name, group.problem.as_ref()?))
                };
                status.groups.iter().find_map(describe)
            }
        };
        if let Some(news) = obstacle.filter(|now| told.as_ref() != Some(now)) {
            note(format_args!("still waiting: {news}"));
            told = Some(news);
        }
        sleep(POLL).await;
    }
}

fn print_status(status: &Status, out: &mut Output) -> Result<()> {
    let members = status.groups.iter().flat_map(|group| &group.members);
    let width = members.map(|member| member.address.len()).max();
    let width = width.unwrap_or_default();
    for group in &status.groups {
        let keys = group.keys.map(|keys| format!(", {}", counted(keys, "key")));
        out.line(format_args!(
            "group {}: {}{}, term {}{}",
            tame(&group.name),
            show_slots(&group.slots),
            keys.unwrap_or_default(),
            group.term,
            if group.draining { ", draining" } else { "" },
        ))?;
        for member in &group.members {
            let lag = member.lag_records.map(|lag| counted(lag, "record"));
            let lag = lag.map(|lag| format!(", {lag} behind")).unwrap_or_default();
            let (address, role) = (tame(&member.address), variant_name(member.role));
            out.line(format_args!("  {address:width$}  {role}{lag}"))?;
        }
        if let Some(problem) = &group.problem {
            out.line(format_args!("  problem: {}", tame(problem)))?;
        }
    }
    for each in &status.moves {
        out.line(format_args!(
            "moving from {} to {}: {}, {} sent",
            tame(&each.from),
            tame(&each.to),
            show_slots(&each.slots),
            ByteSize(each.sent_bytes),
        ))?;
    }
    match &status.etcd_error {
        Some(error) => out.line(format_args!(
            "This may be old: the server is out of touch with etcd ({}).",
            tame(error)
        )),
        None if status.groups.is_empty() => out.line("The cluster has not formed yet."),
        None if status.balanced => out.line("The slots are balanced."),
        None => out.line("The slots are not balanced yet."),
    }
}

/// Such as "3 slots (0-1, 7)".
fn show_slots(runs: &[RangeInclusive<u16>]) -> String {
    let show = |run: &RangeInclusive<u16>| match run.len() {
        1 => run.start().to_string(),
        _ => format!("{}-{}", run.start(), run.end()),
    };
    let mut shown: Vec<_> = runs.iter().take(SHOWN_RUNS).map(show).collect();
    if runs.len() > SHOWN_RUNS {
        shown.push("...".to_owned());
    }
    match runs.iter().map(|run| run.len() as u64).sum() {
        0 => "no slots".to_owned(),
        count => format!("{} ({})", counted(count, "slot"), shown.join(", ")),
    }
}

fn status_json(status: &Status) -> Value {
    let slots = |runs: &[RangeInclusive<u16>]| -> Value {
        let pairs = runs.iter().map(|run| json!([run.start(), run.end()]));
        pairs.collect()
    };
    let member = |member: &Member| {
        json!({
            "address": member.address,
            "resp_address": member.resp_address,
            "role": variant_name(member.role),
            "lag_records": member.lag_records,
        })
    };
    let group = |group: &Group| {
        json!({
            "name": group.name,
            "slots": slots(&group.slots),
            "keys": group.keys,
            "term": group.term,
            "draining": group.draining,
            "members": Value::from_iter(group.members.iter().map(member)),
            "problem": group.problem,
        })
    };
    let moving = |each: &Move| {
        json!({
            "from": each.from,
            "to": each.to,
            "slots": slots(&each.slots),
            "sent_bytes": each.sent_bytes,
        })
    };
    json!({
        "groups": Value::from_iter(status.groups.iter().map(group)),
        "moves": Value::from_iter(status.moves.iter().map(moving)),
        "balanced": status.balanced,
        "etcd_error": status.etcd_error,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_slots_are_counted_in_full_and_listed_in_part() {
        assert_eq!(show_slots(&[]), "no slots");
        assert_eq!(show_slots(&[0..=1, 7..=7]), "3 slots (0-1, 7)");
        let scattered = [0, 2, 4, 6, 8].map(|slot| slot..=slot);
        assert_eq!(show_slots(&scattered), "5 slots (0, 2, 4, 6, ...)");
    }
}
