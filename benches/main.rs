//! Speed and memory, each beside its peer in the same run. `docs/benchmarks.md` has the method and the figures.

#[path = "../tests/lab/mod.rs"]
mod lab;

mod backups;
mod cluster;
mod crowd;
mod emergency;
mod input;
mod links;
mod mappings;
mod multipath;
mod packet_rate;
mod paths;
mod routes;
mod scale;
mod services;
mod tables;
mod translator;

use std::process::Command;
use std::time::{Duration, Instant};

const PARTS: &[(&str, fn())] = &[
    ("translator", translator::natively),
    ("jool", || in_guest("6.1", "jool", translator::beside_jool)),
    ("bulk", translator::bulk_tcp),
    ("nat64", translator::nat64),
    ("services", services::run),
    ("packets", packet_rate::natively),
    ("packets-jool", || {
        packet_rate::bouncer(1);
        in_guest("6.1", "packets-jool", packet_rate::beside_jool)
    }),
    ("routes", routes::cold_apply),
    ("encapsulated", || in_guest("6.12", "encapsulated", routes::encapsulated)),
    ("repair", routes::repair),
    ("backup", backups::carrier_loss),
    ("change", cluster::one_change),
    ("idle", cluster::idle),
    ("scale", scale::run),
    ("reflector", mappings::reflector),
    ("tiers", mappings::two_tiers),
    ("relays", mappings::relays),
    ("table", mappings::large_table),
    ("search", paths::search),
    ("congestion", paths::congestion),
    ("link", || in_guest("6.12", "link", links::timing)),
    ("leases", || in_guest("6.12", "leases", links::many_receivers)),
    ("million", tables::million),
    ("multipath", multipath::carrier_loss),
    ("exchange", || in_guest("6.12", "exchange", tables::over_a_path)),
    ("emergency", emergency::run),
    ("input", input::run),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    assert!(
        chosen.iter().all(|name| PARTS.iter().any(|(part, _)| part == name)),
        "choose from {:?}",
        Vec::from_iter(PARTS.iter().map(|(name, _)| name))
    );
    for (name, part) in PARTS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name))
    {
        if std::env::var_os(IN_GUEST).is_none() && !lab::is_in_own_guest() {
            println!("\n== {name}");
        }
        part();
    }
}

const IN_GUEST: &str = "FIBULA_BENCH_IN_GUEST";

fn in_guest(kernel: &str, part: &str, work: fn()) {
    if std::env::var_os(IN_GUEST).is_some() {
        return work();
    }
    let mut guest = Command::new(lab::repository("tests/setup/guest"));
    assert!(
        guest
            .arg(std::env::current_exe().unwrap())
            .arg(part)
            .env(IN_GUEST, "1")
            .env("FIBULA_KERNEL", kernel)
            .status()
            .unwrap()
            .success()
    );
}

/// Waits until something holds or the time is up, and returns how long that took.
fn within(seconds: u64, mut holds: impl FnMut() -> bool) -> Option<f64> {
    let started = Instant::now();
    while !holds() {
        if started.elapsed().as_secs() >= seconds {
            return None;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Some(started.elapsed().as_secs_f64())
}

fn percentile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    percentile(samples.into_iter().collect(), 0.5)
}

fn figure(what: &str, value: f64, unit: &str) {
    println!("{what:<62}{value:>10.2} {unit}");
}

fn at_least(what: &str, value: f64, unit: &str, target: f64) {
    figure(what, value, &format!("{unit:<8} at least {target}: {}", if value >= target { "met" } else { "MISSED" }));
}

fn at_most(what: &str, value: f64, unit: &str, target: f64) {
    figure(what, value, &format!("{unit:<8} at most {target}: {}", if value <= target { "met" } else { "MISSED" }));
}

/// A field of /proc/PID/status, in MiB.
fn memory(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

/// The processor time of all of a process's threads so far.
fn cpu_seconds(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let statistics = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}
