//! Runs the commands and checks the examples in the README and the manual.

use crate::lab::*;

/// Runs a script in the repository. Whatever it starts in the background ends with it.
pub fn run_script(host: &Host, script: &str) {
    let kubectl = Kubectl(host);
    // Only the old server in these tests needs to be told to ignore the CRDs' rules.
    let start = format!(
        "set -e; cd {}; export KUBECONFIG={}; fibula() {{ {FIBULA} \"$@\"; }}
        kubectl() {{ {} \"$@\" $([[ $1 != apply && $2 != -f ]] || echo --validate=false); }}\n",
        repository("."),
        kubectl.config("admin").display(),
        kubectl.command(),
    );
    host.feed("unshare --pid --fork --kill-child bash", &(start + script)).exits(0);
}

#[test]
fn every_command_and_example_works() {
    let makefile = read("Makefile");
    for (words, text) in doc_blocks() {
        match words.as_str() {
            "text" => {}
            "sh helm-install" | "sh helm-uninstall" | "sh service" => {
                let runners = read("tests/full/kubelet.rs") + &read("tests/full/install.rs");
                assert_contains(&runners, &format!("doc_block({words:?})"));
            }
            "console two-uplinks"
            | "console revert"
            | "console backup"
            | "yaml backup"
            | "console drain"
            | "console rack" => {
                let runners = ["two_uplinks", "revert", "bgp_policy", "bgp_drain", "bgp_rack"];
                let runners = runners.map(|name| read(&format!("tests/native/{name}.rs"))).concat();
                assert_contains(&runners, &format!("doc_block({words:?})"));
            }
            "yaml fast-path" | "text fast-path" | "nft fast-path" => {
                assert_contains(&read("tests/native/siit_fast_path.rs"), &format!("doc_block({words:?})"))
            }
            "nft asymmetric" => assert_contains(&read("tests/native/neighbours.rs"), &format!("doc_block({words:?})")),
            "sh services" | "text services" => {
                assert_contains(&read("tests/cluster/services.rs"), &format!("doc_block({words:?})"))
            }
            "text tayga" | "console import" | "sh switch-over" | "sh hand-over" => {
                assert_contains(&read("tests/native/import.rs"), &format!("doc_block({words:?})"))
            }
            "sh backup" | "sh restore" => {
                assert_contains(&read("tests/cluster/stale.rs"), &format!("doc_block({words:?})"))
            }
            "nft" => Host::new("any").start_firewall(),
            "yaml" => _ = Host::new("any").fibula("validate -f -", &text).exits(0),
            // These are what runs this test.
            "sh" => text.lines().for_each(|line| {
                assert_contains(
                    &makefile,
                    &format!("\n{}:", line.strip_prefix("make ").unwrap().split(' ').next().unwrap()),
                )
            }),
            "sh files" => run_script(&Host::new("relay"), &text),
            "sh agent" => {
                let net = Relay::new();
                let _agent = net.relay.agent(&Relay::manifest(""));
                run_script(&net.relay, &text);
            }
            "sh cluster" => {
                let cluster = Cluster::start();
                let node = cluster.node("relay", "");
                let _running = (cluster.controller(), node.cluster_agent(""));
                run_script(&node, &text);
            }
            other => panic!("no test runs a `{other}` block"),
        }
    }
}
