//! One verdict on a link's variance.

use std::time::{Duration, SystemTime};

use super::{
    baseline::{Samples, cap},
    burst::{Burst, Order},
    calibration::Calibration,
};
use crate::{
    config::{VarianceConfig, VarianceRule},
    control::{
        api::{CheckView, Verdict},
        links::{
            LinkId,
            checks::{Cx, view},
        },
    },
    pipeline::{Report, Variance, tables},
};

/// The switches may take a moment to get the rule, so a burst may last this much longer, in s.
const SPARE_TIME: f64 = 4.0;
/// The cap is set before B is known, and so for this many times a guess at it.
const HEADROOM: u64 = 4;
/// A round starts again if B turns out this many times its guess, since the cap has then made
/// every link look alike.
const OUTGROWN: f64 = 2.5;
/// The logarithm of a variance is uncertain by about this, over the root of its samples. A link
/// that is as near as that to its limit is measured further, while it can be done in time.
const DOUBT: f64 = 3.0;
const IN_TIME: Duration = Duration::from_secs(9);

/// A figure that only the jitter rule has.
pub const CAP: &str = "cap_us";

/// Where a round's B comes from.
#[derive(Clone, Copy)]
pub enum Basis {
    Configured,
    /// Too few links are up to learn it from.
    FirstLink,
    /// What the other links gave earlier.
    Earlier,
    /// What they give meanwhile, times a margin.
    Meanwhile {
        guess: u64,
        margin: u64,
    },
}

pub struct Round {
    burst: Burst,
    basis: Basis,
    /// Whether the switches have the B that decides.
    is_calibrated: bool,
    /// The samples that are asked for at a time.
    step: u32,
    began: SystemTime,
    step_began: SystemTime,
    sent: u32,
}

impl Round {
    pub fn start(cx: &mut Cx, id: &LinkId, mut order: Order, basis: Basis) -> Self {
        if let Basis::Meanwhile { guess, margin } = basis {
            order = order.with_baseline(guess.saturating_mul(margin * HEADROOM));
        }
        Self {
            burst: Burst::start(cx, id, order),
            basis,
            is_calibrated: !matches!(basis, Basis::Meanwhile { .. }),
            step: order.terms.samples,
            began: cx.net.env.now,
            step_began: cx.net.env.now,
            sent: 0,
        }
    }

    pub fn end(&self, cx: &mut Cx, id: &LinkId) {
        self.burst.end(cx, id);
    }

    pub fn needs_references(&self) -> bool {
        !self.is_calibrated
    }

    /// Counts a frame. Gives a verdict if too many have been lost.
    pub fn count_sent(&mut self) -> Option<CheckView> {
        let Order { group, terms: VarianceConfig { samples, interval, .. }, .. } =
            self.burst.order();
        // From both ends, and some frames may be lost.
        let allowance = 2 * (4 * samples * group + (SPARE_TIME / interval.as_secs_f64()) as u32);
        self.sent += 1;
        let evidence = || format!("{allowance} frames did not give {samples} samples");
        (self.sent > allowance).then(|| view(Verdict::Fail, evidence(), &[]))
    }

    /// Takes one end's report. Gives a verdict once both have theirs.
    pub fn take(
        &mut self,
        cx: &mut Cx,
        id: &LinkId,
        side: usize,
        report: &Report,
        calibration: &mut Calibration,
    ) -> Option<CheckView> {
        self.burst.take(side, report);
        let [(_, a), (_, b)] = self.burst.results()?;
        match self.basis {
            Basis::Meanwhile { guess, margin } if !self.is_calibrated => {
                self.calibrate(cx, id, calibration, (guess, margin), a.max(b));
                None
            }
            _ => self.verdict(),
        }
    }

    /// Gives the switches the B of the time for which they have counted, or has them count on.
    fn calibrate(
        &mut self,
        cx: &mut Cx,
        id: &LinkId,
        calibration: &mut Calibration,
        (guess, margin): (u64, u64),
        variance: f64,
    ) {
        let order = self.burst.order();
        let count = order.terms.samples as usize;
        let own = calibration.measured(cx, id, count, |it| it.own_baseline(order.rule));
        let own = own.unwrap_or(guess);
        let mut baseline = own.saturating_mul(margin);
        if order.rule == VarianceRule::Jitter {
            if own as f64 > OUTGROWN * guess as f64 {
                let basis = Basis::Meanwhile { guess: own, margin };
                let again = Self::start(cx, id, order.with_samples(self.step), basis);
                *self = Self { began: self.began, ..again };
                return;
            }
            let capped = |it: &Samples| it.capped_baseline(cap(guess.saturating_mul(HEADROOM)));
            let capped = calibration.measured(cx, id, count, capped).unwrap_or(guess);
            baseline = capped.saturating_mul(margin);
            let env = &cx.net.env;
            let has_time = env.since(self.began) + env.since(self.step_began) < IN_TIME;
            if has_time && is_in_doubt(variance, &order.with_baseline(baseline).terms) {
                self.step_began = env.now;
                return self.burst.amend(
                    cx,
                    id,
                    order.with_samples(order.terms.samples + self.step),
                );
            }
        }
        if cx.gates() {
            calibration.remember(cx, order.rule, count, own);
        }
        self.burst.amend(cx, id, order.with_baseline(baseline));
        self.is_calibrated = true;
    }

    fn verdict(&self) -> Option<CheckView> {
        let [a, b] = self.burst.results()?;
        let Order { rule, terms: VarianceConfig { samples, baseline, tolerance, .. }, .. } =
            self.burst.order();
        let of = match rule {
            VarianceRule::Paper => "intervals",
            VarianceRule::Jitter => "samples of jitter",
        };
        let basis = match self.basis {
            Basis::Configured => "as configured",
            Basis::FirstLink => "for a first link",
            Basis::Earlier | Basis::Meanwhile { .. } => "from the other links",
        };
        let evidence = format!(
            "{:.0} and {:.0} µs² over {samples} {of}; baseline {baseline} µs², {basis}; \
             tolerance {tolerance}%",
            a.1, b.1
        );
        let mut figures = vec![
            ("variance_us2", a.1.max(b.1)),
            ("baseline_us2", baseline as f64),
            ("own_baseline_us2", self.own_baseline() as f64),
            ("samples", samples.into()),
        ];
        figures.extend(self.burst.cap().map(|cap| (CAP, cap.into())));
        let passed = a.0 == Variance::Pass && b.0 == Variance::Pass;
        Some(view(if passed { Verdict::Pass } else { Verdict::Fail }, evidence, &figures))
    }

    pub fn own_baseline(&self) -> u64 {
        self.burst.samples().own_baseline(self.burst.order().rule)
    }
}

fn is_in_doubt(variance: f64, terms: &VarianceConfig) -> bool {
    let samples = f64::from(terms.samples);
    let limit = *tables::passing_sums(terms).end() as f64 / samples.powi(2);
    (variance / limit).ln().abs() < DOUBT / samples.sqrt()
}
