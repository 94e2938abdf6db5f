//! Reading a tree into the API's types. It takes no value that the API server would find to be of the wrong type.

use std::cell::RefCell;
use std::net::IpAddr;

use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, Error as _, Expected, IntoDeserializer, Unexpected, Visitor};

use super::blanks::Warnings;
use super::scalar::{ScalarType, has_leading_zero};
use super::spelling;
use super::tree::{Element, Shape};

#[derive(Clone, Copy)]
pub struct Reader<'a, 'w> {
    pub element: Element<'a>,
    /// The nearest key above it.
    pub field: &'a str,
    pub warnings: &'w RefCell<Warnings<'a>>,
}

impl<'a> Reader<'a, '_> {
    fn is_scalar(self) -> bool {
        matches!(self.element.shape(), Shape::Plain | Shape::Quoted)
    }

    fn wrong_type(self, expected: &dyn Expected) -> Error {
        let text = format!("{:.64}", self.element.text());
        let found = match (self.element.shape(), ScalarType::of(self.element)) {
            (Shape::Empty | Shape::Null, _) => Unexpected::Other("null"),
            (Shape::List, _) => Unexpected::Other("list"),
            (Shape::Map, _) => Unexpected::Map,
            (_, ScalarType::Text) => Unexpected::Str(&text),
            _ => Unexpected::Other(&text),
        };
        Error::invalid_type(found, expected)
    }

    fn read_map<'de, V: Visitor<'de>>(self, known: &[&str], visitor: V) -> Result<V::Value, Error> {
        if self.element.shape() != Shape::Map {
            let advice = spelling::of_joined_entry(self.element.text(), known.is_empty());
            return Err(advice.map_or_else(
                || self.wrong_type(&visitor),
                |advice| Error::custom(format_args!("is text and not a map: {advice}")),
            ));
        }
        // A null under an unknown key stays in, so that the key is refused.
        let present = self.element.entries().filter(|(key, value)| !(value.is_absent() && known.contains(&key.text())));
        let entries = present.map(|(key, element)| (key.text(), Self { element, field: key.text(), ..self }));
        visitor.visit_map(MapDeserializer::new(entries))
    }

    fn read_integer<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if let ScalarType::Integer(number) = ScalarType::of(self.element) {
            return match u64::try_from(number) {
                Ok(number) => visitor.visit_u64(number),
                Err(_) => visitor.visit_i64(number),
            };
        }
        let advice = spelling::of_number(self.element.text(), self.field);
        Err(advice.map_or_else(|| self.wrong_type(&visitor), Error::custom))
    }

    /// `0.0.0.0` is a valid prefix, but whoever writes it means every address.
    fn warn_of_zero_host(self, expected: &dyn Expected) {
        let text = self.element.text();
        if text.bytes().all(|byte| b"0.:".contains(&byte))
            && text.parse::<IpAddr>().is_ok()
            && expected.to_string().contains("prefix")
        {
            let advice = format!("{text} alone is a host route, to that one address: write {text}/0 for every address");
            self.warnings.borrow_mut().add(self.element, advice);
        }
    }
}

macro_rules! integers {
    ($($method:ident)*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.read_integer(visitor)
        })*
    };
}

impl<'de> Deserializer<'de> for Reader<'_, '_> {
    type Error = Error;

    /// What asks for this takes a number or a string, as a port or a range does.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match (self.element.shape(), ScalarType::of(self.element)) {
            (Shape::List, _) => self.deserialize_seq(visitor),
            (Shape::Map, _) => self.deserialize_map(visitor),
            (_, ScalarType::Integer(0..)) => self.read_integer(visitor),
            (_, ScalarType::OtherNumber) if has_leading_zero(self.element.text()) => self.read_integer(visitor),
            _ => self.deserialize_str(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if !self.is_scalar() {
            return Err(self.wrong_type(&visitor));
        }
        self.warn_of_zero_host(&visitor);
        // First, because quotes are no remedy for text that is wrong in itself.
        let (text, value) = (self.element.text(), visitor.visit_str::<Error>(self.element.text())?);
        match ScalarType::of(self.element).other_type() {
            Some(other) => Err(Error::custom(format_args!("YAML reads {text:.64} as {other}: write \"{text:.64}\""))),
            None => Ok(value),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match (ScalarType::of_plain(self.element.text()), self.element.shape()) {
            (ScalarType::Boolean(value), Shape::Plain) => visitor.visit_bool(value),
            (ScalarType::Boolean(value), _) => {
                Err(Error::custom(format_args!("{:?} is a string: write {value} with no quotes", self.element.text())))
            }
            _ => Err(self.wrong_type(&"true or false")),
        }
    }

    integers!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    integers!(deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.element.is_absent() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.element.shape() != Shape::List {
            return Err(self.wrong_type(&visitor));
        }
        visitor.visit_seq(SeqDeserializer::new(self.element.items().map(|element| Self { element, ..self })))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.read_map(&[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, fields: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.read_map(fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, names: &[&str], visitor: V) -> Result<V::Value, Error> {
        if !self.is_scalar() {
            return Err(self.wrong_type(&format!("one of {}", names.join(", ")).as_str()));
        }
        visitor.visit_enum(self.element.text().into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        f32 f64 char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Reader<'_, '_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
