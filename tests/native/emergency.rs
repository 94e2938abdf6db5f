//! On-demand peering, on the network of the published experiment.

use serde_json::json;

use crate::lab::emergency::*;
use crate::lab::*;

/// Each BIRD's path to the site and to the world: the site's border, the near provider's, AS 300 and AS 301.
type Tables = [[&'static str; 2]; 4];
const NORMAL: Tables = [["(65002)", "300"], ["300 200", "300"], ["200", ""], ["300 200", "300"]];
const BY_NEAR: Tables = [["(65002)", "(65002) 100 300"], ["(65002 200)", "300"], ["100", ""], ["300 100", "300"]];
const BY_FAR: Tables = [["(65002)", "(65002) 400 301 300"], ["300 301 400", "300"], ["301 400", ""], ["400", "300"]];

/// It skips routers that are cut off, and AS 300's own prefix there.
#[track_caller]
fn until_tables(net: &Internet, tables: Tables, cut_off: &[usize]) {
    for (_, (bird, paths)) in net.birds.iter().zip(tables).enumerate().filter(|(at, _)| !cut_off.contains(at)) {
        for (prefixes, path) in [SITE, WORLD].into_iter().zip(paths).filter(|(_, path)| !path.is_empty()) {
            prefixes.into_iter().for_each(|prefix| bird.until_path(prefix, path));
        }
    }
    net.assert_connected();
}

#[test]
fn the_nearer_provider_helps_whichever_upstream_link_fails_and_the_way_back_loses_nothing() {
    let (net, bystander) = (Internet::new(false), Host::new("bystander"));
    net.join_exchange(&bystander, 9);
    let own_address =
        net.router("site").ip_json("address show eth9 scope link")[0]["addr_info"].as_array().unwrap().last().unwrap()
            ["local"]
            .clone();
    let own_address = own_address.as_str().unwrap();
    bystander.ip(&format!("route add default via {own_address} dev eth9"));
    bystander.ping(OFFICE[1].replace("::2", "::1").as_str());
    let (routes, heard) = (|| bystander.run("ip -6 route"), Capture::start(&bystander, "eth9 -v dst ff02::1"));
    let before = routes();
    let manifest = manifest(false).replace("announce: {prefixes: [", "announce: {prefixes: [203.0.113.192/26, ");
    let [site, near, far] = net.agents(&manifest);
    until_tables(&net, NORMAL, &[]);
    near.until_route(WORLD[0], "asPath", "(65001) 300");

    for (link, cut_off) in [("site-border", &[][..]), ("site", &[0])] {
        net.set_link(link, false);
        let report = site.until_exchange("Peered", "");
        let mut candidates = Vec::from_iter(
            report["candidates"]
                .as_array()
                .unwrap()
                .iter()
                .map(|one| json!([one["asn"], one["memberASN"], one["pathLength"], one["state"]])),
        );
        candidates.sort_by_key(|one| one[0].as_u64());
        assert_eq!(candidates, [json!([100, 65002, 2, "Chosen"]), json!([400, 65002, 3, "Closed"])]);
        until_tables(&net, BY_NEAR, cut_off);
        net.birds[2].until_path("203.0.113.192/26", "none");
        assert_eq!(
            near.show("ignored"),
            [json!({"prefix": "203.0.113.192/26", "reason": "NotImported", "from": "2001:db8:e::1"})]
        );
        far.until_status("it has forgotten the site", |status| status["exchange"]["guests"].is_null());
        assert_contains(&site.host.fibula("status", "").stdout, "AS 100 Chosen (path length 2)");

        let flows = [
            Flow::start(&net.office, net.router("as300"), SERVER[0]),
            Flow::start(&net.office, net.router("as300"), SERVER[1]),
        ];
        let capture = Capture::start(near.host, "eth9 tcp");
        net.set_link(link, true);
        site.until_exchange("Standby", "");
        capture.until("Notification Message (3), length: 21, Cease (6)");
        until_tables(&net, NORMAL, &[]);
        flows.into_iter().for_each(Flow::assert_lost_nothing);
        [&site, &near].into_iter().for_each(|agent| until("the peer is forgotten", || agent.show("peers").len() == 1));
    }
    heard.until_packet(&[
        "hlim 255",
        &format!("{own_address} > ff02::1"),
        "icmp6 sum ok",
        "neighbor advertisement",
        "[router]",
        "option (253), length 128",
    ]);
    assert_eq!(routes(), before);
    assert_contains(&bystander.ip(&format!("neighbour show {own_address}")), "router");
}

#[test]
fn it_looks_again_whichever_of_its_providers_links_fails() {
    let net = Internet::new(false);
    let mut agents = net.agents(&manifest(false));
    net.set_link("site-border", false);
    until_tables(&net, BY_NEAR, &[]);
    let set_near_link =
        |link: &str, works: bool| if link == "port" { net.set_port("near", works) } else { net.set_link(link, works) };
    for (link, cut_off) in [("near-border", &[1][..]), ("near", &[]), ("port", &[])] {
        set_near_link(link, false);
        until_tables(&net, BY_FAR, cut_off);
        set_near_link(link, true);
        agents[1].until_route(WORLD[0], "state", "Installed");
        agents[1].until_route(WORLD[1], "state", "Installed");
        assert_eq!(agents[0].until_exchange("Peered", "")["provider"], 400, "a provider that works is kept");

        let far_link = if link == "near" { "far" } else { "as301" };
        net.set_link(far_link, false);
        until_tables(&net, BY_NEAR, &[3]);
        net.set_link(far_link, true);
        until_tables(&net, BY_NEAR, &[]);
    }
    agents[0].restart();
    agents[0].until_exchange("Peered", "AS 100 Chosen");
    until_tables(&net, BY_NEAR, &[]);
}

#[test]
fn only_those_who_have_the_key_and_are_listed_peer_and_the_site_is_never_transit() {
    let (net, manifest) = (Internet::new(false), manifest(false));
    let site = net.start_agent("site", &manifest.replace("[400, 100], returnAfter: 1s", "[100], returnAfter: 1h"));
    net.set_link("site-border", false);
    assert_contains(&site.until_object("ask", "NoProvider"), "no provider has answered");

    let asked = Capture::start(net.router("near"), "eth9 ip6[40] == 136 and ip6[4:2] == 152");
    let near = net.start_agent("near", &manifest.replace("mayday", "guess"));
    near.until_route(WORLD[0], "state", "Installed");
    let count = || asked.until("").matches("> ff02::1").count();
    let so_far = count();
    until("it has been asked twice more", || count() >= so_far + 2);
    assert_eq!(site.until_exchange("Searching", "")["candidates"], json!(null));
    assert_lacks(&asked.until(""), "> fe80:");

    let _far = net.start_agent("far", &manifest);
    site.until_exchange("Searching", "AS 400 NotAllowed");
    near.edit(&manifest.replace("asn: 200,", "asn: 201,"));
    site.until_exchange("Searching", "AS 100 Unlisted");
    near.edit(&manifest.replace("  offer:", "  offer:\n    maxPrefixes: 1"));
    near.until_exchange("Standby", "OverLimit");
    site.until_exchange("Searching", "AS 100 Unable");
    // It would take anything at all.
    near.edit(&manifest.replace("{asn: 200, prefixes: [", "{asn: 200, prefixes: [0.0.0.0/0, '::/0', "));
    until_tables(&net, BY_NEAR, &[]);

    let twin = Host::new("twin");
    net.join_exchange(&twin, 7);
    let twin = twin.start_agent(
        &manifest.replace("nodeName: site", "nodeName: twin").replace("203.0.113.0/25", "203.0.113.64/26"),
        "",
    );
    assert_eq!(twin.until_exchange("Peered", "AS 100 Taken")["provider"], 400);

    net.set_link("site-border", true);
    site.until_route(WORLD[1], "asPath", "(65001) 300");
    let sessions = site.show("peers");
    assert_eq!(sessions.iter().find(|peer| peer["name"] == "provider-100").unwrap()["sent"], 2);
    net.birds[0].until_path(WORLD[0], "300");
    assert_lacks(&net.birds[2].ask("show route all"), "200 100");
}

#[test]
fn a_check_on_standby_finds_a_wrong_key_and_an_unlisted_site_and_makes_no_session() {
    let (net, manifest) = (Internet::new(false), manifest(false));
    let site = net.start_agent("site", &manifest.replace("returnAfter: 1s", "checkInterval: 3s"));
    let near = net.start_agent("near", &manifest.replace("mayday", "guess"));
    assert_contains(&site.until_object("ask", "NoProvider"), "AS 100 is silent");
    near.edit(&manifest.replace("asn: 200", "asn: 201"));
    assert_eq!(site.until_exchange("Standby", "AS 100 Unlisted")["check"], "Failed");
    near.edit(&manifest);
    assert_eq!(site.until_exchange("Standby", "AS 100 Offered, AS 400 is silent")["check"], "Passed");
    site.until_object("ask", "Ready");
    assert_eq!(near.status()["exchange"]["guests"], json!(null));

    net.set_link("site-border", false);
    site.until_exchange("Peered", "AS 100 Chosen");
    net.assert_connected();
}
