//! The admission plugins that GKE and OpenShift turn on.

use serde_json::json;

use crate::faults::numbered;
use crate::lab::*;

#[test]
fn critical_pods_have_their_quota_and_an_agent_may_set_owner_references() {
    let settings = tempfile::NamedTempFile::new().unwrap();
    let critical = json!({"scopeName": "PriorityClass", "operator": "In", "values": ["system-node-critical", "system-cluster-critical"]});
    let limits = json!({"apiVersion": "apiserver.config.k8s.io/v1", "kind": "ResourceQuotaConfiguration",
        "limitedResources": [{"resource": "pods", "matchScopes": [critical]}]});
    let admission = json!({"apiVersion": "apiserver.config.k8s.io/v1", "kind": "AdmissionConfiguration",
        "plugins": [{"name": "ResourceQuota", "configuration": limits}]});
    std::fs::write(&settings, admission.to_string()).unwrap();
    let cluster = Cluster::start_with(&format!(
        "--admission-control-config-file {} --disable-admission-plugins ServiceAccount
         --enable-admission-plugins OwnerReferencesPermissionEnforcement",
        settings.path().display()
    ));
    let (kubectl, shipped) = (cluster.kubectl(), documents(&read("manifests/install.yaml")));
    let of_kind = |kind: &str| shipped.iter().find(|object| object["kind"] == kind).unwrap();
    let create_pod = |kind: &str| {
        let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "pod"}, "spec": of_kind(kind)["spec"]["template"]["spec"]});
        kubectl.try_run("create --validate=false -f -", &pod.to_string())
    };
    assert_contains(&create_pod("DaemonSet").exits(1), "insufficient quota");
    // Its status is the controller manager's work, and none runs here.
    kubectl.apply(&of_kind("ResourceQuota").to_string());
    let mut quota = kubectl.until("quota/fibula-critical-pods", "exists", |_| true);
    quota["status"] = json!({"hard": quota["spec"]["hard"], "used": {"pods": "0"}});
    let path = "/api/v1/namespaces/fibula-system/resourcequotas/fibula-critical-pods/status";
    kubectl.try_run(&format!("replace --raw {path} -f -"), &quota.to_string()).exits(0);
    for kind in ["DaemonSet", "Deployment"] {
        until(&format!("the pod of the {kind} is admitted"), || create_pod(kind).code == Some(0));
    }

    let (_controller, node) = (cluster.controller(), cluster.node("one", ""));
    let agent = node.cluster_agent("--heartbeat 1s");
    for object in ["fibulanode/one", "lease/fibula-agent-one"] {
        let has_owner = |found: &serde_json::Value| found["metadata"]["ownerReferences"].is_array();
        kubectl.until(object, "has an owner", has_owner);
        kubectl
            .run(&format!(r#"patch {object} --type json -p [{{"op":"remove","path":"/metadata/ownerReferences"}}]"#));
        kubectl.until(object, "has its owner again", has_owner);
    }
    kubectl.apply(&numbered(1));
    kubectl.until_status("sroute/drop-1", "Ready", "1/1");
    agent.until_ready();
}
