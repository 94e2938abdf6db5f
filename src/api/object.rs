//! An object of any kind, reduced to what Fibula needs of it.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::intended::Intended;
use super::{FieldError, Kind, Labels, Node, Spec, Turn};
use crate::support::stable_hash;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    pub kind: Kind,
    pub name: Arc<str>,
}

impl fmt::Display for ObjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.kind, self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "StoredObject")]
pub struct Object {
    pub id: ObjectId,
    /// Seconds since 1970. It is zero in files, where names alone decide conflicts.
    pub created: i64,
    pub generation: i64,
    pub fingerprint: Fingerprint,
    pub labels: Labels,
    pub spec: Result<Spec, Box<FieldError>>,
    /// Where it was meant to go, if its spec is invalid and still says that.
    pub intended: Option<Box<Intended>>,
    /// For the node that has read it from the cluster.
    pub turn: Turn,
}

/// An object as the agent's own files have it.
#[derive(Serialize, Deserialize)]
struct StoredObject {
    kind: Kind,
    name: Arc<str>,
    created: i64,
    generation: i64,
    fingerprint: String,
    labels: Labels,
    spec: Value,
}

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = StoredObject {
            kind: self.id.kind,
            name: self.id.name.clone(),
            created: self.created,
            generation: self.generation,
            fingerprint: Fingerprint::encode_set(vec![self.fingerprint]),
            labels: self.labels.clone(),
            spec: self.spec.as_ref().map(Spec::to_json).unwrap_or_default(),
        };
        stored.serialize(serializer)
    }
}

impl From<StoredObject> for Object {
    fn from(StoredObject { kind, name, created, generation, fingerprint, labels, spec }: StoredObject) -> Self {
        let fingerprint = Fingerprint::decode_set(&fingerprint).pop().unwrap_or_default();
        Self { created, generation, fingerprint, ..Self::new(kind, &name, labels, spec) }
    }
}

impl Object {
    /// An object with no history, from a spec in JSON.
    pub fn new(kind: Kind, name: &str, labels: Labels, mut spec: Value) -> Self {
        drop_nulls(&mut spec);
        let parsed = match &spec {
            Value::Null => Err(FieldError::new("spec", "is missing")),
            spec => Spec::parse(kind, spec),
        };
        let intended = parsed.as_ref().err().and_then(|_| Intended::of(kind, &spec)).map(Box::new);
        Self { intended, ..Self::with_spec(kind, name, labels, parsed) }
    }

    /// An object from a file, which has no history.
    pub fn with_spec(kind: Kind, name: &str, labels: Labels, spec: Result<Spec, FieldError>) -> Self {
        Self {
            id: ObjectId { kind, name: name.into() },
            created: 0,
            generation: 0,
            fingerprint: Fingerprint::default(),
            labels,
            spec: spec.map_err(Box::new),
            intended: None,
            turn: Turn::NotNeeded,
        }
    }

    /// An object from the API server.
    pub fn from_cluster(kind: Kind, mut object: kube::core::DynamicObject) -> Self {
        let spec = object.data.get_mut("spec").map(Value::take).unwrap_or_default();
        let metadata = object.metadata;
        let generation = metadata.generation.unwrap_or_default();
        Self {
            created: metadata.creation_timestamp.map_or(0, |time| time.0.as_second()),
            generation,
            fingerprint: Fingerprint::new(&metadata.uid.unwrap_or_default(), generation),
            ..Self::new(kind, &metadata.name.unwrap_or_default(), metadata.labels.unwrap_or_default(), spec)
        }
    }

    /// The lower rank wins a conflict: the older object, then the first by name.
    pub fn rank(&self) -> (i64, &str, Kind) {
        (self.created, &self.id.name, self.id.kind)
    }

    pub fn is_static_mapping(&self) -> bool {
        matches!(self.spec, Ok(Spec::StaticMapping(..)))
    }

    /// A speaker as the owner of what it has learned, which gives way to every object.
    pub fn as_learned_owner(&self) -> Self {
        Self { created: i64::MAX, ..self.clone() }
    }

    pub fn is_learned_owner(&self) -> bool {
        self.created == i64::MAX
    }

    /// Whether the object applies to `node`, given the Translator that won there.
    pub fn applies_to(&self, node: &Node, translator: Option<&Object>) -> bool {
        match (&self.spec, translator.map(|translator| &translator.spec)) {
            (_, Some(Ok(Spec::Translator(translator)))) if self.is_static_mapping() => {
                translator.uses_mapping(&self.labels)
            }
            (Ok(spec), _) => spec.selects(node),
            (Err(_), _) => false,
        }
    }

    /// The same, but an invalid object concerns every node that it may have been meant for.
    pub fn may_concern(&self, node: &Node, translator: Option<&Object>) -> bool {
        match (self.intended.as_deref(), translator.map(|translator| &translator.spec)) {
            (None, _) => self.spec.is_err() || self.applies_to(node, translator),
            (Some(Intended::Nodes(placements)), _) => placements.iter().any(|placement| placement.selects(node)),
            (Some(Intended::Translators), Some(Ok(Spec::Translator(translator)))) => {
                translator.uses_mapping(&self.labels)
            }
            (Some(Intended::Translators), _) => false,
        }
    }
}

/// The API server treats `field:` with nothing after it as absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(entries) => entries.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Names one generation of one object in 48 bits, so that a node's report can list thousands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint([u8; 6]);

impl Fingerprint {
    pub fn new(uid: &str, generation: i64) -> Self {
        let [_, _, bytes @ ..] = stable_hash(&format!("{uid}/{generation}")).to_be_bytes();
        Self(bytes)
    }

    /// Sorted, so that the same set is always the same text.
    pub fn encode_set(mut set: Vec<Self>) -> String {
        set.sort_unstable();
        URL_SAFE_NO_PAD.encode(set.iter().flat_map(|fingerprint| fingerprint.0).collect::<Vec<u8>>())
    }

    /// A damaged set reads as empty, which makes nothing ready.
    pub fn decode_set(text: &str) -> Vec<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).unwrap_or_default();
        let mut set: Vec<Self> = bytes.as_chunks().0.iter().copied().map(Self).collect();
        set.sort_unstable();
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Agents and controllers of different releases must agree on this.
    #[test]
    fn the_set_format_is_fixed() {
        let set = vec![Fingerprint::new("b", 2), Fingerprint::new("a", 1)];
        let text = Fingerprint::encode_set(set.clone());
        assert_eq!(text, "dBkSkLgk8BkEaRvY");
        assert!(set.iter().all(|fingerprint| Fingerprint::decode_set(&text).contains(fingerprint)));
    }
}
