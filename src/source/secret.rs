//! The values in Secrets, which never reach a log.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Arc<[u8]>);

/// One Secret's values, by key.
pub type Keys = BTreeMap<String, Secret>;
/// By the Secret's name.
pub type Secrets = BTreeMap<String, Keys>;

impl Secret {
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Secret {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

/// For a Secret from the API server, which has checked it.
pub fn keys_of(secret: &Value) -> Keys {
    let entries = |field: &str| {
        secret[field].as_object().into_iter().flatten().filter_map(|(key, value)| Some((key.clone(), value.as_str()?)))
    };
    let encoded = entries("data").filter_map(|(key, text)| Some((key, STANDARD.decode(text).ok()?)));
    let plain = entries("stringData").map(|(key, text)| (key, text.as_bytes().to_vec()));
    encoded.chain(plain).map(|(key, bytes)| (key, Secret(bytes.into()))).collect()
}
