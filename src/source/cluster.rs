//! Following the API server.

use std::collections::{BTreeSet, HashMap};

use k8s_openapi::api::core::v1 as core;
use kube::api::ListParams;
use kube::api::{Api, DynamicObject, PartialObjectMeta};
use kube::core::ApiResource;
use kube::{Client, ResourceExt};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::{Keys, Sender, Update, secret};
use crate::api::{Kind, Node, Object, ObjectId};
use crate::kube::{Seen, follow};

pub async fn follow_kind(client: Client, kind: Kind, updates: Sender) {
    let api = Api::<DynamicObject>::all_with(client, &kind.resource());
    follow(
        api,
        ListParams::default(),
        |object| Object::from_cluster(kind, object),
        |seen| {
            _ = updates.send(vec![match seen {
                Seen::All(objects) => Update::All(kind, objects),
                Seen::Put(object) => Update::Put(object),
                Seen::Deleted(name) => Update::Delete(ObjectId { kind, name: name.into() }),
                Seen::Failing(error) => Update::Warning {
                    subject: kind.to_string(),
                    message: error.map(|error| error.cannot_follow(kind.name())),
                },
            }]);
        },
    )
    .await;
}

/// Follows this node's labels. `uid` learns which Node object it is.
pub async fn follow_node(client: Client, name: String, uid: watch::Sender<Option<String>>, updates: Sender) {
    let api = Api::<PartialObjectMeta<core::Node>>::all(client);
    let warning = |subject: &str, message: Option<String>| Update::Warning { subject: subject.to_owned(), message };
    let config = ListParams::default().fields(&format!("metadata.name={name}"));
    follow(
        api,
        config,
        |node| (node.uid(), node.labels().clone()),
        |seen| {
            let found = match seen {
                Seen::All(mut nodes) => nodes.pop(),
                Seen::Put(node) => Some(node),
                Seen::Deleted(_) => None,
                Seen::Failing(error) => {
                    _ = updates.send(vec![warning("Node", error.map(|error| error.cannot_follow("Node")))]);
                    return;
                }
            };
            let (found_uid, labels) = found.unzip();
            uid.send_if_modified(|uid| std::mem::replace(uid, found_uid.clone().flatten()) != *uid);
            let missing = labels.is_none().then(|| {
                format!(
                    "the cluster has no Node named {name}, so its labels are unknown: create it, or set --node-name"
                )
            });
            let node = labels.map(|labels| Update::Node(Node { name: name.clone(), labels }));
            _ = updates.send(node.into_iter().chain([warning("Node's name", missing)]).collect());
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
                Update::Secret(name, Keys::new()),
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
                Seen::All(mut all) => Update::Secret(name.clone(), all.pop().unwrap_or_default()),
                Seen::Put(keys) => Update::Secret(name.clone(), keys),
                Seen::Deleted(_) => Update::Secret(name.clone(), Keys::new()),
                Seen::Failing(failure) => Update::Warning {
                    subject: format!("Secret {name}"),
                    message: failure.map(|failure| failure.cannot_follow("Secret")),
                },
            }]);
        },
    )
    .await;
}
