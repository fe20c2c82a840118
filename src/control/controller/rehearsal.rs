//! Trying changes on a copy of the controller, to tell what they would do.

use super::Controller;
use crate::{
    config::Settings,
    control::{
        api::{Refusal, Role},
        ask::{Answer, Ask},
        io::{Input, Key},
    },
};

impl Controller {
    pub(super) fn rehearse(&mut self, changes: Vec<Ask>) -> Result<Answer, Refusal> {
        if changes.iter().any(Ask::is_question) {
            return Err(Refusal::new("only a change can be rehearsed"));
        }
        self.flush();
        let mut copy = self.copy()?;
        let before = copy.snapshot();
        for change in changes {
            copy.carry_out(0, change)?;
            copy.route_news();
        }
        Ok(Answer::Rehearsed { before, after: copy.snapshot() })
    }

    pub(super) fn rehearse_reload(&mut self, settings: Settings) -> Result<Answer, Refusal> {
        self.flush();
        let mut copy = self.copy()?;
        let before = copy.snapshot();
        copy.apply(settings, self.net.env.now);
        Ok(Answer::Rehearsed { before, after: copy.snapshot() })
    }

    /// A controller that starts from our records. Nobody takes its commands.
    fn copy(&self) -> Result<Self, Refusal> {
        let (net, env) = (&self.net, &self.net.env);
        let settings = Settings::new(env.config.clone(), env.edge.clone());
        let mut copy =
            Self::with_settings(settings, Key([0; 32]), [0; 32], env.store.records(), env.now)?;
        for switch in net.fabric.names().filter(|name| net.fabric.is_connected(name)) {
            copy.handle(Input::Connected { switch }, env.now);
        }
        // What no record holds.
        for port in net.ports.all() {
            if let Some(up) = net.ports.is_up(&port) {
                copy.net.ports.set_status(&mut copy.net.env, &port, up);
            }
            if net.role(&port) == Role::Blocked && copy.net.role(&port) != Role::Blocked {
                copy.net.ports.set_looped(&port, true);
            }
        }
        copy.route_news();
        Ok(copy)
    }
}
