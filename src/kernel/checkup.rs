//! What `fibula doctor` looks at. It changes nothing, and says so where it cannot see.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use nix::unistd::{AccessFlags, access};
use serde::Serialize;

use super::capabilities::{CAP_NET_ADMIN, has_capability};
use super::model::{Feature, TRANSLATOR_DEVICE};
use super::netfilter::Netfilter;
use super::{DEFAULT_PROTOCOL, sysctl};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

/// Each capability that the agent uses: its bit, its name and what it is for.
const CAPABILITIES: [(u32, &str, &str); 4] = [
    (CAP_NET_ADMIN, "CAP_NET_ADMIN", "every change to the kernel"),
    (39, "CAP_BPF", "the translator, SRv6Route, and StaticLSP with vrf"),
    (13, "CAP_NET_RAW", "probes, SRv6 path MTU errors, one-way links, unnumbered BGP and emergency peering"),
    (10, "CAP_NET_BIND_SERVICE", "BGP's port and DTCP's"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Ok,
    /// Some kinds, or some traffic, will not work.
    Warning,
    /// Nothing will work.
    Error,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: String,
    pub result: Severity,
    /// What was found, and what to do.
    pub message: String,
}

fn finding(check: &str, is_fine: bool, otherwise: Severity, fine: &str, remedy: &str) -> Finding {
    let (result, message) = if is_fine { (Severity::Ok, fine) } else { (otherwise, remedy) };
    Finding { check: check.to_owned(), result, message: message.to_owned() }
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

pub fn run(state_folder: &Path) -> Vec<Finding> {
    let release = super::release();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or_default());
    let version = numbers.next().zip(numbers.next());
    let is_recent = version >= Some(OLDEST_KERNEL);
    let remedy = format!("Linux {release} is older than 6.1: upgrade it");
    let mut findings = vec![finding("kernel", is_recent, Severity::Error, &format!("Linux {release}"), &remedy)];
    findings.extend(rights(state_folder));
    findings.extend(features(&release));
    findings.extend(settings());
    findings.push(forwarding());
    findings.extend(firewall());
    findings.push(bgp_port());
    findings.push(fast_path(version >= Some((6, 3))));
    findings.extend(network_managers());
    findings
}

fn rights(state_folder: &Path) -> Vec<Finding> {
    let capability = |(bit, name, purpose): (u32, &str, &str)| {
        let severity = if bit == CAP_NET_ADMIN { Severity::Error } else { Severity::Warning };
        let remedy = format!("it is needed for {purpose}: run as root, or grant it");
        finding(name, has_capability(bit), severity, "held", &remedy)
    };
    let is_writable = |path: &Path| access(path, AccessFlags::W_OK).is_ok();
    let mut findings = Vec::from(CAPABILITIES.map(capability));
    findings.extend([
        finding(
            "sysctls",
            is_writable(&sysctl::file("net/ipv4/ip_forward")),
            Severity::Error,
            "writable",
            "they are read-only: run as root. In a container, mount /proc/sys/net elsewhere and set FIBULA_PROC_SYS",
        ),
        finding(
            "state folder",
            state_folder.ancestors().find(|folder| folder.exists()).is_none_or(is_writable),
            Severity::Error,
            "writable",
            &format!("{} cannot be written: run as root, or set --state-dir", state_folder.display()),
        ),
        finding(
            "/dev/net/tun",
            Path::new("/dev/net/tun").exists(),
            Severity::Warning,
            "present",
            "Translator needs it: run `modprobe tun`, and in a container mount it",
        ),
    ]);
    findings
}

fn features(release: &str) -> Vec<Finding> {
    let symbols = read("/proc/kallsyms");
    // Compilers add suffixes like `.constprop.0`.
    let symbols: HashSet<&str> = symbols.lines().filter_map(|line| line.split([' ', '\t', '.']).nth(2)).collect();
    let installed =
        read(format!("/lib/modules/{release}/modules.dep")) + &read(format!("/lib/modules/{release}/modules.builtin"));
    let is_blind = symbols.is_empty() || (installed.is_empty() && Path::new("/proc/modules").exists());
    let check = |feature: &Feature| {
        let parts = feature.parts();
        let is_loaded = parts.symbols.split(' ').all(|symbol| symbols.contains(symbol));
        let is_installed = parts.modules.split(' ').all(|module| installed.contains(&format!("/{module}.ko")));
        let remedy = match is_blind && !parts.modules.is_empty() {
            true => format!(
                "not loaded, and the list of modules cannot be seen from here: try `modprobe -a {}`",
                parts.modules
            ),
            false => feature.missing().message,
        };
        let fine = if is_loaded { "present" } else { "loaded when first needed" };
        let remedy = format!("for {}: {remedy}", parts.needed_by);
        finding(&format!("{feature:?}").to_lowercase(), is_loaded || is_installed, Severity::Warning, fine, &remedy)
    };
    Feature::ALL.iter().map(check).collect()
}

/// Whether systemd-networkd is running, and removes the routes and rules that it did not make.
fn networkd_interferes() -> bool {
    let drop_ins = ["/etc", "/run", "/usr/lib"]
        .into_iter()
        .flat_map(|root| fs::read_dir(format!("{root}/systemd/networkd.conf.d")).into_iter().flatten().flatten());
    let config: String = drop_ins.map(|entry| read(entry.path())).chain([read("/etc/systemd/networkd.conf")]).collect();
    let is_off = |option: &str| {
        let mut values = config.lines().filter_map(|line| line.strip_prefix(option)?.trim().strip_prefix('='));
        values.any(|value| ["no", "false", "off", "0"].contains(&value.trim()))
    };
    Path::new("/run/systemd/netif/state").exists()
        && !(is_off("ManageForeignRoutes") && is_off("ManageForeignRoutingPolicyRules"))
}

fn settings() -> Vec<Finding> {
    let is = |path: &str, value: i64| sysctl::read(path).is_ok_and(|found| found == value);
    let unless = |check: &str, is_wrong: bool, fine: &str, remedy: &str| {
        finding(check, !is_wrong, Severity::Warning, fine, remedy)
    };
    vec![
        unless(
            "IPv6",
            !is("net/ipv6/conf/all/disable_ipv6", 0),
            "on",
            "it is off, and Translator, SRv6 and unnumbered BGP need it: set net.ipv6.conf.all.disable_ipv6=0",
        ),
        unless(
            "rp_filter",
            is("net/ipv4/conf/all/rp_filter", 1),
            "not strict",
            "it is strict, which drops traffic whose answer takes another way: set net.ipv4.conf.all.rp_filter=2",
        ),
        unless(
            "linkdown routes",
            is("net/ipv4/conf/all/ignore_routes_with_linkdown", 1),
            "used",
            "translation stops whenever the agent does: set net.ipv4.conf.all.ignore_routes_with_linkdown=0",
        ),
    ]
}

fn forwarding() -> Finding {
    let devices = fs::read_dir(sysctl::file("net/ipv4/conf")).into_iter().flatten().flatten();
    let is_off =
        |device: &String| sysctl::read(&format!("net/ipv4/conf/{device}/forwarding")).is_ok_and(|value| value == 0);
    let mut off: Vec<String> =
        devices.map(|entry| entry.file_name().to_string_lossy().into_owned()).filter(is_off).collect();
    off.sort_unstable();
    let remedy = format!(
        "IPv4 that arrives on {} is not forwarded: if it should be, set net.ipv4.conf.DEVICE.forwarding=1",
        off.join(", ")
    );
    // Turning it on for all, as Fibula would, overrides every device.
    let is_fine = off.is_empty() || off.iter().any(|device| device == "all");
    finding("forwarding", is_fine, Severity::Warning, "no device is an exception", &remedy)
}

fn fast_path(knows_drivers: bool) -> Finding {
    let auto = if knows_drivers { "XDP where a driver has it, and tc elsewhere" } else { "tc before Linux 6.3" };
    let message = format!(
        "a Translator's fastPath would use {auto}. No firewall, conntrack, reverse-path filter or IPsec policy sees what it \
         takes. tcpdump sees that on tc, and only xdpdump in XDP"
    );
    Finding { check: "fast path".to_owned(), result: Severity::Ok, message }
}

/// Who listens cannot be seen from a pod, so this is advice and no warning.
fn bgp_port() -> Finding {
    let is_listening = |line: &str| {
        let mut fields = line.split_whitespace().skip(1);
        fields.next().is_some_and(|local| local.ends_with(":00B3")) && fields.nth(1) == Some("0A")
    };
    let is_taken =
        ["tcp", "tcp6"].into_iter().any(|table| read(format!("/proc/self/net/{table}")).lines().any(is_listening));
    let message = match is_taken {
        true => {
            "in use. Unless that is Fibula's own speaker, set listenPort: 0 in the BGPSpeaker, so that it only calls out"
        }
        false => "free. If a CNI such as Calico will run BGP here, set listenPort: 0 in the BGPSpeaker",
    };
    Finding { check: "BGP port".to_owned(), result: Severity::Ok, message: message.to_owned() }
}

fn firewall() -> Vec<Finding> {
    let warning = |message: String| Finding { check: "firewall".to_owned(), result: Severity::Warning, message };
    if !has_capability(CAP_NET_ADMIN) {
        return vec![warning("its rules cannot be seen without CAP_NET_ADMIN: run as root".to_owned())];
    }
    let firewall = Netfilter::new(DEFAULT_PROTOCOL).firewall();
    let mut findings: Vec<Finding> = firewall.closed_chains.iter().map(|chain| warning(chain.to_string())).collect();
    if sysctl::exists(&format!("net/ipv4/conf/{TRANSLATOR_DEVICE}")) && findings.is_empty() {
        findings
            .extend(firewall.fast_path_warnings().map(|advice| Finding { result: Severity::Ok, ..warning(advice) }));
    }
    if firewall.has_legacy_filter {
        let advice =
            "the rules of iptables-legacy cannot be seen: check that `iptables-legacy -S` allows Fibula's traffic";
        findings.push(warning(advice.to_owned()));
    }
    if findings.is_empty() {
        let found = if firewall.is_present { "it drops nothing by default, or its rules name Fibula" } else { "none" };
        findings.push(Finding { result: Severity::Ok, ..warning(found.to_owned()) });
    }
    findings
}

/// The chart sets the first, and runtimes make the files.
fn is_in_container() -> bool {
    ["FIBULA_PROC_SYS", "KUBERNETES_SERVICE_HOST"].iter().any(|name| std::env::var_os(name).is_some())
        || ["/.dockerenv", "/run/.containerenv"].iter().any(|path| Path::new(path).exists())
}

fn network_managers() -> [Finding; 2] {
    let check = |name: &str, interferes: bool, fine: &str, remedy: &str| match is_in_container() && !interferes {
        true => {
            let advice = format!("the host's files cannot be seen from a container. If it runs there, {remedy}");
            finding(name, false, Severity::Warning, fine, &advice)
        }
        false => finding(name, !interferes, Severity::Warning, fine, remedy),
    };
    [
        check(
            "systemd-networkd",
            networkd_interferes(),
            "not seen, or told to keep off",
            "it removes others' routes: set ManageForeignRoutes, ManageForeignRoutingPolicyRules and ManageForeignNextHops to no in networkd.conf",
        ),
        check(
            "NetworkManager",
            Path::new("/run/NetworkManager/devices").exists(),
            "not seen",
            "it can remove routes on the devices that it manages: list Fibula's in unmanaged-devices",
        ),
    ]
}
