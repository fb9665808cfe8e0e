//! The prompt: each line is run as if it followed the arguments that `wane` was started with.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use clap::{CommandFactory, Parser, ValueHint};
use rustyline::completion::{Completer, FilenameCompleter};
use rustyline::error::ReadlineError;
use rustyline::{CompletionType, Config, Context, Editor};
use tokio::runtime::Runtime;

use crate::Cli;
use crate::output::{Output, note, tame};
use crate::problem::{Problem, Result};
use crate::server::Server;

const HISTORY_LINES: usize = 1000;
/// How many keys Tab offers, and how long it looks for them.
const OFFERED_KEYS: usize = 100;
const KEY_SEARCH: Duration = Duration::from_millis(500);

pub fn run(runtime: &Runtime, server: &Server) -> Result<()> {
    let broken = |error| Problem::Failed(format!("cannot use the terminal: {error}"));
    runtime.block_on(server.connect())?;
    let config = Config::builder()
        .max_history_size(HISTORY_LINES)
        .map_err(broken)?;
    let config = config
        .completion_type(CompletionType::List)
        .history_ignore_space(true);
    let mut editor = Editor::with_config(config.build()).map_err(broken)?;
    let mut commands = Cli::command();
    commands.build();
    editor.set_helper(Some(Completion {
        commands,
        runtime,
        server,
    }));
    // History is a convenience: the prompt works where it can't be read or written.
    let history = history_file();
    let _ = history.as_ref().map(|file| editor.load_history(file));

    let mut out = Output::new(false);
    out.line("Type a command, or help. Tab completes, and Ctrl-D leaves.")?;
    out.flush()?;
    loop {
        let line = match editor.readline(&format!("{}> ", tame(&server.address))) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(broken(error)),
        };
        if !holds_secret(&line) && editor.add_history_entry(&line).unwrap_or(false) {
            let _ = history.as_ref().map(|file| editor.append_history(file));
        }
        match shlex::split(&line).as_deref() {
            None => note("a quote is not closed"),
            Some([]) => {}
            Some([word]) if word == "exit" || word == "quit" => return Ok(()),
            Some(words) => run_line(runtime, words),
        }
    }
}

fn run_line(runtime: &Runtime, words: &[String]) {
    let words = words.iter().skip_while(|word| *word == "wane");
    let cli = match Cli::try_parse_from(env::args_os().chain(words.map(OsString::from))) {
        Ok(cli) => cli,
        Err(usage) => return drop(usage.print()),
    };
    let Some(command) = cli.command else {
        return note("type a command, or help");
    };
    let result = runtime.block_on(async {
        tokio::select! {
            result = command.run(&cli.server, cli.json) => result,
            Ok(()) = tokio::signal::ctrl_c() => Output::new(false).line(""),
        }
    });
    if let Err(problem) = result {
        problem.report(cli.json);
    }
}

fn holds_secret(line: &str) -> bool {
    line.contains("--token")
        || line
            .split_whitespace()
            .any(|word| word.contains("://") && word.contains('@'))
}

fn history_file() -> Option<PathBuf> {
    let chosen = env::var_os("XDG_STATE_HOME").filter(|path| !path.is_empty());
    let state = chosen
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".local/state")))?;
    fs::create_dir_all(state.join("wane")).ok()?;
    Some(state.join("wane/history"))
}

/// Completes commands, flags and their values from the parser's own tables, and keys from the server.
struct Completion<'a> {
    commands: clap::Command,
    runtime: &'a Runtime,
    server: &'a Server,
}

/// What may come next on a line.
#[derive(Debug, PartialEq)]
enum Expected {
    OneOf(Vec<String>),
    Key,
    File,
}

