//! The controller as a process, with switches that have no interfaces and so need no privileges.

mod browser;
mod cli;
mod clients;
mod doctor;
mod etcd;
mod eval;
mod http;
mod page;
mod rig;
mod sessions;
mod standby;
mod store;
mod stratum;
#[path = "../stratum/mod.rs"]
mod stratum_bmv2;
mod tls;

/// Makes a test of each function for the embedded switch, and ignored ones for BMv2 and Stratum.
macro_rules! on_each_target {
    ($($(#[$meta:meta])* $test:ident),+ $(,)?) => {
        mod embedded {
            $(#[test]
            $(#[$meta])*
            fn $test() {
                super::$test(crate::rig::Target::Embedded);
            })+
        }

        mod bmv2 {
            $(#[test]
            #[ignore = "needs simple_switch_grpc"]
            fn $test() {
                super::$test(crate::rig::Target::Bmv2);
            })+
        }

        mod stratum {
            $(#[test]
            #[ignore = "needs stratum_bmv2"]
            fn $test() {
                super::$test(crate::rig::Target::Stratum);
            })+
        }
    };
}
pub(crate) use on_each_target;
