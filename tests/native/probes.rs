//! Health, metrics and logs.

use std::io::Write;
use std::net::TcpStream;

use crate::lab::*;

const ADDRESS: &str = "127.0.0.1:9213";
const FLAGS: &str = "--metrics-address [127.0.0.1]:9213";

#[test]
fn readiness_waits_for_the_objects_but_not_for_their_health() {
    let node = Host::new("node");
    let agent = node.start_agent("{", FLAGS);
    agent.until_warning("nothing is changed until");
    assert_contains(&node.http_get(ADDRESS, "/healthz"), "200 OK");
    assert_contains(&node.http_get(ADDRESS, "/readyz"), "503 Service Unavailable");

    agent.edit(&object("StaticRoute", "lost", "destinations: [192.0.2.0/24], nextHops: [{device: none}]"));
    agent.until_object("lost", "DeviceNotFound");
    assert_contains(&node.http_get(ADDRESS, "/readyz"), "200 OK");
    assert_contains(
        &node.http_get(ADDRESS, "/metrics"),
        r#"fibula_objects{kind="StaticRoute",reason="DeviceNotFound"} 1"#,
    );
}

#[test]
fn strangers_can_change_nothing_and_cannot_starve_a_probe() {
    let node = Host::new("node");
    let agent = node.start_agent(NOTHING, FLAGS);
    agent.until_ready();
    let _idle = node.enter(|| Vec::from_iter((0..100).map(|_| TcpStream::connect(ADDRESS).unwrap())));
    assert_contains(&node.http_get(ADDRESS, "/healthz"), "200 OK");
    assert_contains(&node.http_get(ADDRESS, "/other"), "404");
    let mut stream = node.enter(|| TcpStream::connect(ADDRESS).unwrap());
    write!(stream, "POST /metrics HTTP/1.1\r\n\r\n").unwrap();
    assert_contains(&std::io::read_to_string(stream).unwrap(), "405");
    let mut stream = node.enter(|| TcpStream::connect(ADDRESS).unwrap());
    stream.write_all(format!("{:x<16384}", "GET /healthz HTTP/1.1\r\nEndless: ").as_bytes()).unwrap();
    assert_contains(&std::io::read_to_string(stream).unwrap(), "431");
}

#[test]
fn a_taken_port_is_a_warning_until_it_is_free_and_never_stops_the_routing() {
    let node = Host::new("node");
    let taken = node.enter(|| std::net::TcpListener::bind(ADDRESS).unwrap());
    let agent =
        node.start_agent(&object("StaticRoute", "drop", "destinations: [192.0.2.0/24], type: Blackhole"), FLAGS);
    agent.until_warning("cannot serve metrics on 127.0.0.1:9213: Address already in use");
    node.until_routes_contain("192.0.2.0/24");
    drop(taken);
    agent.until_ready();
    assert_contains(&node.http_get(ADDRESS, "/healthz"), "200 OK");
}

#[test]
fn logs_can_be_json() {
    let node = Host::new("node");
    let drop = object("StaticRoute", "drop", "destinations: [192.0.2.0/24], type: Blackhole");
    let agent = node.start_agent(&drop, "--log-format json");
    agent.until_ready();
    let lines: Vec<serde_json::Value> =
        agent.daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let change = lines.last().unwrap();
    assert_eq!(
        [&change["level"], &change["message"]],
        ["INFO", "+ route 192.0.2.0/24 metric 10 blackhole [StaticRoute/drop]"]
    );
}
