//! Values that carry their own rules: if one exists, it is valid.

mod address;
mod device;
mod number;
mod range;
mod spelling;
mod time;

pub use address::{Address, InterfaceAddress, Ipv4Address, Ipv4Prefix, Ipv6Address, Ipv6Prefix, Prefix, short};
pub use device::{DeviceName, MacAddress};
pub(crate) use number::rough_rate;
pub use number::{Community, Label, LargeCommunity, NodeShare, PortRange, Rate, UidRange};
pub use range::PrefixRange;
pub use time::Duration;

/// Why a piece of text is not a value of some type, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(String);

/// Gives a type with `FromStr` and `Display` its JSON form, a string, and that string's schema.
/// With `or_integer`, a bare number will do as well.
macro_rules! text_value {
    ($name:ident, $expecting:literal, $schema:tt) => {
        text_value!($name, $expecting, $schema, deserialize_str);
    };
    ($name:ident or_integer, $expecting:literal, $schema:tt) => {
        text_value!($name, $expecting, $schema, deserialize_any);
    };
    ($name:ident, $expecting:literal, $schema:tt, $deserialize:ident) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.$deserialize($crate::api::value::Text($expecting, std::marker::PhantomData))
            }
        }

        impl schemars::JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
use text_value;

/// Reads a value from a string, or from a bare number as YAML makes of `80`.
struct Text<T>(&'static str, std::marker::PhantomData<T>);

impl<T: std::str::FromStr<Err = InvalidValue>> serde::de::Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// Quotes input for a message, cut short and with control characters escaped.
fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(64).collect::<String>())
}

fn invalid(text: &str, advice: impl std::fmt::Display) -> InvalidValue {
    InvalidValue(format!("{} {advice}", quoted(text)))
}
