//! Random operations against a plain map. A replica that is fed from the feed must agree too.

use std::collections::{BTreeMap, HashSet};

use proptest::prelude::*;
use wane_engine::feed::{Change, Interest};
use wane_engine::*;

use crate::fixture::{Cache, FieldMap, Held, START_MS, seeded};

const KEYS: [&[u8]; 5] = [b"", b"a", b"b", b"\xff\0", b"a-longer-key"];
const FIELDS: [&[u8]; 5] = [b"", b"f", b"g", b"h", b"i"];

type Name = &'static [u8];
type Text = (Vec<u8>, Option<Deadline>);

#[derive(Clone, Debug)]
pub enum Op {
    Set(Name, Value, Lifetime, Condition),
    Get(Name),
    Delete(Name),
    Expire(Name, Lifetime, ExpireIf),
    Increment(Name, i64),
    Rename(Name, Name),
    SetField(Name, Name, Value, Lifetime),
    DeleteField(Name, Name),
    ExpireField(Name, Name, Lifetime, ExpireIf),
}

#[derive(Clone, Debug)]
pub enum Step {
    One(Op),
    Txn(Vec<Op>),
    Flush,
    Advance(u64),
    Upkeep,
}

/// A digit, repeated: a counter when short, then inline, then too large for a segment.
#[derive(Clone, Copy, Debug)]
pub struct Value(u8, usize);

impl Value {
    fn bytes(self) -> Vec<u8> {
        vec![self.0; self.1]
    }
}

fn op() -> impl Strategy<Value = Op> {
    let key = || prop::sample::select(&KEYS[..]);
    let field = || prop::sample::select(&FIELDS[..]);
    let value = || {
        let len = prop::sample::select(&[0, 1, 1, 2, 900, 900, 17_000][..]);
        (b'0'..=b'9', len).prop_map(|(digit, len)| Value(digit, len))
    };
    let lifetime = || {
        prop_oneof![
            3 => Just(Lifetime::Forever),
            2 => Just(Lifetime::Keep),
            8 => (-1..30i64).prop_map(Lifetime::For),
            3 => (0..300i64).prop_map(|ms| Lifetime::Until(Deadline::from_millis(START_MS + ms))),
            1 => Just(Lifetime::For(i64::MAX)),
        ]
    };
    let condition =
        prop::sample::select(&[Condition::Always, Condition::Absent, Condition::Present][..]);
    let rule = || {
        use ExpireIf::*;
        prop::sample::select(
            &[
                Always,
                Always,
                NoDeadline,
                HasDeadline,
                Later,
                Earlier,
                HasLaterDeadline,
            ][..],
        )
    };
    prop_oneof![
        3 => (key(), value(), lifetime(), condition).prop_map(|(k, v, l, c)| Op::Set(k, v, l, c)),
        1 => key().prop_map(Op::Get),
        1 => key().prop_map(Op::Delete),
        2 => (key(), lifetime(), rule()).prop_map(|(k, l, r)| Op::Expire(k, l, r)),
        1 => (key(), prop_oneof![-5..5i64, Just(i64::MAX)]).prop_map(|(k, d)| Op::Increment(k, d)),
        1 => (key(), key()).prop_map(|(from, to)| Op::Rename(from, to)),
        8 => (key(), field(), value(), lifetime()).prop_map(|(k, f, v, l)| Op::SetField(k, f, v, l)),
        2 => (key(), field()).prop_map(|(k, f)| Op::DeleteField(k, f)),
        2 => (key(), field(), lifetime(), rule()).prop_map(|(k, f, l, r)| Op::ExpireField(k, f, l, r)),
    ]
}

pub fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        60 => op().prop_map(Step::One),
        15 => prop::collection::vec(op(), 0..5).prop_map(Step::Txn),
        1 => Just(Step::Flush),
        10 => (0..12u64).prop_map(Step::Advance),
        3 => Just(Step::Upkeep),
    ];
    prop::collection::vec(step, 1..120)
}

/// What an operation answers, as text.
type Answer = Result<String, Error>;

fn answer(value: impl std::fmt::Debug) -> Answer {
    Ok(format!("{value:?}"))
}

fn run_op(session: &mut Session, op: &Op) -> Answer {
    let keys = KEYS.map(|name| session.key(name));
    let key = |name: Name| *keys.iter().find(|key| key.bytes() == name).unwrap();
    match *op {
        Op::Set(k, value, lifetime, condition) => answer(
            session
                .set(key(k), &value.bytes(), lifetime, condition)?
                .stored,
        ),
        Op::Get(k) => answer(session.get(key(k), |item| {
            item.map(|item| (item.value.len(), item.deadline))
        })?),
        Op::Delete(k) => answer(session.delete(key(k), Condition::Always)?),
        Op::Expire(k, lifetime, rule) => {
            answer(session.expire(key(k), lifetime, rule, Condition::Always)?)
        }
        Op::Increment(k, delta) => {
            answer(session.increment(key(k), delta, Lifetime::For(20))?.value)
        }
        Op::Rename(from, to) => answer(
            session
                .rename(key(from), key(to), Condition::Always)?
                .is_some(),
        ),
        Op::SetField(k, name, value, lifetime) => answer(
            session
                .hash_set(key(k), [(name, &value.bytes()[..])].into_iter(), lifetime)?
                .added
                == 1,
        ),
        Op::DeleteField(k, name) => answer(session.hash_delete(key(k), [name].into_iter())? == 1),
        Op::ExpireField(k, name, lifetime, rule) => {
            let mut changed = false;
            session.hash_expire(key(k), [name].into_iter(), lifetime, rule, |outcome| {
                changed = matches!(outcome, FieldExpiry::Applied | FieldExpiry::Deleted);
            })?;
            answer(changed)
        }
    }
}

