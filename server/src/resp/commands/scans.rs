//! Commands that walk the keyspace or a hash.
//!
//! SCAN and HSCAN return one bounded page. KEYS, HGETALL, HKEYS and HVALS build their reply in
//! steps, between which other connections get a turn.

use std::ops::ControlFlow;

use wane_engine::{Field, Glob};
use wane_proto::limits::{MAX_PAGE_ITEMS, PAGE_BYTES};

use super::keys::kind_name;
use crate::resp::Service;
use crate::resp::args::{Args, Keyword, glob, integer};
use crate::resp::call::{Call, Progress, STEP_ITEMS};
use crate::resp::failure::{Failure, Outcome, quoted};
use crate::resp::replies::Replies;

/// HSCAN visits at least this many fields, as Redis returns a small hash whole.
const LEAST_FIELDS: usize = 128;
const KIND_NAMES: &[&str] = &["string", "hash", "list", "set", "zset", "stream"];

/// What to report of a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Names,
    Values,
    Both,
}

impl Part {
    pub fn write(self, out: &mut Replies, field: &Field) -> Outcome {
        if self != Self::Values {
            out.value(Some(field.name))?;
        }
        if self != Self::Names {
            out.value(Some(field.value))?;
        }
        Ok(())
    }
}

/// The items of one page or step, as they are written.
struct Page<'a> {
    out: &'a mut Replies,
    mark: usize,
    /// How many more items may be visited.
    effort: usize,
    items: usize,
    outcome: Outcome,
}

impl<'a> Page<'a> {
    fn new(out: &'a mut Replies, effort: usize) -> Self {
        Self {
            mark: out.mark(),
            out,
            effort,
            items: 0,
            outcome: Ok(()),
        }
    }

