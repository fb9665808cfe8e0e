//! `wane txn`: conditions and commands, each in the words that it has on the command line.

use clap::{Args, Parser};
use serde_json::{Value, json};
use wane::Condition;

use crate::hash::read_stdin_once;
use crate::key;
use crate::output::{Output, note};
use crate::problem::{Problem, Result, unmet_unless};
use crate::server::Server;

/// Check conditions, then run one list of commands or another, all or nothing
#[derive(Args)]
#[command(after_help = "Examples:
  wane txn --then 'incr alice -10' --then 'incr bob 10'
  wane txn --if 'value job:7 queued' --then 'set job:7 running --ttl 5m' \\
    --else 'get job:7'

It prints a line for each command that ran, and exits with 1 if a condition was not met.")]
pub struct Txn {
    /// 'exists KEY', 'missing KEY', 'version KEY VERSION' or 'value KEY VALUE'
    #[arg(long = "if", value_name = "CONDITION", value_parser = parse_condition)]
    conditions: Vec<Condition>,
    /// Run if every condition is met: get, set, del, ttl, expire, persist, incr or hash
    #[arg(long, value_name = "COMMAND", required_unless_present_any = ["otherwise", "conditions"])]
    then: Vec<String>,
    /// Run if some condition is not met
    #[arg(long = "else", value_name = "COMMAND")]
    otherwise: Vec<String>,
}

#[derive(Parser)]
#[command(name = "", no_binary_name = true, disable_help_subcommand = true)]
struct Line {
    #[command(subcommand)]
    command: key::Command,
}

impl Txn {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let (then, otherwise) = (
            parse_commands(&self.then)?,
            parse_commands(&self.otherwise)?,
        );
        read_stdin_once(
            then.iter()
                .chain(&otherwise)
                .map(key::Command::stdin_reads)
                .sum(),
        )?;
        let client = server.connect().await?;
        let steps = |commands: Vec<key::Command>| -> Result<(Vec<_>, Vec<_>)> {
            let steps = commands.into_iter().map(|command| command.steps(&client));
            Ok(steps
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .flatten()
                .unzip())
        };
        let ((then, then_steps), (otherwise, else_steps)) = (steps(then)?, steps(otherwise)?);

        let txn = self
            .conditions
            .into_iter()
            .fold(client.txn(), wane::call::Txn::when);
        let txn = then.into_iter().fold(txn, wane::call::Txn::then);
        let committed = otherwise
            .into_iter()
            .fold(txn, wane::call::Txn::otherwise)
            .await?;

        let succeeded = committed.succeeded;
        let steps = if succeeded { then_steps } else { else_steps };
        let mut shown = steps
            .iter()
            .zip(committed.outcomes)
            .map(|(step, outcome)| step.show(outcome));
        if out.json {
            let outcomes = Value::from_iter(shown.map(|shown| shown.json));
            out.object(&json!({ "succeeded": succeeded, "outcomes": outcomes }))?;
        } else {
            if !succeeded {
                note("a condition was not met");
            }
            shown.try_for_each(|shown| out.line(shown.summary()))?;
        }
        unmet_unless(succeeded)
    }
}

fn parse_commands(lines: &[String]) -> Result<Vec<key::Command>> {
    let parse = |line: &String| {
        let wrong = |why: &str| Problem::Usage(format!("in '{line}': {why}"));
        let words = shlex::split(line).ok_or_else(|| wrong("a quote is not closed"))?;
        Line::try_parse_from(words)
            .map(|line| line.command)
            .map_err(|error| {
                let text = error.to_string();
                let cause = text
                    .trim_start_matches("error: ")
                    .split("\n\n")
                    .next()
                    .unwrap_or_default();
                wrong(&Vec::from_iter(cause.split_whitespace()).join(" "))
            })
    };
    lines.iter().map(parse).collect()
}

fn parse_condition(text: &str) -> Result<Condition, &'static str> {
    let words = shlex::split(text).ok_or("a quote is not closed")?;
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["exists", key] => Ok(Condition::exists(key)),
        ["missing", key] => Ok(Condition::missing(key)),
        ["value", key, value] => Ok(Condition::value(key, value)),
        ["version", key, version] => match version.parse::<u64>() {
            Ok(version) => Ok(Condition::version(key, version.into())),
            Err(_) => Err("a version is a whole number, as `wane --json get` shows it"),
        },
        _ => {
            Err("expected 'exists KEY', 'missing KEY', 'version KEY VERSION' or 'value KEY VALUE'")
        }
    }
}
