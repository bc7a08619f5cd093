//! The single values of a template. Each is checked as it is read, so that its error has its line.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer};
use thumbring_ring::Key;
use tiny_skia::Color;

/// A value that may be left out. Unlike an `Option`, it does not treat an empty value as left out,
/// since YAML reads `color: #c00` as an empty value and a comment.
pub struct Optional<T>(pub Option<T>);

impl<T> Default for Optional<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Optional<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        struct Reader<T>(PhantomData<T>);

        impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for Reader<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a single value; put text that begins with { or [ in quotes")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
                text.parse().map_err(E::custom)
            }
        }
        let value = source.deserialize_str(Reader(PhantomData))?;
        Ok(Self(Some(value)))
    }
}

pub struct Number<const MIN: i32, const MAX: i32>(f32);

impl<const MIN: i32, const MAX: i32> FromStr for Number<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_within = |number: &f32| (MIN as f32..=MAX as f32).contains(number);
        let number = text.parse().ok().filter(is_within).map(Self);
        number.ok_or_else(|| format!("{text:?} is not a number from {MIN} to {MAX}"))
    }
}

impl<const MIN: i32, const MAX: i32> Optional<Number<MIN, MAX>> {
    pub fn or(&self, default: f32) -> f32 {
        self.0.as_ref().map_or(default, |number| number.0)
    }
}

pub struct Whole<const MAX: u32>(pub u32);

impl<const MAX: u32> FromStr for Whole<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|it| (1..=MAX).contains(it));
        let problem = || format!("{text:?} is not a whole number from 1 to {MAX}");
        number.map(Self).ok_or_else(problem)
    }
}

pub struct Colour(pub Color);

impl FromStr for Colour {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Err("the colour is empty; put one that begins with # in quotes".into());
        }
        let problem = |_| format!("{text:?} is not a CSS colour, such as \"#c0392b\" or white");
        let [red, green, blue, alpha] = csscolorparser::parse(text).map_err(problem)?.to_rgba8();
        Ok(Self(Color::from_rgba8(red, green, blue, alpha)))
    }
}

/// A stored file, written as the path of its URL.
pub struct Path(pub Key);

impl FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.starts_with('/') || text.starts_with("//") {
            return Err(format!(
                "{text:?} is not the path of a stored file, such as /brand/logo.png"
            ));
        }
        if text.contains(['{', '}']) {
            return Err("a path cannot have a variable; write a brace as %7B or %7D".into());
        }
        match Key::from_path(text.as_bytes()).map_err(|error| error.to_string())? {
            key if key.is_folder() => Err("the path ends in a slash; add the file's name".into()),
            key => Ok(Self(key)),
        }
    }
}

/// `None` for the picture that was requested.
pub struct Picture(pub Option<Key>);

impl FromStr for Picture {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            _ if text == "requested" => Ok(Self(None)),
            Ok(Path(key)) => Ok(Self(Some(key))),
            Err(cause) if text.starts_with('/') => Err(cause),
            Err(cause) => Err(format!("{cause}, or `requested`")),
        }
    }
}

pub struct Weight(pub u16);

impl FromStr for Weight {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse()) {
            ("normal", _) => Ok(Self(400)),
            ("bold", _) => Ok(Self(700)),
            (_, Ok(weight @ 1..=1000)) => Ok(Self(weight)),
            _ => Err(format!(
                "found {text:?}, expected normal, bold or 1 to 1000"
            )),
        }
    }
}

/// `Start` and `End` follow each paragraph's direction.
#[derive(Debug, Clone, Copy)]
pub enum Align {
    Start,
    End,
    Left,
    Center,
    Right,
}

impl FromStr for Align {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "start" => Ok(Self::Start),
            "end" => Ok(Self::End),
            "left" => Ok(Self::Left),
            "center" | "centre" => Ok(Self::Center),
            "right" => Ok(Self::Right),
            _ => Err(format!(
                "found {text:?}, expected start, end, left, center or right"
            )),
        }
    }
}

/// The share of a box's spare height that goes above the text.
#[derive(Debug, Clone, Copy)]
pub struct Valign(pub f32);

impl FromStr for Valign {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "top" => Ok(Self(0.0)),
            "middle" | "center" | "centre" => Ok(Self(0.5)),
            "bottom" => Ok(Self(1.0)),
            _ => Err(format!("found {text:?}, expected top, middle or bottom")),
        }
    }
}

/// Names and their defaults, in the order written. It refuses a repeated name, which serde's
/// own maps would accept.
#[derive(Default)]
pub struct Variables(pub Vec<(String, Option<String>)>);

impl<'de> Deserialize<'de> for Variables {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_map(Self::default())
    }
}

impl<'de> de::Visitor<'de> for Variables {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping of names to defaults, such as { name: null, was: \"\" }")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, default)) = map.next_entry::<String, _>()? {
            if self.0.iter().any(|(known, _)| *known == name) {
                return Err(de::Error::custom(format!("duplicate field `{name}`")));
            }
            if self.0.len() == super::MAX_VARIABLES {
                let most = super::MAX_VARIABLES;
                return Err(de::Error::custom(format!("there may be at most {most}")));
            }
            self.0.push((name, default));
        }
        Ok(self)
    }
}
