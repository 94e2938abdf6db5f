//! The chart, the manifests and the editors' schema, with no cluster.

use serde_json::{Value, json};

use crate::lab::*;

fn helm_template(values: &str) -> Ran {
    let (helm, chart) = (repository("tests/setup/helm"), repository("charts/fibula"));
    Host::new("any").try_run(&format!("{helm} template fibula {chart} --namespace elsewhere --set {values}"))
}

fn pod_of(all: &[Value], kind: &str) -> Value {
    all.iter().find(|document| document["kind"] == kind).unwrap()["spec"]["template"]["spec"].clone()
}

#[test]
fn what_is_generated_is_up_to_date() {
    Host::new("any").run(&format!("{} {FIBULA} --check", repository("packaging/generate")));
    let (chart, version) = (&documents(&read("charts/fibula/Chart.yaml"))[0], env!("CARGO_PKG_VERSION"));
    assert_eq!([&chart["version"], &chart["appVersion"]], [version; 2]);
}

#[test]
fn the_pods_and_the_service_get_only_the_rights_that_the_tests_run_with() {
    let shipped = documents(&read("manifests/install.yaml"));
    let (agent, controller) = (pod_of(&shipped, "DaemonSet"), pod_of(&shipped, "Deployment"));
    let tested = Vec::from_iter(CAPABILITIES.split(",+").skip(1).map(str::to_uppercase));
    for (pod, capabilities) in
        [(&agent, json!({"drop": ["ALL"], "add": tested})), (&controller, json!({"drop": ["ALL"]}))]
    {
        let context = &pod["containers"][0]["securityContext"];
        assert_eq!((&context["capabilities"], &context["readOnlyRootFilesystem"]), (&capabilities, &json!(true)));
        assert_ne!(context["privileged"], true);
    }
    assert!(controller["volumes"].is_null() && controller["hostNetwork"].is_null());
    let paths = agent["volumes"].as_array().unwrap().iter().map(|volume| volume["hostPath"]["path"].as_str().unwrap());
    for granted in paths.chain(tested.iter().map(String::as_str)) {
        assert_contains(&read("docs/security.md"), &format!("| `{granted}` |"));
    }
    assert_contains(
        &read("packaging/fibula.service"),
        &format!("CapabilityBoundingSet=CAP_{}\n", tested.join(" CAP_")),
    );
}

#[test]
fn every_option_renders_and_a_misspelt_one_is_refused() {
    let monitoring =
        ["podMonitor", "alerts", "dashboard"].map(|part| format!("monitoring.{part}.enabled=true")).join(",");
    let text =
        helm_template(&format!("{monitoring},cleanup=true,image.tag=v9,apiServer.host=192.0.2.1,kubeVersion=1.29.0"))
            .exits(0);
    ["fibula-system", "x-kubernetes-validations", "ValidatingAdmissionPolicy"]
        .into_iter()
        .for_each(|text_of| assert_lacks(&text, text_of));
    let all = documents(&text);
    let of_kind = |kind: &str| all.iter().find(|document| document["kind"] == kind).unwrap();
    assert_eq!(of_kind("PrometheusRule")["spec"], documents(&read("charts/fibula/files/alerts.yaml"))[0]);
    assert_eq!(of_kind("PodMonitor")["spec"]["podMetricsEndpoints"][0]["port"], "metrics");
    assert_eq!(of_kind("ConfigMap")["data"]["fibula.json"], read("charts/fibula/files/dashboard.json"));
    assert_eq!(of_kind("CustomResourceDefinition")["metadata"]["annotations"]["helm.sh/resource-policy"], "keep");
    assert_eq!(pod_of(&all, "DaemonSet")["initContainers"][0]["image"], "fibula:v9");
    assert_contains(&helm_template("agent.prot=1").exits(1), "prot");
}

