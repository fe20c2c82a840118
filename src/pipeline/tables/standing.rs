//! `standing_challenge`: what a verified link's port answers, and what the link has passed.

use crate::{
    config::{PortNo, Profile},
    pipeline::{Content, Entry, Slot, p4},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Standing {
    pub answer: u64,
    pub secret: u128,
    pub profile: Profile,
    pub passed: u32,
    /// The link's fastest, in µs. Zero if it has not passed that check.
    pub round_trip: u32,
}

pub fn standing(port: PortNo, challenge: u64, row: Option<Standing>) -> Entry {
    let action = row.map(|row| p4::AnswerWith {
        token: row.answer.into(),
        secret: row.secret,
        profile: row.profile as u128,
        passed: row.passed.into(),
        round_trip: row.round_trip.into(),
    });
    (Slot::row(&p4::STANDING_CHALLENGE, port.into(), challenge.into()), action.map(Content::action))
}

pub fn read_standing(slot: &Slot, content: &Content) -> Option<(PortNo, Standing)> {
    let (Slot::Row { key, .. }, action) = (slot, content.as_action::<p4::AnswerWith>()?) else {
        return None;
    };
    let row = Standing {
        answer: action.token.try_into().ok()?,
        secret: action.secret,
        profile: *Profile::ALL.iter().find(|&&profile| profile as u128 == action.profile)?,
        passed: action.passed.try_into().ok()?,
        round_trip: action.round_trip.try_into().ok()?,
    };
    Some((key[0].try_into().ok()?, row))
}
