//! Real testbeds, driven through the command line with Debian's programs as the hosts' software.

mod authentication;
mod bed;
mod claims;
mod docker;
mod docker_compose;
mod etcd;
mod faults;
mod floods;
mod leases;
mod lifecycle;
mod manual;
mod mininet;
mod modes;
mod office;
mod operator;
mod ordinary;
mod programs;
mod pushes;
mod released;
mod stalls;
mod starts;
mod traffic;
mod vlans;

/// Makes a test of each function for each target, in modules named for the targets.
macro_rules! on_each_target {
    ($needs:literal: $($test:ident),+ $(,)?) => {
        $crate::on_each_target!(embedded, $needs: $($test),+);
        $crate::on_each_target!(bmv2, $needs: $($test),+);
        $crate::on_each_target!(stratum, $needs: $($test),+);
    };
    ($target:ident, $needs:literal: $($test:ident),+) => {
        mod $target {
            $(
                #[test]
                #[ignore = $needs]
                fn $test() {
                    super::$test(stringify!($target));
                }
            )+
        }
    };
}
pub(crate) use on_each_target;
