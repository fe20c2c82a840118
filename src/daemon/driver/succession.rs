//! Taking over and stepping down as etcd says. Each tenure has a controller of its own, made from
//! the stored records, so nothing that was not stored outlives a tenure.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tokio::sync::mpsc;

use super::Driver;
use crate::{
    config::Settings,
    control::{
        Controller,
        api::{Refusal, Severity},
        io::{Input, Record},
    },
    daemon::{
        election::Election,
        etcd::{Etcd, News, Snapshot, Tenure},
        journal::notice,
    },
};

pub struct Succession {
    etcd: Arc<Etcd>,
    news: mpsc::Receiver<News>,
    pub settings: Settings,
    tenure: Option<Arc<Tenure>>,
    /// What a standby has read, and will take up when it is next asked something.
    newer: Option<Snapshot>,
    /// When the driver last ran.
    awake: Instant,
}

impl Succession {
    /// A primary's driver runs often, so that a long gap can only be a freeze.
    pub fn shorten(&self, pause: Duration) -> Duration {
        self.tenure.as_ref().map_or(pause, |tenure| pause.min(tenure.lease / 4))
    }
}

pub async fn next_news(succession: &mut Option<Succession>) -> Option<News> {
    succession.as_mut()?.news.recv().await
}

impl Driver {
    /// Makes it a standby until etcd elects it.
    pub fn follow(&mut self, etcd: Arc<Etcd>, news: mpsc::Receiver<News>, settings: Settings) {
        self.election = Election::by_appointment(self.clock.now());
        self.ticket.send_replace(self.election.ticket());
        let awake = Instant::now();
        self.succession =
            Some(Succession { etcd, news, settings, tenure: None, newer: None, awake });
    }

    /// A standby's controller only shows the records, and saves none.
    pub(super) fn save(&self, records: Vec<Record>) {
        match &self.succession {
            Some(Succession { tenure: Some(tenure), .. }) => tenure.save(records),
            Some(_) => {}
            None => self.journal.save(records),
        }
    }

    /// Steps down without waiting for etcd, if there are signs of a successor. A primary that has
    /// only lost touch with etcd goes on running the switches.
    pub(super) fn check_tenure(&mut self) {
        let Some(succession) = &mut self.succession else { return };
        succession.etcd.exceed(self.election.highest_term());
        let gap = std::mem::replace(&mut succession.awake, Instant::now()).elapsed();
        let Some(tenure) = &succession.tenure else { return };
        if !self.election.ticket().is_primary() {
            self.step_down("a switch has seen a later term");
        } else if gap > tenure.lease && tenure.is_in_doubt() {
            self.step_down("this process was frozen for longer than its lease");
        }
    }

    pub(super) fn take_news(&mut self, news: News) -> Result<()> {
        let Some(succession) = &mut self.succession else { return Ok(()) };
        match news {
            News::Read(snapshot) => succession.newer = Some(snapshot),
            News::Elected { term, snapshot, tenure } => {
                succession.etcd.set_tenure(Some(tenure.clone()));
                (succession.tenure, succession.newer) = (Some(tenure), None);
                succession.awake = Instant::now();
                self.start_from(snapshot)?;
                self.controller.note_stored(0);
                self.election.begin_term(term);
                let message = format!("etcd has elected this controller, for term {term}");
                self.journal.log(notice(Severity::Warning, "promoted", message));
            }
            News::Stored(saves) => self.controller.note_stored(saves),
            News::Deposed(cause) => self.step_down(&cause),
        }
        Ok(())
    }

    /// Brings a standby's controller up to date.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        if !self.repliers.is_empty() {
            return Ok(());
        }
        let newer = self.succession.as_mut().and_then(|succession| succession.newer.take());
        let Some(snapshot) = newer else { return Ok(()) };
        self.start_from(snapshot)?;
        self.controller.outputs(self.clock.now());
        Ok(())
    }

    fn step_down(&mut self, cause: &str) {
        let Some(succession) = &mut self.succession else { return };
        let Some(tenure) = succession.tenure.take() else { return };
        succession.etcd.set_tenure(None);
        tenure.end(cause);
        self.election.begin_term(0);
        self.journal.log(notice(Severity::Warning, "demoted", format!("standing by: {cause}")));
    }

    fn start_from(&mut self, Snapshot { records, key, .. }: Snapshot) -> Result<()> {
        let Some((succession, key)) = self.succession.as_ref().zip(key) else { return Ok(()) };
        let (settings, now) = (succession.settings.clone(), self.clock.now());
        self.controller = Controller::with_settings(settings, key, rand::random(), records, now)
            .context("cannot start from the store in etcd")?;
        for (_, replier) in self.repliers.drain() {
            let _ =
                replier.send(Err(Refusal::new("the controller is taking over").help("try again")));
        }
        let is_standby = succession.tenure.is_none();
        for (name, switch) in &mut self.switches {
            switch.problem.take_if(|_| !is_standby);
            if let Some(problem) = switch.problem.clone() {
                self.controller.handle(Input::Disconnected { switch: name.clone(), problem }, now);
            }
        }
        Ok(())
    }
}
