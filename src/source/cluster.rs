//! Following the API server.

use std::collections::{BTreeSet, HashMap};

use futures::FutureExt;
use k8s_openapi::api::core::v1 as core;
use kube::api::ListParams;
use kube::api::{Api, DynamicObject};
use kube::core::ApiResource;
use kube::{Client, ResourceExt};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::sleep;

use super::{Keys, Sender, Update, secret};
use crate::api::{Kind, Node, Object, ObjectId, Turn};
use crate::kube::{REFUSAL_IS_FINAL_AFTER, Seen, follow};

pub async fn follow_kind(client: Client, kind: Kind, node_name: String, updates: Sender) {
    let api = Api::<DynamicObject>::all_with(client, &kind.resource());
    let read = |object: DynamicObject| {
        let turn = Turn::of(&node_name, &object.data, object.metadata.generation.unwrap_or_default());
        Object { turn, ..Object::from_cluster(kind, object) }
    };
    let mut refusal = JoinSet::new();
    follow(api, ListParams::default(), read, |seen| {
        if let Seen::Failing(failure) = &seen {
            refusal = JoinSet::new();
            if failure.as_ref().is_some_and(|failure| failure.status.is_some()) {
                let updates = updates.clone();
                refusal
                    .spawn(sleep(REFUSAL_IS_FINAL_AFTER).map(move |()| _ = updates.send(vec![Update::Refused(kind)])));
            }
        }
        _ = updates.send(vec![match seen {
            Seen::All(objects) => Update::All(kind, objects),
            Seen::Put(object) => Update::Put(object),
            Seen::Deleted { name, .. } => Update::Delete(ObjectId { kind, name: name.into() }),
            Seen::Failing(error) => Update::Warning {
                subject: kind.to_string(),
                message: error.map(|error| error.cannot_follow(kind.name())),
            },
        }]);
    })
    .await;
}

fn read_node(node: &DynamicObject) -> Node {
    let addresses = node.data["status"]["addresses"].as_array().into_iter().flatten();
    Node {
        name: node.name_any(),
        labels: node.labels().clone(),
        is_cordoned: node.data["spec"]["unschedulable"] == true,
        addresses: addresses.filter_map(|entry| entry["address"].as_str()?.parse().ok()).collect(),
    }
}

/// Follows this node. `uid` learns which Node object it is.
pub async fn follow_node(client: Client, name: String, uid: watch::Sender<Option<String>>, updates: Sender) {
    let api = Api::<DynamicObject>::all_with(client, &ApiResource::erase::<core::Node>(&()));
    let warning = |subject: &str, message: Option<String>| Update::Warning { subject: subject.to_owned(), message };
    let config = ListParams::default().fields(&format!("metadata.name={name}"));
    follow(
        api,
        config,
        |node| (node.uid(), read_node(&node)),
        |seen| {
            let found = match seen {
                Seen::All(mut nodes) => nodes.pop(),
                Seen::Put(node) => Some(node),
                Seen::Deleted { .. } => None,
                Seen::Failing(error) => {
                    let answers = error.as_ref().is_none_or(|error| error.status.is_some_and(|status| status < 500));
                    let message = error.map(|error| error.cannot_follow("Node"));
                    _ = updates.send(vec![warning("Node", message), Update::Reachable(answers)]);
                    return;
                }
            };
            let (found_uid, node) = found.unzip();
            uid.send_if_modified(|uid| std::mem::replace(uid, found_uid.clone().flatten()) != *uid);
            let missing = node.is_none().then(|| {
                format!(
                    "the cluster has no Node named {name}, so its labels are unknown: create it, or set --node-name"
                )
            });
            _ = updates.send(node.map(Update::Node).into_iter().chain([warning("Node's name", missing)]).collect());
        },
    )
    .await;
}

/// Follows just the Secrets that are named in `wanted`, so that a node which needs none reads none.
pub async fn follow_secrets(client: Client, mut wanted: watch::Receiver<BTreeSet<String>>, updates: Sender) {
    let mut followers: HashMap<String, JoinHandle<()>> = HashMap::new();
    while wanted.changed().await.is_ok() {
        let names = wanted.borrow_and_update().clone();
        for (name, follower) in followers.extract_if(|name, _| !names.contains(name)) {
            follower.abort();
            _ = updates.send(vec![
                Update::Warning { subject: format!("Secret {name}"), message: None },
                Update::Secret(name, None),
            ]);
        }
        for name in names {
            followers
                .entry(name.clone())
                .or_insert_with(|| tokio::spawn(follow_secret(client.clone(), name, updates.clone())));
        }
    }
}

async fn follow_secret(client: Client, name: String, updates: Sender) {
    let api = Api::<DynamicObject>::default_namespaced_with(client, &ApiResource::erase::<core::Secret>(&()));
    let config = ListParams::default().fields(&format!("metadata.name={name}"));
    follow(
        api,
        config,
        |object| secret::keys_of(&object.data),
        |seen| {
            _ = updates.send(vec![match seen {
                Seen::All(mut all) => Update::Secret(name.clone(), Some(all.pop().unwrap_or_default())),
                Seen::Put(keys) => Update::Secret(name.clone(), Some(keys)),
                Seen::Deleted { .. } => Update::Secret(name.clone(), Some(Keys::new())),
                Seen::Failing(failure) => Update::Warning {
                    subject: format!("Secret {name}"),
                    message: failure.map(|failure| failure.cannot_follow("Secret")),
                },
            }]);
        },
    )
    .await;
}
