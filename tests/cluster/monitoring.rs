use std::collections::BTreeSet;

use crate::lab::*;

fn metric_names(text: &str) -> BTreeSet<String> {
    let words = text.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_');
    words
        .filter(|word| word.starts_with("fibula_") && *word != "fibula_siit")
        .map(|name| name.trim_end_matches("_total").to_owned())
        .collect()
}

#[test]
fn the_dashboard_the_alerts_and_the_manual_name_only_metrics_that_exist() {
    let cluster = Cluster::start();
    let node = cluster.node("node", "");
    let _controller = cluster.controller_with("--metrics-address [::1]:9214");
    let agent = node.cluster_agent("--metrics-address [::1]:9213");
    agent.until_ready();
    until("the controller listens", || cluster.host.enter(|| std::net::TcpStream::connect("[::1]:9214").is_ok()));
    until_contains("200 OK", || cluster.host.http_get("[::1]:9214", "/readyz"));
    assert_contains(&cluster.host.http_get("[::1]:9214", "/healthz"), "200 OK");
    let controller = until_contains("fibula_controller_leader 1", || cluster.host.http_get("[::1]:9214", "/metrics"));
    let served = metric_names(&(controller + &node.http_get("[::1]:9213", "/metrics")));

    assert_eq!(metric_names(&read("docs/monitoring.md")), served);
    for file in ["alerts.yaml", "dashboard.json"] {
        let used = metric_names(&read(&format!("charts/fibula/files/{file}")));
        assert!(!used.is_empty() && used.is_subset(&served), "{file}: {:?}", used.difference(&served));
    }
}
