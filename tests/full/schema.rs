//! The CRDs on today's CRD server, which has CEL, its cost budget and strict field checks.

use std::fs;

use crate::lab::*;

/// This server has no discovery for kubectl to use, so objects go to it by their paths.
fn create(kubectl: Kubectl<'_>, path: &str, document: &str, query: &str) -> Ran {
    let object: serde_json::Value = serde_saphyr::from_str(document).unwrap();
    kubectl.try_run(&format!("create --raw /apis/{path}?fieldValidation=Strict{query} -f -"), &object.to_string())
}

pub fn define(kubectl: Kubectl<'_>, crd: &serde_json::Value) {
    let created = create(kubectl, "apiextensions.k8s.io/v1/customresourcedefinitions", &crd.to_string(), "");
    created.exits(0);
    assert_eq!(created.stderr, "", "no warnings");
    let spec = &crd["spec"];
    let path =
        format!("{}/{}/{}", spec["group"], spec["versions"][0]["name"], spec["names"]["plural"]).replace('"', "");
    until("the CRD is served", || kubectl.try_run(&format!("get --raw /apis/{path}"), "").code == Some(0));
}

fn create_object(kubectl: Kubectl<'_>, document: &str) -> Ran {
    let kind = document.lines().find_map(|line| line.strip_prefix("kind: ")).unwrap();
    // Examples may share a name, so none is stored.
    create(kubectl, &format!("fibula.dev/v1alpha1/{}s", kind.to_lowercase()), document, "&dryRun=All")
}

fn files(folder: &str) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(repository(folder)).unwrap().filter_map(|entry| fs::read_to_string(entry.unwrap().path()).ok())
}

#[test]
fn every_crd_and_example_is_accepted_and_every_bad_object_is_refused() {
    let cluster = Cluster::start_crd_server();
    let kubectl = cluster.kubectl();
    let shipped = documents(&read("manifests/install.yaml"));
    let crds = shipped.iter().filter(|document| document["kind"] == "CustomResourceDefinition");
    crds.for_each(|crd| define(kubectl, crd));

    for example in ["", "bgp", "paths", "dynamic-link", "exchange", "emergency"]
        .into_iter()
        .flat_map(|folder| files(&format!("examples/{folder}")))
        .chain([read("examples/ipv4-services/cluster.yaml")])
    {
        for document in example.split("\n---\n") {
            let created = create_object(kubectl, document);
            created.exits(0);
            assert_eq!(created.json()["status"]["observedGeneration"], -1, "a new object must not look healthy");
        }
    }

    let destinations: Vec<_> = (0..10_000).map(|number| format!("'2001:DB8:0:{number:04x}:0:0:0:0/64'")).collect();
    let largest =
        format!("destinations: [{}], segments: ['2001:db8::192.0.2.1'], mode: Inline", destinations.join(","));
    let ranges = "match: {protocol: UDP, sourcePorts: [1, '65534', 6000-6010], uids: [0, 1000-4294967294]}";
    create_object(kubectl, &object("SRv6Route", "largest", &format!("{largest}, {ranges}"))).exits(0);

    for bad in BAD_OBJECTS {
        assert_contains(&create_object(kubectl, &object(bad.kind, "bad", bad.spec)).exits(1), bad.from_server);
    }
}
