//! `wane scan`: lists keys.

use clap::Args;
use serde_json::json;
use wane::Client;

use crate::moment::{show_instant, unix_millis};
use crate::output::{Output, escape, json_bytes, variant_name};
use crate::problem::Result;
use crate::server::Server;
use crate::word::{Word, given};

/// List keys, one escaped line each, in no order
#[derive(Args)]
#[command(after_help = "Examples:
  wane scan --prefix session: --long
  wane scan --glob 'user:*:cart' --null | xargs -0 wane del --")]
pub struct Scan {
    #[command(flatten)]
    filter: Filter,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Also show each key's type and deadline
    #[arg(long, short)]
    long: bool,
    /// Print each key's exact bytes and then a NUL, for xargs -0
    #[arg(long, short = '0', conflicts_with = "long")]
    null: bool,
}

#[derive(Args)]
pub struct Filter {
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<Word>,
    /// Only keys that match this pattern, with *, ? and [a-z]
    #[arg(long, value_name = "PATTERN", conflicts_with = "prefix")]
    glob: Option<Word>,
}

impl Filter {
    pub fn scan(&self, client: &Client) -> wane::Scan {
        let scan = given(client.scan(), self.prefix.as_ref(), wane::Scan::prefix);
        given(scan, self.glob.as_ref(), wane::Scan::glob)
    }

    pub fn takes_all(&self) -> bool {
        self.prefix.is_none() && self.glob.is_none()
    }
}

impl Scan {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let mut scan = self.filter.scan(&server.connect().await?);
        for _ in 0..self.limit.unwrap_or(u64::MAX) {
            let Some(info) = scan.next().await? else {
                break;
            };
            if out.json {
                out.object(&json!({
                    "key": json_bytes(&info.key),
                    "type": variant_name(info.value_type),
                    "version": info.version.to_string(),
                    "expires_at_ms": info.expires_at.map(unix_millis),
                }))?;
            } else if self.long {
                let deadline = info.expires_at.map_or("never".into(), show_instant);
                let holds = variant_name(info.value_type);
                out.line(format_args!(
                    "{holds:6}  {deadline:24}  {}",
                    escape(&info.key)
                ))?;
            } else if self.null && !out.terminal {
                // A key with a NUL would reach the next program as two other keys.
                if info.key.contains(&0) {
                    crate::output::note(format_args!(
                        "left out {}, which holds a NUL",
                        escape(&info.key)
                    ));
                } else {
                    out.raw(&[&info.key, &b"\0"[..]].concat())?;
                }
            } else {
                out.line(escape(&info.key))?;
            }
        }
        Ok(())
    }
}
