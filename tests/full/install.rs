//! Fibula with no Kubernetes: `cargo install`, and the systemd unit.

use std::process::Command;

use crate::lab::*;

/// Cargo may need the network, so this alone runs outside a namespace.
#[track_caller]
fn shell(script: &str) -> String {
    run(Command::new("bash").arg("-eu").current_dir(repository(".")), script).exits(0)
}

fn assert_translates(program: &str) {
    let net = Relay::new();
    net.relay.feed(&format!("env --chdir / {program} apply -f -"), &Relay::manifest("")).exits(0);
    tcp(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn cargo_installs_from_a_package_and_from_git_with_no_clang() {
    let folder = tempfile::TempDir::new().unwrap();
    let (work, version) = (folder.path().display(), env!("CARGO_PKG_VERSION"));
    // The install gets a target folder of its own, so that it cannot replace the program that other tests are running.
    shell(&format!(
        "mkdir {work}/stubs && for tool in clang clang-14 llvm-strip-14; do ln -s /bin/false {work}/stubs/$tool; done
         export PATH={work}/stubs:$PATH CARGO_TARGET_DIR={}
         cargo package --locked --allow-dirty --no-verify
         tar --extract --directory {work} --file $CARGO_TARGET_DIR/package/fibula-{version}.crate
         checkout=$PWD && cd {work}
         cargo install --locked --debug --root from-package --path fibula-{version}
         cargo install --locked --debug --root from-git --git file://$checkout fibula",
        cache("install-target"),
    ));
    ["package", "git"].into_iter().for_each(|origin| assert_translates(&format!("{work}/from-{origin}/bin/fibula")));
}

#[test]
fn the_service_is_valid_and_its_command_works_with_its_rights() {
    let net = Relay::new();
    let (root, unit) = (net.relay.folder.path().display(), read("packaging/fibula.service"));
    let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    // No systemd runs here, so its own checker reads the unit, and the command is run by hand on private folders.
    let script = format!(
        "set -e; cd {}; mkdir {root}/etc {root}/work
         mount -t overlay -o lowerdir=/etc,upperdir={root}/etc,workdir={root}/work etc /etc; mount -t tmpfs bin /usr/local/bin
         cargo() {{ cp {FIBULA} /usr/local/bin; }}
         systemctl() {{ systemd-analyze verify fibula.service 2>&1 | (! grep fibula.service); }}
         {}
         FIBULA_FLAGS='--node-label role=border-relay'; exec {CAPABILITIES} {command}",
        repository("."),
        doc_block("sh service"),
    );
    std::fs::write(net.relay.folder.path().join("script"), script).unwrap();
    let agent = Agent::running(&net.relay, net.relay.start(&format!("unshare --mount bash {root}/script")));
    agent.until_object("web", "Ready");
    tcp(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn prometheus_takes_the_alerts_and_the_dashboards_queries() {
    let dashboard: serde_json::Value = serde_json::from_str(&read("charts/fibula/files/dashboard.json")).unwrap();
    let rules = Vec::from_iter(dashboard["panels"].as_array().unwrap().iter().map(|panel| {
        let query = panel["targets"][0]["expr"].as_str().unwrap().replace("$__rate_interval", "5m");
        serde_json::json!({"record": format!("panel_{}", panel["id"]), "expr": query})
    }));
    let (queries, host) = (serde_json::json!({"groups": [{"name": "dashboard", "rules": rules}]}), Host::new("any"));
    for file in [queries.to_string(), read("charts/fibula/files/alerts.yaml")] {
        assert_contains(&host.feed("promtool check rules /dev/stdin", &file).exits(0), "SUCCESS");
    }
}
