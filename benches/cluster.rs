//! One real agent on a real API server.

use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt};
use kube::Client;
use kube::api::{Api, Patch, PatchParams, WatchEvent, WatchParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::json;

use crate::lab::*;
use crate::routes::{connect, installed, prefix};
use crate::{at_most, cpu_seconds, figure, median, memory};

/// Runs `work` on the control network, with an administrator's client.
pub fn as_admin<T: Send>(cluster: &Cluster, work: impl AsyncFnOnce(Client) -> T + Send) -> T {
    let kubeconfig = Kubeconfig::read_from(cluster.kubectl().config("admin")).unwrap();
    cluster.host.enter(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let config = kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await.unwrap();
            work(Client::try_from(config).unwrap()).await
        })
    })
}

pub fn one_change() {
    let cluster = Cluster::start();
    let node = cluster.node("node", "");
    connect(&node);
    let agent = node.cluster_agent("");
    let route = |name: &str, numbers: std::ops::Range<u32>| {
        object(
            "StaticRoute",
            name,
            &format!(
                "nextHops: [{{via: 192.0.2.2}}], destinations: [{}]",
                numbers.map(prefix).collect::<Vec<_>>().join(",")
            ),
        )
    };
    let bulk: String = (0..100).map(|part| route(&format!("part-{part}"), part * 1000..(part + 1) * 1000)).collect();
    cluster.kubectl().apply(&(bulk + &route("changing", 200_000..200_001)));
    until("all routes are installed", || installed(&node) > 100_000);
    agent.until_ready();

    let monitor = Monitor::start(&node);
    let samples = as_admin(&cluster, async |client| {
        let api = Api::<fibula::api::StaticRoute>::all(client);
        let mut events =
            api.watch(&WatchParams::default().fields("metadata.name=changing"), "0").await.unwrap().boxed();
        let mut samples = Vec::new();
        for round in 0..100 {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let patch = Patch::Merge(json!({"spec": {"nextHops": [{"via": format!("192.0.2.{}", 3 + round)}]}}));
            let (sent, params) = (Instant::now(), PatchParams::default());
            let own_event = async {
                while !matches!(events.try_next().await.unwrap(), Some(WatchEvent::Modified(_))) {}
                sent.elapsed()
            };
            let in_kernel = monitor.time_new_route();
            let (patched, event) = tokio::join!(api.patch("changing", &params, &patch), own_event);
            patched.unwrap();
            samples.push((event.as_secs_f64() * 1e3, (in_kernel.join().unwrap() - sent).as_secs_f64() * 1e3));
        }
        samples
    });
    at_most(
        "one changed object: from its watch event to the kernel",
        median(samples.iter().map(|(event, kernel)| kernel - event)),
        "ms",
        10.0,
    );
    figure(
        "one changed object: from the request to the kernel",
        median(samples.iter().map(|(_, kernel)| *kernel)),
        "ms",
    );
}

pub fn idle() {
    const FOREIGN: u32 = 500_000;
    const IDLE_TIME: Duration = Duration::from_secs(120);
    let cluster = Cluster::start();
    let node = cluster.node("node", "");
    connect(&node);
    let agent = node.cluster_agent("");
    cluster.kubectl().apply(&object(
        "StaticRoute",
        "one",
        "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2}]",
    ));
    cluster.kubectl().until("fibulanode/node", "has it", |report| report["status"]["objects"]["ready"] == 1);
    let (pid, writes_before) = (agent.daemon.pid(), cluster.writes().len());
    let percent_during = |work: &dyn Fn()| {
        let (before, started) = (cpu_seconds(pid), Instant::now());
        work();
        100.0 * (cpu_seconds(pid) - before) / started.elapsed().as_secs_f64()
    };
    let requests = || cluster.requests(|_| true).iter().filter(|request| *request != "leases").count() as f64;
    agent.until_ready();
    let requests_before = requests();
    figure("idle agent: share of one core", percent_during(&|| std::thread::sleep(IDLE_TIME)), "%");
    let per_minute = (requests() - requests_before) * 60.0 / IDLE_TIME.as_secs_f64();
    at_most("idle agent: requests other than heartbeats", per_minute, "a minute", 3.0);

    for (kind, attributes) in [("FRR's metric", "proto bgp metric 20"), ("metric 0", "proto static")] {
        let batch = |verb: &str| {
            (0..FOREIGN)
                .map(|number| format!("route {verb} {} via 192.0.2.2 {attributes}\n", prefix(number)))
                .collect::<String>()
        };
        let churn = batch("add") + &batch("del");
        let started = Instant::now();
        let percent = percent_during(&|| _ = node.feed("ip -batch -", &churn).exits(0));
        let rate = f64::from(2 * FOREIGN) / started.elapsed().as_secs_f64();
        figure(&format!("beside 500,000 routes at {kind}, {rate:.0} changes/s"), percent, "%");
    }
    at_most("idle agent: peak resident memory", memory(pid, "VmHWM"), "MiB", 20.0);
    at_most(
        "idle agent: API writes other than heartbeats",
        cluster.writes()[writes_before..].iter().filter(|write| *write != "leases").count() as f64,
        "",
        0.0,
    );

    // With a heartbeat that never comes, only the connection itself can tell.
    drop(agent);
    let agent = node.cluster_agent("--heartbeat 1h");
    agent.until_ready();
    cluster.silence();
    let started = Instant::now();
    agent.until_warning("does not answer");
    at_most("a dead connection is noticed and reported after", started.elapsed().as_secs_f64(), "s", 30.0);
}
