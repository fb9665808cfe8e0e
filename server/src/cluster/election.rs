//! Who succeeds a primary. Every member works this out from the same ballots.
//!
//! A member votes after it has stopped following, so the old primary gets no further write
//! acknowledged by it. The election waits until the voters are sure to hold what is worth having:
//!
//! - The whole roster has voted, so nothing more is to be had; or
//! - with `--sync-replicas N`, all but N of the roster have, and have lost nothing since they
//!   took their seats. A write is on N + 1 servers, so one of these has it; or
//! - without it, one of the roster has a copy, and the others have had time to come back.
//!
//! The copy with the newest term wins, and among those the longest.

use wane_engine::feed::Position;

use super::{
    View,
    stored::{Ballot, Member},
};

/// A history's id begins with the term of the primary that made it.
const TERM_SHIFT: u32 = 32;

#[derive(Debug, PartialEq, Eq)]
pub struct Winner<'a> {
    pub address: &'a str,
    /// The voters that have records which the winner lacks.
    pub ahead: Vec<(&'a str, Position)>,
}

struct Voter<'a> {
    address: &'a str,
    member: &'a Member,
    ballot: &'a Ballot,
    copy: Option<Position>,
}

pub fn new_history(term: u64) -> u64 {
    term << TERM_SHIFT | u64::from(rand::random::<u32>())
}

pub fn term_of(position: &Position) -> u64 {
    position.history >> TERM_SHIFT
}

/// The winner, or what the election waits for. `waited`: absent servers have had time to return.
pub fn decide<'a>(view: &'a View, name: &'a str, waited: bool) -> Result<Winner<'a>, String> {
    let term = view.group(name).term;
    let voter = |(address, member): (&'a str, &'a Member)| {
        let ballot = member.ballot.as_ref().filter(|cast| cast.term == term + 1);
        let ballot = ballot.ok_or_else(|| format!("waiting for {address} to vote"))?;
        Ok(Voter {
            address,
            member,
            ballot,
            copy: Position::decode(&ballot.position),
        })
    };
    let voters: Result<Vec<_>, String> = view.members_of(name).map(voter).collect();
    let voters = voters?;
    if !voters.iter().any(|voter| voter.ballot.forced) {
        check_newcomers(view, name, &voters)?;
        check_turnout(view, name, &voters, waited)?;
    }

    // A history from outside the group says nothing of its terms.
    let age = |copy: Position| Some(term_of(&copy)).filter(|&made_in| made_in <= term);
    let rank = |voter: &Voter| voter.copy.map(|copy| (age(copy), copy.offsets.sum()));
    let history = |voter: &Voter| voter.copy.map(|copy| copy.history);
    let newest = voters.iter().max_by_key(|voter| rank(voter)).map(history);
    let peers = || voters.iter().filter(|voter| Some(history(voter)) == newest);
    let winner = peers()
        .filter(|voter| !voter.member.leaving)
        .max_by_key(|voter| (rank(voter), voter.ballot.forced))
        .ok_or("waiting for a server that can take over")?;
    let lacks = |theirs: &Position| {
        winner
            .copy
            .is_some_and(|own| !own.offsets.covers(&theirs.offsets))
    };
    let ahead = peers().filter_map(|voter| Some((voter.address, voter.copy.filter(lacks)?)));
    Ok(Winner {
        address: winner.address,
        ahead: ahead.collect(),
    })
}

/// A new group owns no slots, so it would drop any keys that it brings.
fn check_newcomers(view: &View, name: &str, voters: &[Voter]) -> Result<(), String> {
    let joins = !view.map.shares.is_empty() && !view.map.shares.contains_key(name);
    match voters.iter().find(|voter| joins && voter.ballot.has_keys) {
        Some(voter) => Err(format!(
            "{} holds keys, which a new group would drop; start it with an empty --data-dir, \
             or run `wane promote` on it to drop them",
            voter.address
        )),
        None => Ok(()),
    }
}

fn check_turnout(view: &View, name: &str, voters: &[Voter], waited: bool) -> Result<(), String> {
    let group = view.group(name);
    let has_voted = |address: &str| voters.iter().any(|voter| voter.address == address);
    let roster = group.roster.keys().map(String::as_str);
    let absent: Vec<_> = roster.filter(|address| !has_voted(address)).collect();
    let seat = |voter: &Voter| group.roster.get(voter.address).copied();
    let has_copy = |voter: &Voter| voter.copy.is_some() && seat(voter).is_some();
    let is_witness =
        |voter: &&Voter| voter.ballot.intact && seat(voter) == Some(voter.member.incarnation);
    let witnesses = voters.iter().filter(is_witness).count();
    let enough = match group.sync_replicas as usize {
        0 => waited,
        copies => witnesses > 0 && witnesses + copies >= group.roster.len(),
    };
    let nothing_at_stake = view.map.slots_of(name).is_empty();
    if absent.is_empty() || nothing_at_stake || enough && voters.iter().any(has_copy) {
        return Ok(());
    }
    Err(format!(
        "waiting for {}, which may hold writes that no live server has; \
         `wane promote` on a server of the group gives those up",
        absent.join(", ")
    ))
}

