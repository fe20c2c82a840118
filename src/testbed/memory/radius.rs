//! The way to RADIUS servers that the caller plays.

use super::{Memory, schedule::Happening};
use crate::control::Datagram;

pub type Servers = Box<dyn FnMut(&str, &[u8]) -> Option<Vec<u8>> + Send>;

impl Memory {
    /// Gives `answer` each RADIUS request, with the server that it is for. Until then none answers.
    pub fn serve_radius(
        &mut self,
        answer: impl FnMut(&str, &[u8]) -> Option<Vec<u8>> + Send + 'static,
    ) {
        self.radius = Some(Box::new(answer));
    }

    pub(super) fn ask_radius(&mut self, Datagram { server, payload }: Datagram) {
        if let Some(payload) = self.radius.as_mut().and_then(|answer| answer(&server, &payload)) {
            let arrival = self.schedule.now() + 2 * self.options.control_latency;
            self.schedule.at(arrival, Happening::Radius(Datagram { server, payload }));
        }
    }

    pub(super) fn take_radius_reply(&mut self, reply: &Datagram) {
        self.with_controller(|controller, now| controller.radius_answered(reply, now));
        self.obey_controller();
    }
}