pub fn run(cache: &Cache, step: &Step) -> Result<Vec<String>, Error> {
    match step {
        Step::One(op) => return Ok(vec![run_op(&mut cache.session(), op)?]),
        Step::Txn(ops) => {
            let keys = KEYS.map(|name| cache.key(name));
            let all = |session: &mut Session| ops.iter().map(|op| run_op(session, op)).collect();
            return cache.session().atomically(Scope::Keys(&keys), 1, all);
        }
        Step::Flush => cache.session().flush()?,
        Step::Advance(ms) => cache.advance(*ms),
        Step::Upkeep => {
            cache.run_cycles();
            cache.finish_tidying();
        }
    }
    Ok(Vec::new())
}

#[derive(Clone)]
struct Model {
    now: i64,
    keys: BTreeMap<Vec<u8>, (Held, Option<Deadline>)>,
}

impl Model {
    fn run(&mut self, step: &Step) -> Result<Vec<String>, Error> {
        let ops = match step {
            Step::One(op) => std::slice::from_ref(op),
            Step::Txn(ops) => ops,
            _ => &[],
        };
        match step {
            Step::Flush => self.keys.clear(),
            Step::Advance(ms) => self.now += *ms as i64,
            _ => {}
        }
        self.remove_dead();
        let mut draft = self.clone();
        let answers = ops
            .iter()
            .map(|op| draft.run_op(op).inspect(|_| draft.remove_dead()));
        let answers = answers.collect::<Result<_, _>>()?;
        *self = draft;
        Ok(answers)
    }

    fn remove_dead(&mut self) {
        let lives = |deadline: &Option<Deadline>| deadline.is_none_or(|at| self.now <= at.millis());
        self.keys.retain(|_, (held, deadline)| match held {
            Held::Text(_) => lives(deadline),
            Held::Hash(fields) => {
                fields.retain(|_, (_, deadline)| lives(deadline));
                lives(deadline) && !fields.is_empty()
            }
        });
    }

    fn deadline(
        &self,
        lifetime: Lifetime,
        current: Option<Deadline>,
    ) -> Result<Option<Deadline>, Error> {
        Ok(match lifetime {
            Lifetime::Forever => None,
            Lifetime::Keep => current,
            Lifetime::Until(deadline) => Some(deadline),
            Lifetime::For(ms) => Some(Deadline::from_millis(
                self.now.checked_add(ms).ok_or(Error::TimeOverflow)?,
            )),
        })
    }

    /// A deadline that is not in the future becomes one that has passed.
    fn retime(
        now: i64,
        current: &mut Option<Deadline>,
        new: Option<Deadline>,
        rule: ExpireIf,
    ) -> bool {
        let [old_ms, new_ms] = [*current, new].map(|at| at.map_or(i64::MAX, Deadline::millis));
        let met = match rule {
            ExpireIf::Always => true,
            ExpireIf::NoDeadline => current.is_none(),
            ExpireIf::HasDeadline => current.is_some(),
            ExpireIf::Later => new_ms > old_ms,
            ExpireIf::Earlier => new_ms < old_ms,
            ExpireIf::HasLaterDeadline => current.is_some() && new_ms < old_ms,
        } && (current.is_some() || new.is_some());
        if met {
            *current = if new_ms <= now {
                Some(Deadline::from_millis(0))
            } else {
                new
            };
        }
        met
    }

