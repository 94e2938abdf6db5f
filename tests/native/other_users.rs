//! Only someone who could write to the kernel counts as its writer.

use std::fs;

use crate::lab::*;
use crate::routes::route;

const ZERO_MAC: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

fn manifest() -> String {
    route("drop", "destinations: [198.51.100.0/24], type: Blackhole")
}

/// Starts an agent through `wrapper`, and waits until it has its socket.
fn agent_as(node: &Host, wrapper: &str) -> Daemon {
    let folder = node.folder.path().display();
    fs::write(format!("{folder}/theirs.yaml"), NOTHING).unwrap();
    // A copy made by this process could still be open in another test's child, and then it could not be run.
    node.run(&format!("install -m 755 {FIBULA} {folder}/fibula"));
    node.run(&format!("chmod -R a+rX {folder}"));
    let daemon = node.start(&format!("{wrapper} {folder}/fibula agent -f {folder}/theirs.yaml --node-name theirs"));
    until_contains("following files", || daemon.log());
    daemon
}

#[test]
fn an_unprivileged_agent_neither_blocks_root_nor_answers_for_the_node() {
    for wrapper in [ZERO_MAC.to_owned(), format!("{ZERO_MAC} unshare --map-root-user")] {
        let node = Host::new("node");
        let mut stranger = agent_as(&node, &wrapper);
        assert_contains(&node.fibula("status", "").exits(1), "no agent is running");
        node.apply(&manifest());
        let agent = node.agent(&manifest());
        assert_eq!(agent.status()["node"], "node");
        assert_contains(&node.try_apply(NOTHING).exits(2), &format!("process {}", agent.daemon.pid()));
        stranger.kill();
        assert_contains(&node.try_apply(NOTHING).exits(2), &format!("process {}", agent.daemon.pid()));
    }
}

#[test]
fn an_agent_with_a_user_of_its_own_and_the_right_to_write_is_the_writer() {
    let node = Host::new("node");
    let _agent = agent_as(&node, &format!("{ZERO_MAC} --inh-caps +net_admin --ambient-caps +net_admin"));
    until_contains("Node theirs", || node.fibula("status", "").stdout);
    assert_contains(&node.try_apply(&manifest()).exits(2), "user 65534");
}
