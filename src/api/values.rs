//! Field elements and byte strings in JSON.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Bytes in standard base64, with padding.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[cfg_attr(test, schema(value_type = String, format = Byte))]
pub struct Base64(pub Bytes);

impl Serialize for Base64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = STANDARD.decode(String::deserialize(deserializer)?);
        bytes.map(|bytes| Self(bytes.into())).map_err(|_| de::Error::custom("expected base64"))
    }
}

/// A field element. Written as a string, because many JSON tools round integers past 2^53.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Symbol(pub u64);

impl Serialize for Symbol {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Symbol {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SymbolVisitor)
    }
}

/// Its errors do not quote the value, as serde's own would.
struct SymbolVisitor;

const NOT_A_SYMBOL: &str = "expected a whole number from 0 to the modulus less 1, or one in a \
                            string (add the modulus to a negative number)";

impl Visitor<'_> for SymbolVisitor {
    type Value = Symbol;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number or a decimal string")
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Symbol, E> {
        Ok(Symbol(value))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Symbol, E> {
        value.try_into().map(Symbol).map_err(|_| E::custom(NOT_A_SYMBOL))
    }

    fn visit_f64<E: de::Error>(self, _: f64) -> Result<Symbol, E> {
        Err(E::custom(NOT_A_SYMBOL))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Symbol, E> {
        let value = text.parse().ok().filter(|_| !text.starts_with('+'));
        value.map(Symbol).ok_or_else(|| E::custom(NOT_A_SYMBOL))
    }
}

#[cfg(test)]
impl utoipa::ToSchema for Symbol {}

#[cfg(test)]
impl utoipa::PartialSchema for Symbol {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        use utoipa::openapi::schema::{ObjectBuilder, OneOfBuilder, Type};
        OneOfBuilder::new()
            .description(Some(
                "A field element, from 0 to the modulus less 1. Read as a number or a decimal \
                 string; always written as a string.",
            ))
            .item(ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(0)))
            .item(ObjectBuilder::new().schema_type(Type::String).pattern(Some("^[0-9]+$")))
            .into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::api::to_json;

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn bytes_survive_json(bytes: Vec<u8>) {
            let sent = Base64(bytes.into());
            prop_assert_eq!(serde_json::from_str::<Base64>(&to_json(&sent))?, sent);
        }

        #[test]
        fn a_symbol_is_written_as_a_string_and_read_either_way(value: u64) {
            prop_assert_eq!(to_json(&Symbol(value)), format!("\"{value}\""));
            for text in [to_json(&Symbol(value)), value.to_string()] {
                prop_assert_eq!(serde_json::from_str::<Symbol>(&text)?, Symbol(value));
            }
            for text in [format!("-{value}1"), format!("\"+{value}\""), format!("{value}.5")] {
                prop_assert!(serde_json::from_str::<Symbol>(&text).is_err());
            }
        }
    }
}
