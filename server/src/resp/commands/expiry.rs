//! Commands on the deadlines of keys.

use wane_engine::{Condition, ExpireIf, Lifetime};

use crate::resp::call::Call;
use crate::resp::failure::Outcome;
use crate::resp::options::{Time, expire_if};

/// What the TTL commands say of a key or a field that does not exist.
pub const MISSING: i64 = -2;

pub fn expire(call: &mut Call, time: Time) -> Outcome {
    let only_if = expire_if(call.args.skip(3))?;
    let lifetime = time.lifetime(call.args.at(2), i64::MIN, call.session.now_ms())?;
    change(call, lifetime, only_if)
}

pub fn persist(call: &mut Call) -> Outcome {
    change(call, Lifetime::Forever, ExpireIf::HasDeadline)
}

fn change(call: &mut Call, lifetime: Lifetime, only_if: ExpireIf) -> Outcome {
    let changed = call
        .session
        .expire(call.key, lifetime, only_if, Condition::Always)?;
    call.out.boolean(changed);
    Ok(())
}

pub fn ttl(call: &mut Call, time: Time) -> Outcome {
    let info = call.session.inspect(call.key)?;
    let now_ms = call.session.now_ms();
    call.out
        .integer(info.map_or(MISSING, |info| time.report(info.deadline, now_ms)));
    Ok(())
}
