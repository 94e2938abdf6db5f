//! Keeping the view in line with the cluster, and knowing when it is not.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1 as core;
use kube::api::{Api, DynamicObject, ListParams};
use kube::core::{ApiResource, NotUsed};
use kube::{Client, CustomResourceExt, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::health::Health;
use super::view::{Member, NodeReport, Tracked, View};
use crate::api::{FibulaNode, FibulaNodeStatus, Kind, Node, Object, ObjectId, Rollout};
use crate::kube::{Failure, HEARTBEAT_LABEL, Heartbeat, REFUSAL_IS_FINAL_AFTER, Seen, follow};

const AGENT_LABELS: &str = "app.kubernetes.io/name=fibula,app.kubernetes.io/component=agent";
/// After this long with no word of the nodes, a status must no longer say that they are ready.
const BLIND_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Watched {
    Kind(Kind),
    DaemonSet,
    /// Every status depends on these three.
    Node,
    FibulaNode,
    Lease,
}

impl Watched {
    fn name(self) -> String {
        if let Self::Kind(kind) = self { kind.to_string() } else { format!("{self:?}") }
    }
}

#[derive(Default)]
pub struct Shared {
    pub view: View,
    /// The watches that have no whole list yet or are failing, and since when.
    unsure: BTreeMap<Watched, (Instant, Option<Failure>)>,
    pub health: Health,
}

impl Shared {
    /// No status is written from a partial view. But a kind that the server will not list holds up no other.
    pub fn is_sure(&self, now: Instant) -> bool {
        self.unsure.iter().all(|(watched, (since, failure))| {
            *watched < Watched::Node
                && failure.as_ref().is_some_and(|failure| failure.status.is_some())
                && now >= *since + REFUSAL_IS_FINAL_AFTER
        })
    }

    pub fn hears_heartbeats(&self) -> bool {
        !self.unsure.contains_key(&Watched::Lease)
    }

    /// Why nothing is known of the nodes, if that has been so for long.
    pub fn blindness(&self, now: Instant) -> Option<String> {
        self.unsure.range(Watched::Node..).find_map(|(watched, (since, failure))| {
            let failure = failure.as_ref().filter(|failure| failure.status.is_some() && now >= *since + BLIND_AFTER)?;
            Some(format!("the controller cannot follow {} objects: {failure}", watched.name()))
        })
    }
}

#[derive(Clone, Default)]
pub struct Mirror(Arc<Mutex<Shared>>);

impl Mirror {
    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Mirrors one type of object into the view: `set` gets each name with its new value, or None once it is gone.
    fn watch<K, T>(
        &self,
        watched: Watched,
        api: Api<K>,
        selection: ListParams,
        reduce: impl Fn(K) -> T + Send + Sync + 'static,
        set: impl Fn(&mut View, String, Option<T>) + Send + 'static,
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: Send + 'static,
    {
        self.lock().unsure.insert(watched, (Instant::now(), None));
        let (mirror, mut known) = (self.clone(), BTreeSet::new());
        let take = move |seen: Seen<(String, T)>| {
            let Shared { view, unsure, .. } = &mut *mirror.lock();
            let (changed, gone) = match seen {
                Seen::All(all) => {
                    unsure.remove(&watched);
                    let listed: BTreeSet<String> = all.iter().map(|(name, _)| name.clone()).collect();
                    (all, known.difference(&listed).cloned().collect())
                }
                Seen::Put(one) => (vec![one], Vec::new()),
                Seen::Deleted { name, .. } => (Vec::new(), vec![name]),
                Seen::Failing(Some(failure)) => {
                    tracing::warn!("cannot follow {} objects: {failure}", watched.name());
                    unsure.insert(watched, (Instant::now(), Some(failure)));
                    return;
                }
                Seen::Failing(None) => return,
            };
            for name in gone {
                known.remove(&name);
                set(view, name, None);
            }
            for (name, value) in changed {
                known.insert(name.clone());
                set(view, name, Some(value));
            }
        };
        tokio::spawn(follow(api, selection, move |object| (object.name_any(), reduce(object)), take));
    }

    pub fn start(&self, client: &Client) {
        let all = ListParams::default;
        for kind in Kind::on_nodes() {
            let track = move |object: DynamicObject| Tracked {
                stored: status_of(&object),
                rollout: Rollout::of(&object.data),
                object: Object::from_cluster(kind, object),
            };
            let set = move |view: &mut View, name: String, tracked: Option<Tracked>| {
                view.set_object(ObjectId { kind, name: name.into() }, tracked)
            };
            self.watch(Watched::Kind(kind), Api::all_with(client.clone(), &kind.resource()), all(), track, set);
        }
        let nodes = Api::all_with(client.clone(), &ApiResource::erase::<core::Node>(&()));
        self.watch(Watched::Node, nodes, all(), member, View::set_node);

        let pod = |agents: DaemonSet| agents.spec.and_then(|spec| spec.template.spec).unwrap_or_default();
        let daemon_sets = Api::default_namespaced(client.clone());
        self.watch(Watched::DaemonSet, daemon_sets, all().labels(AGENT_LABELS), pod, View::set_daemon_set);

        let report = |object: DynamicObject| NodeReport::from(status_of::<FibulaNodeStatus>(&object));
        let reports = Api::all_with(client.clone(), &FibulaNode::api_resource());
        self.watch(Watched::FibulaNode, reports, all().limit(50), report, View::set_report);

        let beat = |view: &mut View, _: String, heartbeat: Option<Option<Heartbeat>>| {
            if let Some(heartbeat) = heartbeat.flatten() {
                view.beat(heartbeat, Instant::now());
            }
        };
        let leases = Api::default_namespaced(client.clone());
        self.watch(Watched::Lease, leases, all().labels(HEARTBEAT_LABEL), Heartbeat::of, beat);
    }
}

/// Its status is large, and is passed over.
fn member(node: kube::core::Object<Option<core::NodeSpec>, NotUsed>) -> Member {
    Member {
        node: Node { name: node.name_any(), labels: node.labels().clone(), ..Node::default() },
        created: node.creation_timestamp().map(|time| time.0).unwrap_or_default(),
        taints: node.spec.and_then(|spec| spec.taints).unwrap_or_default(),
    }
}

fn status_of<T: DeserializeOwned + Default>(object: &DynamicObject) -> T {
    T::deserialize(&object.data["status"]).unwrap_or_default()
}
