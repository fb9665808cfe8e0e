//! COMMAND and the HELP subcommands: the command table, described to clients.

use crate::resp::call::Call;
use crate::resp::command::{ADMIN, Command, GROWS, Keys, NO_MULTI, OPEN, READ, WRITE};
use crate::resp::failure::{Failure, Outcome};
use crate::resp::replies::Replies;
use crate::resp::table::COMMANDS;

const FLAG_NAMES: &[(u16, &str)] = &[
    (WRITE, "write"),
    (READ, "readonly"),
    (GROWS, "denyoom"),
    (ADMIN, "admin"),
    (OPEN, "no_auth"),
    (NO_MULTI, "no_multi"),
];
const CATEGORY_NAMES: &[(u16, &str)] = &[(READ, "@read"), (WRITE, "@write"), (ADMIN, "@admin")];

pub fn count(call: &mut Call) -> Outcome {
    call.out.integer(COMMANDS.len());
    Ok(())
}

pub fn list(call: &mut Call) -> Outcome {
    call.out.array(COMMANDS.len());
    COMMANDS
        .iter()
        .for_each(|command| call.out.bulk(command.name));
    Ok(())
}

pub fn info(call: &mut Call) -> Outcome {
    let names = call.args.skip(2);
    if names.is_empty() {
        return describe_all(call.out, &COMMANDS);
    }
    call.out.array(names.len());
    names.iter().try_for_each(|name| {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let parent = parts.next().and_then(Command::named);
        match parts.next().map_or(parent, |sub| parent?.subcommand(sub)) {
            Some(command) => describe(call.out, command),
            None => call.out.value(None),
        }
    })
}

fn describe_all(out: &mut Replies, commands: &[Command]) -> Outcome {
    out.array(commands.len());
    commands
        .iter()
        .try_for_each(|command| describe(out, command))
}

fn describe(out: &mut Replies, command: &Command) -> Outcome {
    let names = |out: &mut Replies, names: &[(u16, &str)]| {
        let held = names.iter().filter(|(flag, _)| command.is(*flag));
        out.set(held.clone().count());
        held.for_each(|(_, name)| out.status(name));
    };
    out.array(10);
    out.value(Some(command.name.as_bytes()))?;
    out.integer(command.arity);
    names(out, FLAG_NAMES);
    command
        .keys
        .positions()
        .into_iter()
        .for_each(|position| out.integer(position));
    names(out, CATEGORY_NAMES);
    // No tips, and no key specifications: the three positions describe every command here.
    out.set(0);
    out.set(0);
    describe_all(out, command.subcommands)
}

pub fn getkeys(call: &mut Call) -> Outcome {
    let args = call.args.skip(2);
    let command = Command::find(args).ok_or(Failure::fixed("ERR Invalid command specified"))?;
    if command.keys == Keys::None {
        return Err(Failure::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(args) {
        return Err(Failure::fixed(
            "ERR Invalid number of arguments specified for command",
        ));
    }
    call.out.array(command.keys(args).count());
    command
        .keys(args)
        .try_for_each(|key| call.out.value(Some(key)))
}

pub fn help(call: &mut Call) -> Outcome {
    let family = Command::named(call.args.at(0)).map_or(&[][..], |parent| parent.subcommands);
    call.out.array(family.len());
    for command in family {
        call.out
            .status(&command.name.replace('|', " ").to_uppercase());
    }
    Ok(())
}