fn expected(mut command: &clap::Command, earlier: &str, word: &str) -> Expected {
    let mut positionals = 0;
    let mut awaiting_value = None;
    for earlier in shlex::split(earlier).unwrap_or_default() {
        if awaiting_value.take().is_some() {
            continue;
        } else if let Some(name) = earlier.strip_prefix("--") {
            let flag = command
                .get_arguments()
                .find(|flag| flag.get_long() == Some(name));
            awaiting_value = flag.filter(|flag| flag.get_action().takes_values());
        } else if let Some(subcommand) = command.find_subcommand(&earlier) {
            command = subcommand;
        } else {
            positionals += 1;
        }
    }
    if awaiting_value.is_none() && word.starts_with('-') {
        let flags = command.get_arguments().filter_map(clap::Arg::get_long);
        return Expected::OneOf(flags.map(|flag| format!("--{flag}")).collect());
    }
    match awaiting_value.or_else(|| command.get_positionals().nth(positionals)) {
        Some(argument) if ["key", "keys"].contains(&argument.get_id().as_str()) => Expected::Key,
        Some(argument) if argument.get_value_hint() == ValueHint::AnyPath => Expected::File,
        Some(argument) => {
            let values = argument.get_possible_values();
            Expected::OneOf(values.iter().map(|value| value.get_name().into()).collect())
        }
        None => Expected::OneOf(
            command
                .get_subcommands()
                .map(|c| c.get_name().into())
                .collect(),
        ),
    }
}

impl Completion<'_> {
    fn keys(&self, prefix: &str) -> Vec<String> {
        let mut keys = Vec::new();
        let search = async {
            let mut scan = self.server.connect().await.ok()?.scan().prefix(prefix);
            while keys.len() < OFFERED_KEYS {
                let key = String::from_utf8(scan.next().await.ok()??.key.into());
                let plain =
                    |key: &String| tame(key) == *key && !key.contains([' ', '"', '\'', '\\']);
                keys.extend(key.ok().filter(plain));
            }
            Some(())
        };
        let _ = self
            .runtime
            .block_on(async { tokio::time::timeout(KEY_SEARCH, search).await });
        keys
    }
}

impl Completer for Completion<'_> {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        end: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..end].rfind(' ').map_or(0, |space| space + 1);
        let word = &line[start..end];
        let mut candidates = match expected(&self.commands, &line[..start], word) {
            Expected::OneOf(words) => words,
            Expected::Key => self.keys(word),
            Expected::File => {
                let (start, files) = FilenameCompleter::new().complete_path(line, end)?;
                return Ok((
                    start,
                    files.into_iter().map(|file| file.replacement).collect(),
                ));
            }
        };
        candidates.retain(|candidate| candidate.starts_with(word));
        candidates.sort();
        if let [only] = &mut candidates[..] {
            only.push(' ');
        }
        Ok((start, candidates))
    }
}

impl rustyline::Helper for Completion<'_> {}
impl rustyline::highlight::Highlighter for Completion<'_> {}
impl rustyline::validate::Validator for Completion<'_> {}
impl rustyline::hint::Hinter for Completion<'_> {
    type Hint = String;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn completion_follows_commands_flags_and_values() {
        let mut commands = Cli::command();
        commands.build();
        let offers = |earlier, word, wanted: &str| match expected(&commands, earlier, word) {
            Expected::OneOf(words) => words.iter().any(|word| word == wanted),
            _ => false,
        };
        assert!(offers("", "", "watch"));
        assert!(offers("hash ", "", "get-all"));
        assert!(offers("set a b ", "--", "--ttl"));
        assert!(offers("watch --kind ", "", "expired"));
        assert_eq!(expected(&commands, "get --renew 1m ", "u"), Expected::Key);
        assert_eq!(expected(&commands, "import ", ""), Expected::File);
    }

    #[test]
    fn lines_with_credentials_stay_out_of_the_history() {
        assert!(holds_secret("get a --token s3cret"));
        assert!(holds_secret("import redis://:s3cret@localhost"));
        assert!(!holds_secret("get ada@example.com"));
    }
}
