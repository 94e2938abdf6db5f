//! The shipped admission policy, enforced by today's own admission plugin.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::lab::*;
use crate::schema::define;

/// The CRD server reads its policies from the main API server. No current one can be built here, so this stands in.
fn answer(mut stream: TcpStream, objects: &[Value]) {
    let request: Vec<String> =
        BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let kinds = [
        ("/validatingadmissionpolicies?", "admissionregistration.k8s.io/v1", "ValidatingAdmissionPolicy"),
        ("/validatingadmissionpolicybindings?", "admissionregistration.k8s.io/v1", "ValidatingAdmissionPolicyBinding"),
        ("/namespaces?", "v1", "Namespace"),
        ("/services?", "v1", "Service"),
    ];
    let line = request.first().cloned().unwrap_or_default();
    let Some((_, version, kind)) =
        kinds.iter().find(|(path, ..)| line.contains(path) && !line.contains("sendInitialEvents"))
    else {
        _ = write!(stream, "HTTP/1.1 404 Not Found\r\nConnection: close\r\n\r\n");
        return;
    };
    _ = write!(stream, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nConnection: close\r\n\r\n");
    if line.contains("watch=true") {
        _ = std::io::read_to_string(stream);
    } else {
        let items = Vec::from_iter(objects.iter().filter(|object| object["kind"] == *kind));
        _ = write!(
            stream,
            "{}",
            json!({"apiVersion": version, "kind": format!("{kind}List"), "metadata": {"resourceVersion": "1"}, "items": items})
        );
    }
}

#[test]
fn an_agent_can_write_only_its_own_report_and_heartbeat() {
    let shipped = documents(&read("manifests/install.yaml"));
    let cluster = Cluster::start_crd_server_with(|host| {
        let (listener, shipped) = (host.enter(|| TcpListener::bind("127.0.0.1:8080").unwrap()), shipped.clone());
        std::thread::spawn(move || {
            std::thread::scope(|scope| {
                listener.incoming().flatten().for_each(|stream| _ = scope.spawn(|| answer(stream, &shipped)))
            })
        });
        let config = json!({"current-context": "main", "contexts": [{"name": "main", "context": {"cluster": "main"}}],
            "clusters": [{"name": "main", "cluster": {"server": "http://127.0.0.1:8080"}}]});
        let path = host.folder.path().join("main.kubeconfig");
        std::fs::write(&path, config.to_string()).unwrap();
        (path, "")
    });
    let kubectl = cluster.kubectl();
    let leases = json!({
        "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
        "metadata": {"name": "leases.coordination.k8s.io", "annotations": {"api-approved.kubernetes.io": "unapproved, a stand-in"}},
        "spec": {"group": "coordination.k8s.io", "scope": "Namespaced", "names": {"kind": "Lease", "plural": "leases"}, "versions": [
            {"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}}}]},
    });
    until_contains("ok", || kubectl.try_run("get --raw /readyz/informer-sync", "").stdout);
    define(kubectl, &leases);
    define(kubectl, shipped.iter().find(|document| document["metadata"]["name"] == "fibulanodes.fibula.dev").unwrap());

    let agent = "--as system:serviceaccount:fibula-system:fibula-agent --as-group system:masters";
    let on_mine = format!("{agent} --as-user-extra authentication.kubernetes.io/node-name=mine");
    let send = |who: &str, verb: &str, path: &str, object: Value| {
        kubectl.try_run(&format!("{who} {verb} --raw /apis/{path} -f -"), &object.to_string())
    };
    let (reports, refusal) = ("fibula.dev/v1alpha1/fibulanodes", "an agent may write only its own node's");
    let report = |name: &str| json!({"apiVersion": "fibula.dev/v1alpha1", "kind": "FibulaNode", "metadata": {"name": name}, "spec": {}});
    assert_contains(&send(&on_mine, "create", reports, report("other")).exits(1), refusal);
    assert_contains(&send(agent, "create", reports, report("mine")).exits(1), refusal);
    let (mine, other) =
        (send(&on_mine, "create", reports, report("mine")).json(), send("", "create", reports, report("other")).json());
    send(&on_mine, "replace", &format!("{reports}/mine/status"), mine).exits(0);
    assert_contains(&send(&on_mine, "replace", &format!("{reports}/other/status"), other).exits(1), refusal);

    let deletion = kubectl.try_run(&format!("{on_mine} delete --raw /apis/{reports}/other"), "");
    assert_contains(&deletion.exits(1), "an agent may delete nothing");

    for (name, holder, code) in
        [("agent-mine", "other", 1), ("agent-other", "mine", 1), ("controller", "mine", 1), ("agent-mine", "mine", 0)]
    {
        let lease = json!({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": {"name": format!("fibula-{name}")}, "spec": {"holderIdentity": holder}});
        let output =
            send(&on_mine, "create", "coordination.k8s.io/v1/namespaces/fibula-system/leases", lease).exits(code);
        assert_eq!(output.contains(refusal), code == 1, "{output}");
    }
}
