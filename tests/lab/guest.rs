//! Running part of a test in a freshly booted guest.

use std::process::Command;

use super::{Host, repository, run};

const INSIDE: &str = "FIBULA_INSIDE_OWN_GUEST";

/// Boots a guest and runs the calling test again in it, where only `inside` runs.
///
/// `outside` prepares the host whose `tap0` becomes the guest's `eth0`, and a message for `inside`.
pub fn in_own_guest<T>(outside: impl FnOnce() -> (T, String), host: impl Fn(&T) -> &Host, inside: impl FnOnce(&str)) {
    if let Ok(message) = std::env::var(INSIDE) {
        return inside(&message);
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let (prepared, message) = outside();
    super::assert_contains(&run_self_in_guest(host(&prepared), &["--exact", &test], &message), "1 passed");
}

/// For a test that needs a full kernel and nothing outside it.
pub fn in_plain_guest(inside: impl FnOnce()) {
    let outside = || {
        let host = Host::new("outside");
        host.ip("tuntap add tap0 mode tap");
        (host, String::new())
    };
    in_own_guest(outside, |host| host, |_| inside());
}

pub fn is_in_own_guest() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// Runs this program in a guest whose `eth0` is the host's `tap0`, and returns what it printed.
pub fn run_self_in_guest(host: &Host, arguments: &[&str], message: &str) -> String {
    let mut command = host.command(&repository("tests/setup/guest"));
    command.arg(std::env::current_exe().unwrap()).args(arguments).env(INSIDE, message).env("FIBULA_GUEST_TAP", "tap0");
    host.enter(|| run(&mut command, "")).exits(0)
}

/// For a test that needs the kernel to have been booted with some argument. It gets the guest's first namespace.
pub fn in_guest_booted_with(argument: &str, inside: impl FnOnce(Host)) {
    if is_in_own_guest() {
        return inside(Host::of_own_guest("node"));
    }
    let mut command = Command::new(repository("tests/setup/guest"));
    command.arg(std::env::current_exe().unwrap()).args(["--exact", std::thread::current().name().unwrap()]);
    super::assert_contains(&run(command.env(INSIDE, "").env("FIBULA_GUEST_BOOT", argument), "").exits(0), "1 passed");
}