    fn run_op(&mut self, op: &Op) -> Answer {
        if let Op::Set(_, _, Lifetime::For(..=0), _) | Op::SetField(_, _, _, Lifetime::For(..=0)) =
            op
        {
            return Err(Error::InvalidTtl);
        }
        let now = self.now;
        match *op {
            Op::Set(key, value, lifetime, condition) => {
                let old = self.keys.get(key);
                let deadline = self.deadline(lifetime, old.and_then(|old| old.1))?;
                let met = condition == Condition::Always
                    || (condition == Condition::Present) == old.is_some();
                if met {
                    self.keys
                        .insert(key.to_vec(), (Held::Text(value.bytes()), deadline));
                }
                answer(met)
            }
            Op::Get(key) => answer(
                self.text(key)?
                    .map(|(value, deadline)| (value.len(), deadline)),
            ),
            Op::Delete(key) => answer(self.keys.remove(key).is_some()),
            Op::Expire(key, lifetime, rule) => {
                let new = self.deadline(lifetime, None)?;
                let held = self
                    .keys
                    .get_mut(key)
                    .filter(|_| lifetime != Lifetime::Keep);
                answer(held.is_some_and(|(_, deadline)| Self::retime(now, deadline, new, rule)))
            }
            Op::Increment(key, delta) => {
                let (old, deadline) = self
                    .text(key)?
                    .unwrap_or((b"0".to_vec(), Some(Deadline::from_millis(now + 20))));
                let number = str::from_utf8(&old).unwrap().parse::<i64>().ok();
                let number = number.filter(|number| number.to_string().as_bytes() == old);
                let sum = number
                    .ok_or(Error::NotAnInteger)?
                    .checked_add(delta)
                    .ok_or(Error::CounterOverflow)?;
                self.keys
                    .insert(key.to_vec(), (Held::Text(sum.to_string().into()), deadline));
                answer(sum)
            }
            Op::Rename(from, to) => answer(
                self.keys
                    .remove(from)
                    .map(|held| self.keys.insert(to.to_vec(), held))
                    .is_some(),
            ),
            Op::SetField(key, name, value, lifetime) => {
                let new = self.deadline(lifetime, None)?;
                let fields = self.hash(key)?;
                let kept = fields
                    .get(name)
                    .filter(|_| lifetime == Lifetime::Keep)
                    .and_then(|old| old.1);
                answer(
                    fields
                        .insert(name.to_vec(), (value.bytes(), new.or(kept)))
                        .is_none(),
                )
            }
            Op::DeleteField(key, name) => answer(self.hash(key)?.remove(name).is_some()),
            Op::ExpireField(key, name, lifetime, rule) => {
                let new = self.deadline(lifetime, None)?;
                let field = self
                    .hash(key)?
                    .get_mut(name)
                    .filter(|_| lifetime != Lifetime::Keep);
                answer(field.is_some_and(|(_, deadline)| Self::retime(now, deadline, new, rule)))
            }
        }
    }

    fn text(&self, key: Name) -> Result<Option<Text>, Error> {
        match self.keys.get(key) {
            Some((Held::Text(value), deadline)) => Ok(Some((value.clone(), *deadline))),
            Some(_) => Err(Error::WrongType),
            None => Ok(None),
        }
    }

    fn hash(&mut self, key: Name) -> Result<&mut FieldMap, Error> {
        match self
            .keys
            .entry(key.to_vec())
            .or_insert((Held::Hash(BTreeMap::new()), None))
        {
            (Held::Hash(fields), _) => Ok(fields),
            _ => Err(Error::WrongType),
        }
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn engine_and_its_replica_agree_with_the_model(steps in steps()) {
        let (cache, replica) = (Cache::new(), Cache::with(|options| options.seed = 2));
        replica.set_role(Role::Replica);
        let (mut link, mut watcher) = (cache.watch(Interest::NewValues), cache.watch(Interest::Keys));
        let mut model = Model { now: START_MS, keys: BTreeMap::new() };
        for step in &steps {
            prop_assert_eq!(run(&cache, step), model.run(step), "{:?}", step);
        }

        // The replica first: looking at the primary would remove its dead keys.
        link.relay_to(&replica);
        replica.clock.set_wall(model.now as u64);
        let copy = replica.contents();
        let contents = cache.contents();
        let plain = |contents: BTreeMap<_, (Info, Held)>| -> BTreeMap<Vec<u8>, _> {
            contents.into_iter().map(|(key, (info, held))| (key, (held, info.deadline))).collect()
        };
        prop_assert_eq!(&plain(copy), &model.keys);
        prop_assert_eq!(&plain(contents), &model.keys);

        cache.advance(2);
        model.run(&Step::Advance(2)).unwrap();
        cache.run_cycles();
        link.relay_to(&replica);
        replica.clock.set_wall(model.now as u64);
        prop_assert_eq!(replica.contents(), cache.contents());
        prop_assert_eq!(replica.feed().head().offsets, cache.feed().head().offsets);
        let total = cache.total();
        prop_assert_eq!(total.keys, model.keys.len() as u64);
        prop_assert_eq!(total.keys, replica.total().keys);

        let effects = watcher.map(|effect| (effect.change, effect.key.to_vec(), effect.version));
        let count = |change| effects.iter().filter(|effect| effect.0 == change).count() as u64;
        prop_assert_eq!(count(Change::Expired), total.expired_lazily + total.expired_actively);
        prop_assert_eq!(count(Change::FieldExpired), total.expired_fields);
        let writes: HashSet<_> = effects.iter().filter(|effect| effect.0 == Change::Set).collect();
        prop_assert_eq!(writes.len() as u64, count(Change::Set), "a version was issued twice");

        KEYS.iter().for_each(|name| _ = cache.session().delete(cache.key(name), Condition::Always));
        prop_assert_eq!(cache.stats().memory.payload_bytes, 0);
    }
}