#[cfg(test)]
mod tests {
    use wane_engine::feed::Offsets;

    use super::*;
    use crate::cluster::stored::{Group, Share, SlotMap};

    /// The group `g` of `a`, `b` and `c`, whose second term has ended.
    fn view(sync_replicas: u32, members: &[(&str, Member)]) -> View {
        let group = Group {
            term: 2,
            roster: ["a", "b", "c"].map(|seat| (seat.to_owned(), 1)).into(),
            sync_replicas,
            ..Group::default()
        };
        let mut map = SlotMap::default();
        let share: &mut Share = map.shares.entry("g".to_owned()).or_default();
        share.slots = vec![0, 16384];
        let view = View::default()
            .with("groups/g", &group, 0)
            .with("map", &map, 0);
        members.iter().fold(view, |view, (address, member)| {
            view.with(&format!("members/{address}"), member, 1)
        })
    }

    fn position(term: u64, lanes: [u64; 2]) -> Position {
        let mut offsets = Offsets::default();
        offsets.0[..2].copy_from_slice(&lanes);
        let history = term << TERM_SHIFT;
        Position { history, offsets }
    }

    fn voter(term: u64, lanes: [u64; 2]) -> Member {
        let ballot = Ballot {
            term: 3,
            position: position(term, lanes).encode(),
            intact: true,
            ..Ballot::default()
        };
        Member {
            group: "g".to_owned(),
            incarnation: 1,
            ballot: Some(ballot),
            ..Member::default()
        }
    }

    fn restarted_empty() -> Member {
        let mut member = voter(0, [0, 0]);
        member.incarnation = 2;
        member.ballot.as_mut().unwrap().position.clear();
        member
    }

    fn winner(sync_replicas: u32, members: &[(&str, Member)]) -> Option<String> {
        let view = view(sync_replicas, members);
        let winner = decide(&view, "g", true).ok();
        winner.map(|winner| winner.address.to_owned())
    }

    #[test]
    fn a_newer_term_beats_a_longer_copy() {
        let members = [("b", voter(2, [5, 0])), ("c", voter(1, [9, 9]))];
        assert_eq!(winner(0, &members).unwrap(), "b");
    }

    #[test]
    fn the_winner_is_told_who_has_records_that_it_lacks() {
        let members = [("b", voter(2, [5, 1])), ("c", voter(2, [3, 2]))];
        let (address, ahead) = ("b", vec![("c", position(2, [3, 2]))]);
        assert_eq!(
            decide(&view(1, &members), "g", true),
            Ok(Winner { address, ahead })
        );
    }

    #[test]
    fn a_server_that_comes_back_empty_waits_for_the_whole_roster() {
        let mut members = vec![("a", restarted_empty()), ("b", restarted_empty())];
        assert_eq!(winner(0, &members), None);
        members.push(("c", voter(1, [1, 0])));
        assert_eq!(winner(0, &members).unwrap(), "c");
    }

    #[test]
    fn with_sync_replicas_one_of_two_replicas_proves_nothing() {
        let mut members = vec![("a", restarted_empty()), ("b", voter(2, [5, 0]))];
        assert_eq!(winner(0, &members).unwrap(), "b");
        assert_eq!(winner(1, &members), None);
        assert_eq!(winner(2, &members).unwrap(), "b");
        members[0].1.ballot.as_mut().unwrap().forced = true;
        assert_eq!(winner(1, &members).unwrap(), "b");
    }

    #[test]
    fn absent_servers_get_time_to_return() {
        let view = view(0, &[("b", voter(2, [5, 0]))]);
        assert!(decide(&view, "g", false).unwrap_err().contains("a, c"));
    }

    #[test]
    fn every_live_member_must_vote_for_this_term() {
        let mut late = voter(2, [9, 9]);
        late.ballot.as_mut().unwrap().term = 2;
        assert_eq!(winner(0, &[("b", voter(2, [5, 0])), ("c", late)]), None);
    }

    #[test]
    fn a_server_that_is_leaving_votes_but_does_not_stand() {
        let mut leaving = voter(2, [9, 9]);
        leaving.leaving = true;
        let members = [("a", leaving), ("b", voter(2, [5, 0]))];
        assert_eq!(winner(1, &members).unwrap(), "b");
    }
}
