//! Single values in a configuration file: `${NAME}` is expanded, then the text is parsed.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, Deserialize, Deserializer};

use crate::variables::{expand, has_unbraced, refuse_as_secret};

/// A type that is written as one piece of text.
pub trait Setting: Sized {
    /// Whether this is a password. If so, `$NAME` is refused rather than taken for the password.
    const IS_SECRET: bool = false;

    /// The error says what is wrong and what to write instead.
    fn parse(text: &str) -> Result<Self, String>;
}

/// For `#[serde(deserialize_with = "setting")]`.
pub fn setting<'de, D: Deserializer<'de>, T: Setting>(source: D) -> Result<T, D::Error> {
    source.deserialize_str(Reader(PhantomData))
}

/// A setting where no attribute can go, such as in a list.
#[derive(Debug, Clone)]
pub struct Value<T>(pub T);

impl<'de, T: Setting> Deserialize<'de> for Value<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        setting(source).map(Self)
    }
}

struct Reader<T>(PhantomData<T>);

impl<T: Setting> de::Visitor<'_> for Reader<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        if T::IS_SECRET {
            refuse_as_secret(text).map_err(E::custom)?;
        }
        T::parse(&expand(text).map_err(E::custom)?).map_err(|problem| {
            E::custom(match text {
                _ if has_unbraced(text) => format!("{problem}. Write a variable as ${{NAME}}"),
                _ if text.ends_with(';') => format!("{problem}. Remove the ; at its end"),
                _ => problem,
            })
        })
    }
}

/// For `#[serde(deserialize_with = "one_or_more")]`: a list, whose brackets may be left out for
/// one piece of text.
pub fn one_or_more<'de, D: Deserializer<'de>, T: Setting>(
    source: D,
) -> Result<Vec<Value<T>>, D::Error> {
    struct Items<T>(PhantomData<T>);

    impl<'de, T: Setting> de::Visitor<'de> for Items<T> {
        type Value = Vec<Value<T>>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list, such as [a, b]")
        }

        fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
            Ok(Vec::new())
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
            if text.trim().contains([',', ' ']) {
                return Err(E::custom("write several values as a list: [a, b]"));
            }
            Ok(vec![Value(Reader(PhantomData).visit_str(text)?)])
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(de::value::SeqAccessDeserializer::new(list))
        }
    }
    source.deserialize_any(Items(PhantomData))
}

impl<T: Setting> Setting for Option<T> {
    const IS_SECRET: bool = T::IS_SECRET;

    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "" | "~" | "null" => Ok(None),
            _ => T::parse(text).map(Some),
        }
    }
}

/// For a mapping whose keys are the user's own. Left alone, serde keeps the last of two alike.
pub fn unique_keys<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    source: D,
) -> Result<BTreeMap<String, T>, D::Error> {
    struct Entries<T>(BTreeMap<String, T>);

    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Entries<T> {
        type Value = BTreeMap<String, T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a mapping")
        }

        fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self::Value, A::Error> {
            while let Some((key, value)) = map.next_entry::<String, T>()? {
                if self.0.insert(key.clone(), value).is_some() {
                    return Err(de::Error::custom(format!("duplicate field `{key}`")));
                }
            }
            Ok(self.0)
        }
    }
    source.deserialize_map(Entries(BTreeMap::new()))
}
