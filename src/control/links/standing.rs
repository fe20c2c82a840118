//! A verified link's pass, which both its switches keep in a row of `standing_challenge`.
//!
//! The row tells a controller with no store what the link has passed. It also makes each port
//! answer one fixed challenge. That stands in for discovery while the far switch is out of touch:
//! a switch that still forwards answers, and whatever has taken its place cannot.

use rand::RngExt;
use sha2::{Digest, Sha256};

use super::{
    Links,
    checks::{self, round_trip},
    discovery::lldp,
    table::{Heard, LinkId},
};
use crate::{
    config::{PortId, Profile},
    control::{api::Verdict, net::Net},
    pipeline::{
        self,
        p4::Message,
        tables::{self, Standing},
    },
    wire::lldp::Lldp,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pass {
    /// The profile that was in force when the link was verified.
    pub profile: Profile,
    /// The checks that it had passed by then, a bit for each.
    pub passed: u32,
    pub secret: u128,
}

impl Pass {
    /// The challenge that one side answers, and its answer. The two sides' differ, or a port could
    /// be made to answer its own challenge.
    fn tokens(&self, side: usize) -> (u64, u64) {
        let digest =
            Sha256::new().chain_update(self.secret.to_be_bytes()).chain_update([side as u8]);
        let digest = digest.finalize();
        let (words, _) = digest.as_chunks();
        // Zero means that no challenge is in flight.
        (u64::from_be_bytes(words[0]) | 1, u64::from_be_bytes(words[1]))
    }
}

impl Links {
    pub(super) fn issue_pass(&self, net: &mut Net, id: &LinkId) -> Pass {
        let link = self.table.get(id);
        let has_passed = |name: &str| link.and_then(|it| it.verdict(name)) == Some(Verdict::Pass);
        let passed = checks::bits().filter(|(name, _)| has_passed(name)).map(|(_, bit)| bit).sum();
        Pass { profile: net.env.defences.profile, passed, secret: net.env.rng.random() }
    }

    pub(super) fn program_standing(&mut self, net: &mut Net, id: &LinkId) {
        let Some(link) = self.table.get_mut(id) else { return };
        let pass = link.state.pass();
        let retired = std::mem::replace(&mut link.published, pass).filter(|old| Some(*old) != pass);
        let round_trip = round_trip::fastest(link).map_or(0, |micros| micros as u32);
        for (side, end) in id.ends().into_iter().enumerate() {
            let old = retired.map(|old| tables::standing(end.number, old.tokens(side).0, None));
            let new = pass.map(|pass| {
                let (Pass { profile, passed, secret }, (challenge, answer)) =
                    (pass, pass.tokens(side));
                let row = Standing { answer, secret, profile, passed, round_trip };
                tables::standing(end.number, challenge, Some(row))
            });
            net.fabric.intend(&end.switch, old.into_iter().chain(new));
        }
    }

    /// Challenges the far end of a port's link, if the link is verified. Says whether it is.
    pub(super) fn send_standing_challenge(&self, net: &mut Net, from: &PortId) -> bool {
        let Some((challenge, _)) = self.far_tokens(from) else { return false };
        let frame = lldp(net, from, Message::Challenge, 0, challenge).emit(from.switch.as_str());
        net.fabric.packet_out(&from.switch, pipeline::challenge(from.number, frame));
        true
    }

    /// Says whether the frame answers a standing challenge, rightly or not.
    pub(super) fn standing_answered(&mut self, net: &Net, at: &PortId, frame: &[u8]) -> bool {
        let (Some((challenge, answer)), Some(frame)) = (self.far_tokens(at), Lldp::parse(frame))
        else {
            return false;
        };
        if frame.nonce == challenge
            && frame.proof.starts_with(&answer.to_be_bytes())
            && let Some(id) = self.table.id_at(at).cloned()
            && let Some(link) = self.table.get_mut(&id)
        {
            link.heard[id.side(at)] = Some(Heard::at(net.env.now));
        }
        frame.nonce == challenge
    }

    fn far_tokens(&self, near: &PortId) -> Option<(u64, u64)> {
        let (id, link) = self.table.at(near)?;
        Some(link.state.pass()?.tokens(1 - id.side(near)))
    }
}
