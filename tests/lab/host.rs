//! A network namespace with no name, which ends with its last handle.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CloneFlags, setns, unshare};
use serde_json::Value;
use tempfile::TempDir;

use super::{Daemon, Ran, run, until_contains};

pub struct Host {
    pub name: String,
    pub folder: TempDir,
    namespace: File,
}

impl Host {
    pub fn new(name: &str) -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("the tests need root, to make network namespaces");
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let host = Self::with(name, std::thread::spawn(create).join().unwrap());
        // A new namespace inherits the machine's IPv4 settings, and tests must not depend on those.
        for setting in
            ["ipv4/ip_forward", "ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter", "ipv4/conf/lo/rp_filter"]
        {
            host.set(setting, 0);
        }
        for setting in [
            "ipv4/icmp_ratemask",
            "ipv6/icmp/ratelimit",
            "ipv6/conf/default/accept_dad",
            "ipv6/conf/default/router_solicitations",
        ] {
            host.set(setting, 0);
        }
        host.ip("link set lo up");
        host
    }

    /// A guest's first namespace, which is where a kubelet's pods on the host's network run.
    pub fn of_own_guest(name: &str) -> Self {
        assert!(super::is_in_own_guest(), "this is the machine's own network");
        Self::with(name, File::open("/proc/self/ns/net").unwrap())
    }

    /// One that `ip netns add` made.
    pub fn named(name: &str) -> Self {
        Self::with(name, File::open(format!("/run/netns/{name}")).unwrap())
    }

    fn with(name: &str, namespace: File) -> Self {
        Self { name: name.to_owned(), folder: TempDir::new().unwrap(), namespace }
    }

    /// The namespace, as `ip ... netns` takes it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    /// Sockets and processes that `work` makes belong to this namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .env("FIBULA_STATE_DIR", self.folder.path().join("state"))
            .env("FIBULA_SAVED_DIR", self.folder.path().join("saved"))
            .env("NODE_NAME", &self.name)
            .env_remove("KUBECONFIG");
        command
    }

    pub fn feed(&self, line: &str, input: &str) -> Ran {
        self.enter(|| run(&mut self.command(line), input))
    }

    pub fn try_run(&self, line: &str) -> Ran {
        self.feed(line, "")
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.try_run(line).exits(0)
    }

    pub fn start(&self, line: &str) -> Daemon {
        self.enter(|| Daemon::start(&format!("{}: {line}", self.name), &mut self.command(line)))
    }

    /// Runs `ip` commands, separated by semicolons.
    #[track_caller]
    pub fn ip(&self, commands: &str) -> String {
        self.feed("ip -batch -", &(commands.replace(';', "\n") + "\n")).exits(0)
    }

    #[track_caller]
    pub fn ip_json(&self, arguments: &str) -> Vec<Value> {
        self.try_run(&format!("ip -j {arguments}")).json().as_array().unwrap().clone()
    }

    /// Fibula's routes in both families and every table, as `ip` prints them.
    pub fn our_routes(&self) -> String {
        self.run("ip -o route show table all proto 213")
    }

    #[track_caller]
    pub fn until_routes_contain(&self, wanted: &str) {
        until_contains(wanted, || self.our_routes());
    }

    #[track_caller]
    pub fn until_routes_lack(&self, unwanted: &str) {
        super::until(&format!("no route has {unwanted:?}"), || !self.our_routes().contains(unwanted));
    }

    /// Writes a setting under /proc/sys/net.
    pub fn set(&self, setting: &str, value: i64) {
        self.enter(|| {
            fs::write(format!("/proc/sys/net/{setting}"), value.to_string())
                .unwrap_or_else(|error| panic!("{setting}: {error}"))
        });
    }

    pub fn get(&self, setting: &str) -> i64 {
        self.enter(|| fs::read_to_string(format!("/proc/sys/net/{setting}")).unwrap().trim().parse().unwrap())
    }

    pub fn forward(&self) {
        self.set("ipv4/ip_forward", 1);
        self.set("ipv6/conf/all/forwarding", 1);
    }

    #[track_caller]
    pub fn ping(&self, arguments: &str) -> String {
        until_contains(" 0% packet loss", || self.try_run(&format!("ping -n -c 1 -W 1 {arguments}")).stdout)
    }

    /// All the state that Fibula could leave behind, less what `docs/operations.md` says that it does.
    pub fn snapshot(&self) -> String {
        let script = r"ip -br link; ip -br address; ip route show table all; ip -4 rule; ip -6 rule; ip neighbour show nud permanent
            tc qdisc; nft list tables | grep fibula; ip xfrm policy; ip nexthop; cd /proc/sys/net
            grep -s . ipv4/conf/*/rp_filter ipv4/conf/*/accept_local ipv4/conf/*/promote_secondaries ipv6/conf/*/seg6_enabled
            grep -s 1 mpls/conf/*/input vrf/strict_mode ipv6/seg6_flowlabel; true";
        // The kernel itself adds these, with forwarding and with the first VRF or tunnel.
        let is_kernels = |line: &str| {
            line.starts_with("anycast ")
                || line.contains("l3mdev-table")
                || ["tunl0", "gre0", "gretap0", "erspan0"].iter().any(|name| line.contains(name))
        };
        let mut lines: Vec<String> =
            self.feed("sh", script).exits(0).lines().filter(|line| !is_kernels(line)).map(str::to_owned).collect();
        lines.sort();
        lines.join("\n")
    }
}

/// Joins two hosts with a veth pair. Each end is a device's name followed by its addresses.
pub fn wire(first: &Host, first_end: &str, second: &Host, second_end: &str) {
    // With different indexes at its two ends, the kernel reports a veth's carrier at once.
    static INDEX: AtomicU32 = AtomicU32::new(1000);
    let index = INDEX.fetch_add(200, Ordering::Relaxed);
    let device = |end: &str| end.split(' ').next().unwrap().to_owned();
    let configure = |end: &str| {
        let addresses = end.split(' ').skip(1).map(|address| format!("address add {address} dev {};", device(end)));
        format!("{}link set dev {} up", addresses.collect::<String>(), device(end))
    };
    let peer = format!("peer name {} index {} netns {}", device(second_end), index + 100, second.path());
    first.ip(&format!("link add name {} index {index} type veth {peer};{}", device(first_end), configure(first_end)));
    second.ip(&configure(second_end));
    for (host, end) in [(first, first_end), (second, second_end)] {
        // Its link-local address is the last thing that a new link gets. 0x40 is "tentative".
        let is_ready = |line: &str| {
            line.ends_with(&format!(" {}", device(end))) && line.starts_with("fe80") && line.contains(" 20 80 ")
        };
        super::until("the link is up", || {
            host.enter(|| fs::read_to_string("/proc/thread-self/net/if_inet6").unwrap().lines().any(is_ready))
        });
    }
}
