//! The contents of Kubernetes Secrets.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use crate::support::Secret;

/// One Secret's values, by key.
pub type Keys = BTreeMap<String, Secret>;
/// By the Secret's name.
pub type Secrets = BTreeMap<String, Keys>;

/// For a Secret from the API server, which has checked it.
pub fn keys_of(secret: &Value) -> Keys {
    let entries = |field: &str| {
        secret[field].as_object().into_iter().flatten().filter_map(|(key, value)| Some((key.clone(), value.as_str()?)))
    };
    let encoded = entries("data").filter_map(|(key, text)| Some((key, STANDARD.decode(text).ok()?)));
    let plain = entries("stringData").map(|(key, text)| (key, text.as_bytes().to_vec()));
    encoded.chain(plain).map(|(key, bytes)| (key, Secret::from(bytes.as_slice()))).collect()
}
