//! Finds how much memory saved results would take, before any is asked for.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::Row;

/// More rows than the largest file holds.
const MOST_ITEMS: usize = 4_000_000;
/// What an item of a list may take besides its text. A growing list has room for twice its items.
const NUMBER_BYTES: usize = 2 * size_of::<u64>();
const STRING_BYTES: usize = 256;
const OBJECT_BYTES: usize = 2 * size_of::<Row>();

/// The bytes that the lists of some JSON documents may take. It refuses a list past the limit.
pub(crate) fn bytes_of_lists(text: &str) -> Result<usize, serde_json::Error> {
    let documents = serde_json::Deserializer::from_str(text).into_iter::<Document>();
    documents.map(|it| Ok(it?.0)).sum()
}

struct Document(usize);

impl<'de> serde::Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Census { is_item: true }.deserialize(from).map(Self)
    }
}

/// A field has its room in its object, so only items count.
struct Census {
    is_item: bool,
}

impl Census {
    fn own<E>(self, bytes: usize) -> Result<usize, E> {
        Ok(usize::from(self.is_item) * bytes)
    }
}

impl<'de> DeserializeSeed<'de> for Census {
    type Value = usize;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<usize, D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Census {
    type Value = usize;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<usize, E> {
        Ok(0)
    }

    fn visit_bool<E>(self, _: bool) -> Result<usize, E> {
        Ok(0)
    }

    fn visit_i64<E>(self, _: i64) -> Result<usize, E> {
        self.own(NUMBER_BYTES)
    }

    fn visit_u64<E>(self, _: u64) -> Result<usize, E> {
        self.own(NUMBER_BYTES)
    }

    fn visit_f64<E>(self, _: f64) -> Result<usize, E> {
        self.own(NUMBER_BYTES)
    }

    fn visit_str<E>(self, _: &str) -> Result<usize, E> {
        self.own(STRING_BYTES)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<usize, A::Error> {
        let mut bytes = 0;
        for _ in 0..=MOST_ITEMS {
            match items.next_element_seed(Self { is_item: true })? {
                Some(more) => bytes += more,
                None => return Ok(bytes),
            }
        }
        let problem = format!("a list is over the limit of {MOST_ITEMS} items");
        Err(Error::custom(problem))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<usize, A::Error> {
        let mut bytes = self.own(OBJECT_BYTES)?;
        while fields.next_key::<IgnoredAny>()?.is_some() {
            bytes += fields.next_value_seed(Self { is_item: false })?;
        }
        Ok(bytes)
    }
}
