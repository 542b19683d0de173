//! JSON in its canonical form: keys sorted by bytes, no white space, and the last of equal keys.
//!
//! It is kept as text, and never parsed into a tree. Any member can write a spec, and a tree of
//! small objects takes a hundred times the memory of its text.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

/// A JSON object as canonical text. Clones share the text.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct CanonicalObject(Arc<RawValue>);

impl CanonicalObject {
    /// The canonical form of a struct, or of a map whose keys are strings.
    pub(super) fn of(object: &impl Serialize) -> Self {
        let text = serde_json::to_string(object).expect("its keys are strings");
        serde_json::from_str(&text).expect("it is an object")
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        self.0.get()
    }

    /// The text that it would have with one more member.
    pub(super) fn with(&self, key: &str, value: &Self) -> String {
        let Members(mut members) = Members::of(self.as_str()).expect("it is an object");
        members.insert(members.partition_point(|(k, _)| **k < *key), (key.into(), &value.0));
        let mut text = Vec::with_capacity(self.as_str().len() + value.as_str().len() + 64);
        let mut writer = serde_json::Serializer::new(&mut text);
        serde::Serializer::collect_map(&mut writer, members).expect("its keys are strings");
        String::from_utf8(text).expect("JSON is UTF-8")
    }
}

impl Default for CanonicalObject {
    fn default() -> Self {
        Self(RawValue::from_string("{}".to_owned()).expect("it is JSON").into())
    }
}

impl PartialEq for CanonicalObject {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl<'de> Deserialize<'de> for CanonicalObject {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut text = Vec::new();
        deserializer.deserialize_map(Writer(&mut text))?;
        let text = String::from_utf8(text).map_err(D::Error::custom)?;
        Ok(Self(RawValue::from_string(text).map_err(D::Error::custom)?.into()))
    }
}

/// One level of a canonical object: its keys, each with the text of its value.
#[derive(Default)]
pub struct Members<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'a> Members<'a> {
    /// `None` unless the canonical `text` is an object.
    pub fn of(text: &'a str) -> Option<Self> {
        let mut parser = serde_json::Deserializer::from_str(text);
        text.starts_with('{').then(|| parser.deserialize_map(Self::default()).ok())?
    }

    /// The keys in order.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(key, _)| &**key)
    }

    /// The canonical text of the value of `key`.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        let at = self.0.binary_search_by(|(other, _)| (**other).cmp(key)).ok()?;
        Some(self.0[at].1.get())
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Key(key), value)) = map.next_entry()? {
            self.0.push((key, value));
        }
        Ok(self)
    }
}

/// A key, which is copied only if it has escapes.
#[derive(Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Appends the canonical text of the value that it visits.
struct Writer<'a>(&'a mut Vec<u8>);

impl Writer<'_> {
    fn scalar<E: Error>(&mut self, value: impl Serialize) -> Result<(), E> {
        serde_json::to_writer(&mut *self.0, &value).map_err(E::custom)
    }

    /// Ends an array or an object, each of whose items is followed by a comma.
    fn close(self, bracket: u8) {
        self.0.pop_if(|last| *last == b',');
        self.0.push(bracket);
    }
}

impl<'de> DeserializeSeed<'de> for Writer<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Writer<'_> {
    type Value = ();

    /// Any value is taken, except at the top.
    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_unit<E: Error>(mut self) -> Result<(), E> {
        self.scalar(())
    }

    fn visit_bool<E: Error>(mut self, value: bool) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_u64<E: Error>(mut self, value: u64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_i64<E: Error>(mut self, value: i64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_f64<E: Error>(mut self, value: f64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_str<E: Error>(mut self, value: &str) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.0.push(b'[');
        while items.next_element_seed(Writer(self.0))?.is_some() {
            self.0.push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        self.0.push(b'{');
        let (start, mut members) = (self.0.len(), Vec::<(Cow<str>, Range<usize>)>::new());
        while let Some(Key(key)) = map.next_key()? {
            let from = self.0.len() - start;
            self.scalar(&key)?;
            self.0.push(b':');
            map.next_value_seed(Writer(self.0))?;
            self.0.push(b',');
            members.push((key, from..self.0.len() - start));
        }
        if !members.is_sorted_by(|(a, _), (b, _)| a < b) {
            members.sort_unstable_by(|(a, at), (b, other)| {
                (a, Reverse(at.start)).cmp(&(b, Reverse(other.start)))
            });
            members.dedup_by(|(a, _), (b, _)| a == b);
            let unsorted = self.0.split_off(start);
            members.into_iter().for_each(|(_, span)| self.0.extend_from_slice(&unsorted[span]));
        }
        self.close(b'}');
        Ok(())
    }
}