    /// Visits an item, which is written if it is `wanted`, and says whether to go on.
    fn visit(
        &mut self,
        wanted: bool,
        write: impl FnOnce(&mut Replies) -> Outcome,
    ) -> ControlFlow<()> {
        if wanted && self.outcome.is_ok() {
            self.outcome = write(self.out);
            self.items += 1;
        }
        self.effort = self.effort.saturating_sub(1);
        if self.effort == 0 || self.outcome.is_err() || self.out.mark() - self.mark >= PAGE_BYTES {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    /// Makes the page a reply to SCAN or HSCAN, whose items take `width` strings each.
    fn reply(self, next: Option<u64>, width: usize) -> Outcome {
        self.outcome?;
        self.out.insert(self.mark, |out| {
            out.array(2);
            out.bulk(itoa::Buffer::new().format(next.unwrap_or(0)));
            out.array(self.items * width);
        });
        Ok(())
    }

    /// Adds the page to a reply that is built in steps.
    fn add_to(self, progress: &mut Progress) -> Outcome {
        progress.items += self.items;
        self.outcome
    }
}

/// The options of SCAN and HSCAN.
struct Filter {
    pattern: Option<Glob>,
    count: usize,
    kind: Option<&'static str>,
    part: Part,
}

impl Filter {
    fn parse(args: Args, of_hash: bool) -> Result<Self, Failure> {
        let mut filter = Self {
            pattern: None,
            count: 10,
            kind: None,
            part: Part::Both,
        };
        let mut args = args.iter();
        while let Some(word) = args.next() {
            let mut operand = || args.next().ok_or(Failure::SYNTAX);
            match (Keyword::new(word).bytes(), of_hash) {
                (b"match", _) => filter.pattern = Some(glob(operand()?)?),
                (b"count", _) => match usize::try_from(integer(operand()?)?) {
                    Ok(count @ 1..) => filter.count = count.min(MAX_PAGE_ITEMS),
                    _ => return Err(Failure::SYNTAX),
                },
                (b"type", false) => filter.kind = Some(known_kind(operand()?)?),
                (b"novalues", true) => filter.part = Part::Names,
                (b"novalues", false) => {
                    return Err(Failure::fixed(
                        "ERR NOVALUES option can only be used in HSCAN",
                    ));
                }
                _ => return Err(Failure::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, name: &[u8]) -> bool {
        self.pattern
            .as_ref()
            .is_none_or(|pattern| pattern.matches(name))
    }
}

fn known_kind(name: &[u8]) -> Result<&'static str, Failure> {
    let known = KIND_NAMES
        .iter()
        .find(|known| name.eq_ignore_ascii_case(known.as_bytes()));
    known
        .copied()
        .ok_or_else(|| Failure::new(format!("ERR unknown type name '{}'", quoted(name))))
}

fn cursor(text: &[u8]) -> Result<u64, Failure> {
    let cursor = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    cursor.ok_or(Failure::fixed("ERR invalid cursor"))
}

/// In a cluster, a server also stores keys that are on their way to or from another group.
fn ours(service: &Service) -> impl Fn(&[u8]) -> bool + use<> {
    let slots = service.node.cluster.as_ref().map(|cluster| cluster.slots());
    move |key| slots.as_ref().is_none_or(|slots| slots.contains_key(key))
}

pub fn scan(call: &mut Call) -> Outcome {
    let cursor = cursor(call.args.at(1))?;
    let filter = Filter::parse(call.args.skip(2), false)?;
    let is_ours = ours(call.service);
    let mut page = Page::new(call.out, filter.count);
    let next = call.session.scan(cursor, filter.count, |key, info| {
        let of_kind = filter.kind.is_none_or(|kind| kind == kind_name(info.kind));
        page.visit(of_kind && filter.matches(key) && is_ours(key), |out| {
            out.value(Some(key))
        })
    });
    page.reply(next, 1)
}

pub fn hscan(call: &mut Call) -> Outcome {
    let cursor = cursor(call.args.at(2))?;
    call.session.hash_read(call.key, |hash| {
        if hash.is_empty() {
            return Page::new(call.out, 0).reply(None, 1);
        }
        let filter = Filter::parse(call.args.skip(3), true)?;
        let effort = if hash.len() <= LEAST_FIELDS {
            usize::MAX
        } else {
            filter.count
        };
        let mut page = Page::new(call.out, effort);
        let next = hash.page(cursor, |field| {
            page.visit(filter.matches(field.name), |out| {
                filter.part.write(out, &field)
            })
        });
        page.reply(next, if filter.part == Part::Both { 2 } else { 1 })
    })?
}

pub fn keys(call: &mut Call) -> Outcome {
    let mut progress = call.resume();
    let pattern = glob(call.args.at(1))?;
    let is_ours = ours(call.service);
    let mut page = Page::new(call.out, STEP_ITEMS);
    let next = call.session.scan(progress.cursor, STEP_ITEMS, |key, _| {
        page.visit(pattern.matches(key) && is_ours(key), |out| {
            out.value(Some(key))
        })
    });
    page.add_to(&mut progress)?;
    match next {
        Some(cursor) => call.client.progress = Some(Progress { cursor, ..progress }),
        None => call
            .out
            .insert(progress.mark, |out| out.array(progress.items)),
    }
    Ok(())
}

/// The reply shows the hash at one instant: if it changes between steps, it is read again in one.
pub fn hash(call: &mut Call, part: Part) -> Outcome {
    let mut progress = call.resume();
    let next = call.session.hash_read(call.key, |hash| {
        let changed = progress.cursor != 0 && progress.version != hash.version();
        if changed {
            call.out.rewind(progress.mark);
            (progress.cursor, progress.items) = (0, 0);
        }
        progress.version = hash.version();
        let mut page = Page::new(call.out, STEP_ITEMS);
        let next = hash.page(progress.cursor, |field| {
            let flow = page.visit(true, |out| part.write(out, &field));
            if changed && page.outcome.is_ok() {
                ControlFlow::Continue(())
            } else {
                flow
            }
        });
        page.add_to(&mut progress).map(|()| next)
    })??;
    match (next, part) {
        (Some(cursor), _) => call.client.progress = Some(Progress { cursor, ..progress }),
        (None, Part::Both) => call
            .out
            .insert(progress.mark, |out| out.map(progress.items)),
        (None, _) => call
            .out
            .insert(progress.mark, |out| out.array(progress.items)),
    }
    Ok(())
}
