//! CONFIG and DEBUG: Wane's settings under Redis's names.

use std::sync::atomic::Ordering::Relaxed;

use wane_engine::{Eviction, Settings, parse_integer};
use wane_proto::units::parse_size;

use crate::resp::Service;
use crate::resp::args::{Keyword, glob};
use crate::resp::call::Call;
use crate::resp::events::Classes;
use crate::resp::failure::{Failure, Outcome, quoted};

/// What CONFIG SET can change.
struct Values {
    settings: Settings,
    classes: Classes,
}

type Setter = fn(&mut Values, &[u8]) -> Result<(), &'static str>;

struct Parameter {
    name: &'static str,
    get: fn(&Service) -> String,
    set: Option<Setter>,
}

const PARAMETERS: &[Parameter] = &[
    Parameter {
        name: "hz",
        get: |service| service.keyspace().settings().hz.to_string(),
        set: Some(set_hz),
    },
    Parameter {
        name: "maxmemory",
        get: |service| service.keyspace().settings().max_memory.to_string(),
        set: Some(set_max_memory),
    },
    Parameter {
        name: "maxmemory-policy",
        get: |service| policy_name(service.keyspace().settings().eviction).into(),
        set: Some(set_policy),
    },
    Parameter {
        name: "notify-keyspace-events",
        get: |service| Classes(service.event_classes.load(Relaxed)).to_string(),
        set: Some(set_classes),
    },
    fixed("proto-max-bulk-len", |service| {
        service.limits.argument_bytes.to_string()
    }),
    fixed("appendonly", |service| {
        if service.node.persistence.is_some() {
            "yes"
        } else {
            "no"
        }
        .into()
    }),
    fixed("save", |_| String::new()),
    fixed("databases", |_| "1".into()),
    fixed("timeout", |_| "0".into()),
];

const fn fixed(name: &'static str, get: fn(&Service) -> String) -> Parameter {
    Parameter {
        name,
        get,
        set: None,
    }
}

/// The Redis policy that is closest to ours.
pub fn policy_name(eviction: Eviction) -> &'static str {
    match eviction {
        Eviction::Auto => "allkeys-lfu",
        Eviction::None => "noeviction",
    }
}

fn set_policy(values: &mut Values, name: &[u8]) -> Result<(), &'static str> {
    values.settings.eviction = match Keyword::new(name).bytes() {
        b"noeviction" => Eviction::None,
        b"allkeys-lfu" | b"allkeys-lru" | b"allkeys-random" => Eviction::Auto,
        _ => return Err("argument must be noeviction or one of the allkeys policies"),
    };
    Ok(())
}

fn set_hz(values: &mut Values, text: &[u8]) -> Result<(), &'static str> {
    let hz = parse_integer(text).ok_or("argument couldn't be parsed into an integer")?;
    let hz =
        u32::try_from(hz).map_err(|_| "argument must be between 0 and 2147483647 inclusive")?;
    // Redis moves a value into its range, where the engine would refuse it.
    values.settings.hz = hz.clamp(1, 500);
    Ok(())
}

fn set_max_memory(values: &mut Values, text: &[u8]) -> Result<(), &'static str> {
    let mut text = String::from_utf8_lossy(text).to_lowercase();
    // To Redis, `mb` is binary and `m` is decimal.
    if ["kb", "mb", "gb"].iter().any(|unit| text.ends_with(unit)) {
        text.insert(text.len() - 1, 'i');
    }
    values.settings.max_memory =
        parse_size(&text).map_err(|_| "argument must be a memory value")?;
    Ok(())
}

fn set_classes(values: &mut Values, letters: &[u8]) -> Result<(), &'static str> {
    values.classes =
        Classes::parse(letters).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
    Ok(())
}

pub fn get(call: &mut Call) -> Outcome {
    let mut wanted = [false; PARAMETERS.len()];
    for pattern in call.args.skip(2).iter() {
        let glob = glob(&pattern.to_ascii_lowercase())?;
        for (wanted, parameter) in wanted.iter_mut().zip(PARAMETERS) {
            *wanted |= glob.matches(parameter.name.as_bytes());
        }
    }
    let found = PARAMETERS.iter().zip(wanted).filter(|(_, wanted)| *wanted);
    call.out.map(found.clone().count());
    for (parameter, _) in found {
        call.out.bulk(parameter.name);
        call.out
            .value(Some((parameter.get)(call.service).as_bytes()))?;
    }
    Ok(())
}

/// Changes all the parameters that are named, or none.
pub fn set(call: &mut Call) -> Outcome {
    let (service, changes) = (call.service, call.args.skip(2));
    if !changes.len().is_multiple_of(2) {
        return Err(Failure::SYNTAX);
    }
    let mut setters: Vec<(&str, Setter, &[u8])> = Vec::new();
    for (name, value) in changes.pairs() {
        let named = |known: &&Parameter| name.eq_ignore_ascii_case(known.name.as_bytes());
        let Some(&Parameter { name, set, .. }) = PARAMETERS.iter().find(named) else {
            return Err(Failure::new(format!(
                "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
                quoted(name)
            )));
        };
        if setters.iter().any(|(earlier, ..)| *earlier == name) {
            return Err(refusal(name, "duplicate parameter"));
        }
        let set = set.ok_or_else(|| refusal(name, "can't set immutable config"))?;
        setters.push((name, set, value));
    }

    let classes = Classes(service.event_classes.load(Relaxed));
    let apply = |settings| {
        let mut values = Values { settings, classes };
        for (name, set, value) in &setters {
            set(&mut values, value).map_err(|cause| refusal(name, cause))?;
        }
        Ok::<_, Failure>(values)
    };
    // Once to find any fault, and again on the settings as they are under their lock.
    let checked = apply(service.keyspace().settings())?;
    let configured = service.keyspace().configure(|settings| {
        *settings = apply(*settings).map_or(*settings, |values| values.settings);
    });
    configured.map_err(|invalid| Failure::new(format!("ERR CONFIG SET failed - {invalid}")))?;
    service.event_classes.store(checked.classes.0, Relaxed);
    call.out.ok();
    Ok(())
}

fn refusal(name: &str, cause: &str) -> Failure {
    Failure::new(format!(
        "ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"
    ))
}

pub fn debug(call: &mut Call) -> Outcome {
    let subcommand = call.args.at(1);
    if call.args.len() != 3 || !subcommand.eq_ignore_ascii_case(b"set-active-expire") {
        return Err(Failure::new(format!(
            "ERR unknown subcommand or wrong number of arguments for '{}'. \
             Wane has only DEBUG SET-ACTIVE-EXPIRE 0|1.",
            quoted(subcommand)
        )));
    }
    let active = parse_integer(call.args.at(2)).is_some_and(|flag| flag != 0);
    let configured = call
        .service
        .keyspace()
        .configure(|settings| settings.active_expiry = active);
    configured.map_err(|invalid| Failure::new(format!("ERR {invalid}")))?;
    call.out.ok();
    Ok(())
}