#[test]
fn pods_take_labels_variables_and_a_log_level_and_openshift_gets_its_constraints() {
    let values = "logLevel=debug,podLabels.team=net,agent.podLabels.tier=edge,env[0].name=BOTH,env[0].value=a,\
                  controller.env[0].name=ONE,controller.env[0].value=b,openshift.enabled=true,cleanup=true";
    let all = documents(&helm_template(values).exits(0));
    let of_kind = |kind: &str| all.iter().find(|document| document["kind"] == kind).unwrap();
    let own = |component: &str| json!({"app.kubernetes.io/name": "fibula", "app.kubernetes.io/component": component, "team": "net"});
    let mut labels = [own("agent"), own("controller")];
    labels[0]["tier"] = "edge".into();
    for ((kind, labels), has_own) in ["DaemonSet", "Deployment"].into_iter().zip(labels).zip([false, true]) {
        assert_eq!(of_kind(kind)["spec"]["template"]["metadata"]["labels"], labels);
        let variables = pod_of(&all, kind)["containers"][0]["env"].to_string();
        ["fibula=debug", "BOTH"].into_iter().for_each(|wanted| assert_contains(&variables, wanted));
        assert_eq!(variables.contains(r#""ONE""#), has_own);
    }
    assert_eq!(of_kind("DaemonSet")["spec"]["updateStrategy"]["rollingUpdate"]["maxUnavailable"], "100%");
    assert_eq!(pod_of(&all, "DaemonSet")["containers"][0]["securityContext"]["seLinuxOptions"]["type"], "spc_t");
    assert!(pod_of(&all, "Deployment")["securityContext"]["runAsUser"].is_null());
    assert!(all.iter().any(|role| role["rules"][0]["resourceNames"] == json!(["privileged"])));
}

#[test]
fn the_chart_works_as_a_dependency() {
    let host = Host::new("any");
    let (folder, version) = (host.folder.path().display(), env!("CARGO_PKG_VERSION"));
    let parent = json!({"apiVersion": "v2", "name": "parent", "version": "1.0.0",
        "dependencies": [{"name": "fibula", "version": version, "condition": "fibula.enabled"}]});
    host.feed("sh", &format!("mkdir {folder}/charts; cp -r {} {folder}/charts", repository("charts/fibula"))).exits(0);
    std::fs::write(host.folder.path().join("Chart.yaml"), parent.to_string()).unwrap();
    let values = "fibula.enabled=true,fibula.logLevel=warn,global.other=1";
    let text = host.run(&format!("{} template parent {folder} --set {values}", repository("tests/setup/helm")));
    assert_contains(&pod_of(&documents(&text), "DaemonSet").to_string(), "fibula=warn");
}

#[test]
fn an_agent_whose_pod_has_no_address_yet_answers_on_any() {
    let (host, pod) = (Host::new("node"), pod_of(&documents(&read("manifests/install.yaml")), "DaemonSet"));
    let flag = pod["containers"][0]["args"][1].as_str().unwrap().replace("$(POD_IP)", "");
    let agent = host.start_agent(NOTHING, &flag);
    agent.until_ready();
    for address in ["127.0.0.1:9213", "[::1]:9213"] {
        assert_contains(&host.http_get(address, "/readyz"), "200 OK");
    }
}

#[test]
fn the_overlay_builds() {
    let built =
        Host::new("any").run(&format!("{} kustomize {}", program("kubectl"), repository("examples/gitops/overlay")));
    let pod = pod_of(&documents(&built), "DaemonSet");
    assert_eq!(pod["containers"][0]["image"], format!("example/fibula:{}", env!("CARGO_PKG_VERSION")));
    assert_eq!(pod["nodeSelector"]["example.com/router"], "true");
}

#[test]
fn the_editors_schema_takes_the_examples_and_catches_a_misspelt_field() {
    let host = Host::new("any");
    let script = host.folder.path().join("check");
    let check = "import json, sys, jsonschema; schema = json.load(open(sys.argv[1]))\n[jsonschema.validate(one, schema) for one in json.load(sys.stdin)]";
    std::fs::write(&script, check).unwrap();
    let command = format!(
        "env PYTHONPATH={} python3 {} {}",
        cache("python"),
        script.display(),
        repository("schemas/fibula.json")
    );
    let examples = std::fs::read_dir(repository("examples"))
        .unwrap()
        .filter_map(|entry| std::fs::read_to_string(entry.unwrap().path()).ok());
    host.feed(&command, &json!(Vec::from_iter(examples.flat_map(|text| documents(&text)))).to_string()).exits(0);
    let bad = documents(&object("StaticRoute", "bad", "destinations: [192.0.2.0/24], nexthops: []"));
    assert_contains(&host.feed(&command, &json!(bad).to_string()).exits(1), "'nexthops' was unexpected");
}
