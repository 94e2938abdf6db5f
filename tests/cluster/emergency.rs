use crate::lab::emergency::*;
use crate::lab::*;

#[test]
fn status_and_events_follow_an_emergency() {
    let (cluster, net) = (Cluster::start(), Internet::new(false));
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let agents = [("site", ""), ("near", "role: provider"), ("far", "role: provider")].map(|(name, labels)| {
        cluster.add(net.router(name), labels);
        net.router(name).cluster_agent("")
    });
    kubectl.apply(&manifest(false));
    kubectl.until_status("odp/ask", "Ready", "1/1");
    kubectl.until_status("odp/help", "Ready", "2/2");
    agents.iter().for_each(|agent| _ = agent.until_route(WORLD[1], "state", "Installed"));
    let events = || kubectl.run("get events --namespace default --no-headers");

    net.set_port("site", false);
    net.set_link("site-border", false);
    kubectl.until_status("odp/ask", "NoProvider", "0/1");
    net.set_port("site", true);
    kubectl.until("odp/ask", "has chosen", |peering| peering["status"]["exchanges"][0]["provider"] == 100);
    net.assert_connected();
    assert_contains(&kubectl.run("get odp ask"), "Peered   100");
    for event in
        ["Searching", "AS 100 Chosen (path length 2)", "AS 400 Closed (path length 3)", "near: AS 200 is peering"]
    {
        until_contains(event, events);
    }

    net.set_link("site-border", true);
    until_contains("site: there are routes through AS 300", events);
    until_contains("near: AS 200 is no longer peering", events);
}
