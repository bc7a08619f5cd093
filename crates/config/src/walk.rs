//! Finding things in a YAML document without knowing its shape.

use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny};

const FOUND: &str = "the value sought";

/// The line of the value at a path of keys and list indexes, after `skip` uses of the last key.
pub(crate) fn line_of(text: &str, path: &[&str], skip: usize) -> Option<usize> {
    Some(seek(text, path, skip, &mut None)?.location()?.line())
}

/// The single value at a path, as it is written.
pub(crate) fn text_of(text: &str, path: &[&str]) -> Option<String> {
    let mut found = None;
    seek(text, path, 0, &mut found);
    found
}

fn seek(
    text: &str,
    path: &[&str],
    skip: usize,
    found: &mut Option<String>,
) -> Option<yaml_serde::Error> {
    let document = yaml_serde::Deserializer::from_str(text);
    let error = Seek { path, skip, found }.deserialize(document).err()?;
    error.to_string().contains(FOUND).then_some(error)
}

/// Walks to a value and fails there, because only errors carry a position.
struct Seek<'a> {
    path: &'a [&'a str],
    /// How many uses of the last key to pass over.
    skip: usize,
    found: &'a mut Option<String>,
}

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, source: D) -> Result<(), D::Error> {
        match self.path {
            [] => source.deserialize_str(self),
            _ => source.deserialize_any(self),
        }
    }
}

impl<'de> de::Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.path.is_empty() { FOUND } else { "more" })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        if !self.path.is_empty() {
            return Ok(());
        }
        *self.found = Some(text.to_owned());
        Err(E::custom(FOUND))
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        let Some((step, path)) = self.path.split_first() else {
            return Err(de::Error::custom(FOUND));
        };
        while let Some(key) = map.next_key::<String>()? {
            if key == *step && (self.skip == 0 || !path.is_empty()) {
                let (skip, found) = (self.skip, &mut *self.found);
                map.next_value_seed(Seek { path, skip, found })?;
            } else {
                self.skip -= usize::from(key == *step);
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let Some((step, path)) = self.path.split_first() else {
            return Err(de::Error::custom(FOUND));
        };
        for _ in 0..step.parse().unwrap_or(0) {
            list.next_element::<IgnoredAny>()?;
        }
        list.next_element_seed(Seek { path, ..self }).map(drop)
    }
}

pub(crate) enum Scalar {
    Text(String),
    /// Anything written after a `!tag`.
    Tagged,
}

/// Each piece of text with its path, up to the first tag. Numbers and the like are left out.
pub(crate) fn scalars(text: &str) -> Vec<(Vec<String>, Scalar)> {
    let mut all = Scalars::default();
    // Errors in the document are for the typed read to report.
    let _ = (&mut all).deserialize(yaml_serde::Deserializer::from_str(text));
    all.found
}

#[derive(Default)]
struct Scalars {
    path: Vec<String>,
    found: Vec<(Vec<String>, Scalar)>,
}

impl<'de> DeserializeSeed<'de> for &mut Scalars {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, source: D) -> Result<(), D::Error> {
        source.deserialize_any(self)
    }
}

macro_rules! pass_over {
    ($($visit:ident($($type:ty)?)),*) => {$(
        fn $visit<E: de::Error>(self $(, _: $type)?) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> de::Visitor<'de> for &mut Scalars {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("anything")
    }

    pass_over!(visit_unit(), visit_bool(bool), visit_f64(f64));
    pass_over!(visit_i64(i64), visit_i128(i128));
    pass_over!(visit_u64(u64), visit_u128(u128));

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        let text = Scalar::Text(text.to_owned());
        self.found.push((self.path.clone(), text));
        Ok(())
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, _: A) -> Result<(), A::Error> {
        self.found.push((self.path.clone(), Scalar::Tagged));
        Err(de::Error::custom(FOUND))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key()? {
            self.path.push(key);
            map.next_value_seed(&mut *self)?;
            self.path.pop();
        }
        Ok(())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        for index in 0_usize.. {
            self.path.push(index.to_string());
            let element = list.next_element_seed(&mut *self)?;
            self.path.pop();
            if element.is_none() {
                break;
            }
        }
        Ok(())
    }
}
