//! Between our types and their messages. A field missing on either side does not compile.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};

use super::pb;
use crate::{
    config::{Mode, PortId, Profile, SwitchName, VarianceConfig},
    control::{api::*, detail::EventDetail},
    daemon::{Duty, LoggedDetail, Overview},
    wire::MacAddr,
};

/// A type that travels as `M`.
pub trait Wire<M>: Sized {
    fn pack(self) -> M;
    fn unpack(message: M) -> Result<Self>;
}

macro_rules! convert {
    ($($ours:ty),+ as $message:ty: |$value:ident| $pack:expr, $unpack:expr) => {$(
        impl Wire<$message> for $ours {
            fn pack(self) -> $message {
                let $value = self;
                $pack
            }

            fn unpack($value: $message) -> Result<Self> {
                Ok($unpack)
            }
        }
    )+};
}

convert!(bool as bool: |same| same, same);
convert!(u32 as u32: |same| same, same);
convert!(u64 as u64: |same| same, same);
convert!(f64 as f64: |same| same, same);
convert!(String as String: |same| same, same);
convert!(u16 as u32: |number| number.into(), number.try_into()?);
convert!(usize as u64: |number| number as u64, number.try_into()?);
convert!(Duration as String: |time|
    humantime::format_duration(time).to_string(), humantime::parse_duration(&time)?);
convert!(SystemTime as String: |time|
    humantime::format_rfc3339(time).to_string(), humantime::parse_rfc3339(&time)?);
convert!(
    SwitchName, PortId, MacAddr, IpAddr, Mode, Profile, SwitchState, Role, LinkState, Verdict,
    Origin, Severity, Duty as String: |text| text.to_string(), text.parse()?
);

impl<M, T: Wire<M>> Wire<Option<M>> for Option<T> {
    fn pack(self) -> Option<M> {
        self.map(T::pack)
    }

    fn unpack(message: Option<M>) -> Result<Self> {
        message.map(T::unpack).transpose()
    }
}

impl<M, T: Wire<M>> Wire<Vec<M>> for Vec<T> {
    fn pack(self) -> Vec<M> {
        self.into_iter().map(T::pack).collect()
    }

    fn unpack(message: Vec<M>) -> Result<Self> {
        message.into_iter().map(T::unpack).collect()
    }
}

impl<M, T: Wire<M>> Wire<BTreeMap<String, M>> for BTreeMap<String, T> {
    fn pack(self) -> BTreeMap<String, M> {
        self.into_iter().map(|(key, value)| (key, value.pack())).collect()
    }

    fn unpack(message: BTreeMap<String, M>) -> Result<Self> {
        message.into_iter().map(|(key, value)| Ok((key, T::unpack(value)?))).collect()
    }
}

macro_rules! structures {
    ($($ours:ident as $message:ident { $($field:ident),+ })+) => {$(
        convert!($ours as pb::$message: |value|
            pb::$message { $($field: Wire::pack(value.$field)),+ },
            Self { $($field: Wire::unpack(value.$field).context(stringify!($field))?),+ });
        convert!($ours as Option<pb::$message>: |value|
            Some(Wire::pack(value)),
            <Self as Wire<pb::$message>>::unpack(value.context("it is missing")?)?);
    )+};
}

structures! {
    Overview as Overview { version, pid, started, role, page, store_problem, status }
    Status as Status { profile, variance, switches, links, hosts, settled }
    VarianceConfig as Variance { samples, baseline, tolerance, two_sided, interval }
    SwitchView as Switch { name, address, state, ports, problem }
    Refusal as Problem { message, help }
    PortView as Port { port, role, mode, up, mac, ips, drops, neighbour }
    LinkView as Link { a, b, state, checks }
    CheckView as Check { verdict, evidence, figures, samples_us }
    HostView as Host { mac, port, ips, origin, name }
    RegisterView as Register { port, name, slot, value, raw }
    LoggedDetail as LoggedEvent { id, event }
}

macro_rules! event {
    ($($field:ident),+; $($more:ident),+) => {
        convert!(EventDetail as Option<pb::Event>: |value|
            Some(pb::Event {
                $($field: Wire::pack(value.view.$field),)+
                $($more: Wire::pack(value.$more),)+
            }),
            {
                let value = value.context("it is missing")?;
                let view = Event { $($field: Wire::unpack(value.$field)?),+ };
                Self { view, $($more: Wire::unpack(value.$more)?),+ }
            });
    };
}

event!(time, severity, kind, switch, port, reason, message; mac, ip, vlan);

/// The message for one variant of [`Response`].
pub trait Reply: Sized {
    /// `None` for any other variant.
    fn from_response(response: Response) -> Option<Self>;
    fn into_response(self) -> Result<Response>;
}

impl Reply for pb::Done {
    fn from_response(response: Response) -> Option<Self> {
        (response == Response::Done).then_some(Self {})
    }

    fn into_response(self) -> Result<Response> {
        Ok(Response::Done)
    }
}

impl Reply for pb::Status {
    fn from_response(response: Response) -> Option<Self> {
        let Response::Status(status) = response else { return None };
        Some(status.pack())
    }

    fn into_response(self) -> Result<Response> {
        Wire::unpack(self).map(Response::Status)
    }
}

macro_rules! lists {
    ($($name:ident),+) => {$(
        impl Reply for pb::$name {
            fn from_response(response: Response) -> Option<Self> {
                let Response::$name(items) = response else { return None };
                Some(Self { items: items.pack() })
            }

            fn into_response(self) -> Result<Response> {
                Wire::unpack(self.items).map(Response::$name)
            }
        }
    )+};
}

lists!(Ports, Links, Hosts, Registers);
