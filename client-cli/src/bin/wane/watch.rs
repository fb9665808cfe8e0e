//! `wane watch`: prints a line for each change, at once.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use clap::{Args, ValueEnum};
use serde_json::{Value, json};
use wane::{Event, EventKind, Position};
use wane_proto::units::parse_size;

use crate::moment::{show_instant, unix_millis};
use crate::output::{Output, escape, json_bytes, json_note, note, variant_name};
use crate::problem::Result;
use crate::server::Server;
use crate::word::{Word, given};

/// Print changes as they happen: time, kind, key, then any field and value
#[derive(Args)]
#[command(after_help = "Examples:
  wane watch
  wane watch --prefix session: --kind expired,deleted --values --json")]
pub struct Watch {
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<Word>,
    /// Only events of these kinds
    #[arg(
        long = "kind",
        value_name = "KIND",
        value_delimiter = ',',
        ignore_case = true
    )]
    kinds: Vec<Kind>,
    /// Show the new value, or the last one of a key that is gone
    #[arg(long)]
    values: bool,
    /// Leave out larger values [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "values")]
    max_value_size: Option<usize>,
    /// Go on from the "position" of an event that --json printed
    #[arg(long, value_name = "POSITION", value_parser = parse_position, allow_hyphen_values = true)]
    resume: Option<Position>,
    /// Stop after this many events
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "snake_case")]
enum Kind {
    Set,
    Deleted,
    Expired,
    Evicted,
    DeadlineChanged,
    Flushed,
    FieldSet,
    FieldDeleted,
    FieldExpired,
    FieldDeadlineChanged,
}

impl From<Kind> for EventKind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Set => Self::Set,
            Kind::Deleted => Self::Deleted,
            Kind::Expired => Self::Expired,
            Kind::Evicted => Self::Evicted,
            Kind::DeadlineChanged => Self::DeadlineChanged,
            Kind::Flushed => Self::Flushed,
            Kind::FieldSet => Self::FieldSet,
            Kind::FieldDeleted => Self::FieldDeleted,
            Kind::FieldExpired => Self::FieldExpired,
            Kind::FieldDeadlineChanged => Self::FieldDeadlineChanged,
        }
    }
}

impl Watch {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let call = server.connect().await?.watch();
        let call = call.prefix(self.prefix.unwrap_or_default());
        let call = call.kinds(self.kinds.into_iter().map(EventKind::from));
        let call = given(call, self.max_value_size, wane::call::Watch::max_value_size);
        let call = given(call, self.resume, wane::call::Watch::resume_from);
        let mut watcher = if self.values {
            call.with_values()
        } else {
            call
        }
        .await?;
        let show = |position: Position| BASE64_URL_SAFE_NO_PAD.encode(position.as_bytes());
        match out.json {
            true => json_note(&json!({ "watching": true, "position": show(watcher.position()) })),
            false => note(format_args!("watching {}", server.address)),
        }
        for _ in 0..self.limit.unwrap_or(u64::MAX) {
            let event = watcher.next().await?;
            match out.json {
                true => out.object(&event_json(&event, show(watcher.position())))?,
                false => out.line(event_line(&event))?,
            }
            out.flush()?;
        }
        Ok(())
    }
}

fn event_json(event: &Event, position: String) -> Value {
    let mut json = json!({
        "kind": variant_name(event.kind),
        "key": json_bytes(&event.key),
        "version": event.version.to_string(),
        "expires_at_ms": event.expires_at.map(unix_millis),
        "happened_at_ms": unix_millis(event.happened_at),
        "position": position,
    });
    for (name, bytes) in [("field", &event.field), ("value", &event.value)] {
        if let Some(bytes) = bytes {
            json[name] = json_bytes(bytes);
        }
    }
    if event.value_omitted {
        json["value_omitted"] = true.into();
    }
    json
}

fn event_line(event: &Event) -> String {
    let mut columns = vec![show_instant(event.happened_at), variant_name(event.kind)];
    columns.extend((event.kind != EventKind::Flushed).then(|| escape(&event.key)));
    columns.extend(event.field.iter().chain(&event.value).map(escape));
    columns.extend(event.value_omitted.then(|| "(value omitted)".into()));
    columns.join("\t")
}

fn parse_position(text: &str) -> Result<Position, &'static str> {
    // An empty position would silently mean "from now".
    let bytes = BASE64_URL_SAFE_NO_PAD
        .decode(text)
        .ok()
        .filter(|bytes| !bytes.is_empty());
    bytes
        .map(Position::from_bytes)
        .ok_or("expected a position that `wane watch --json` printed")
}
