//! An operator's requests.

mod changes;
mod queries;
mod views;

pub use queries::Query;

use super::{
    Controller,
    api::{Refusal, Request, Response},
    barrier::Then,
    io::Command,
};
use crate::config::{PortId, SwitchName, suggest};

impl Controller {
    pub(super) fn reply(&mut self, id: u64, result: Result<Response, Refusal>) {
        self.commands.push(Command::Reply { id, result });
    }

    pub(super) fn request(&mut self, id: u64, request: Request) {
        if let Err(refusal) = self.carry_out(id, request) {
            self.reply(id, Err(refusal));
        }
    }

    fn carry_out(&mut self, id: u64, request: Request) -> Result<(), Refusal> {
        let home = match request {
            Request::Status | Request::Links | Request::Hosts => {
                // So that what is shown includes all that came before.
                self.flush();
                let view = match request {
                    Request::Status => Response::Status(self.status()),
                    Request::Links => Response::Links(self.link_views()),
                    _ => Response::Hosts(self.host_views()),
                };
                self.reply(id, Ok(view));
                return Ok(());
            }
            Request::Ports => {
                self.query_counters(id);
                return Ok(());
            }
            Request::Registers { switch, name, port } => {
                return self.query_registers(id, &switch, name.as_deref(), port);
            }
            Request::SetRegister { port, name, value } => {
                return self.set_register(id, &port, &name, &value);
            }
            Request::SetMode { switch, port, mode } => {
                self.set_mode(&switch, port, mode)?;
                self.once_written_to(&switch, Then::Reply(id));
                return Ok(());
            }
            Request::SetProfile { profile } => {
                self.set_defences(profile, self.defences.variance_rule);
                None
            }
            Request::SetVariance { variance } => {
                variance.validate().map_err(|invalid| Refusal::new(invalid.to_string()))?;
                self.set_defences(self.defences.profile, variance);
                None
            }
            Request::Bind { port, mac, ips } => {
                self.bind_port(&port, mac, &ips)?;
                Some(port.switch)
            }
            Request::Unlock { port } => {
                self.unlock(&port)?;
                Some(port.switch)
            }
            Request::Block { port } => {
                self.set_blocked(&port, true)?;
                Some(port.switch)
            }
            Request::Unblock { port } => {
                self.set_blocked(&port, false)?;
                Some(port.switch)
            }
        };
        self.once_written_everywhere(home.as_ref(), Then::Reply(id));
        Ok(())
    }

    fn require_switch(&self, name: &SwitchName) -> Result<(), Refusal> {
        if self.switches.contains_key(name) {
            return Ok(());
        }
        let help = suggest(name.as_str(), self.switches.keys().map(SwitchName::as_str));
        Err(Refusal::new(format!("there is no switch {name}")).help(help))
    }

    fn require_port(&self, id: &PortId) -> Result<(), Refusal> {
        self.require_switch(&id.switch)?;
        if self.ports.contains_key(id) {
            return Ok(());
        }
        Err(Refusal::new(format!("{} has no port {}", id.switch, id.number))
            .help("`secap ports` lists the ports"))
    }
}
