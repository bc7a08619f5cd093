//! A layer's text, in which `{name}` stands for a variable and `{{` and `}}` for braces.

use unicode_bidi::{BidiClass, bidi_class};

use super::MAX_CHARACTERS;

#[derive(Debug, PartialEq, Eq)]
pub struct FormatString(Vec<Part>);

#[derive(Debug, PartialEq, Eq)]
enum Part {
    Literal(char),
    /// By its index among the template's variables.
    Variable(usize),
}

impl FormatString {
    pub fn parse(
        mut text: &str,
        find: impl Fn(&str) -> Result<usize, String>,
    ) -> Result<Self, String> {
        check_length(text)?;
        let mut parts = Vec::new();
        while let Some(first) = text.chars().next() {
            let rest = &text[first.len_utf8()..];
            let (part, rest) = match first {
                '{' | '}' if rest.starts_with(first) => (Part::Literal(first), &rest[1..]),
                '{' => {
                    let open = "a { is not closed; write {{ to draw one";
                    let (name, rest) = rest.split_once('}').ok_or(open)?;
                    (Part::Variable(find(name.trim())?), rest)
                }
                '}' => return Err("a } closes nothing; write }} to draw one".into()),
                _ => (Part::Literal(first), rest),
            };
            parts.push(part);
            text = rest;
        }
        Ok(Self(parts))
    }

    pub fn variables(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable(index) => Some(*index),
            Part::Literal(_) => None,
        })
    }

    /// The only control character in the result is `\n`.
    pub fn fill(&self, values: &[String]) -> String {
        // These bidi controls would affect the text after the value, and could reverse a price.
        let sets_direction =
            |c: &char| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let direction = self.0.iter().find_map(|part| match *part {
            Part::Literal(character) => is_right_to_left(character),
            Part::Variable(_) => None,
        });
        let opposes = |c| {
            direction
                .zip(is_right_to_left(c))
                .is_some_and(|(a, b)| a != b)
        };
        let mut text = String::new();
        for part in &self.0 {
            match *part {
                Part::Literal(character) => text.push(character),
                Part::Variable(at) => {
                    // A value in the opposite direction is isolated, or it would reorder the
                    // numbers beside it.
                    let is_foreign = values[at].chars().any(opposes);
                    text.extend(is_foreign.then_some('\u{2068}'));
                    text.extend(values[at].chars().filter(|c| !sets_direction(c)));
                    text.extend(is_foreign.then_some('\u{2069}'));
                }
            }
        }
        let plain = |character: char| match character {
            '\n' | '\r' | '\u{85}' | '\u{2028}' | '\u{2029}' => '\n',
            _ if character.is_control() => ' ',
            _ => character,
        };
        // A line would break at a soft hyphen, with no hyphen drawn.
        let text = text.replace("\r\n", "\n").replace('\u{ad}', "");
        text.chars().map(plain).collect()
    }
}

/// `None` for a character with no direction of its own.
fn is_right_to_left(character: char) -> Option<bool> {
    match bidi_class(character) {
        BidiClass::L => Some(false),
        BidiClass::R | BidiClass::AL => Some(true),
        _ => None,
    }
}

pub fn check_length(text: &str) -> Result<(), String> {
    match text.chars().count() {
        ..=MAX_CHARACTERS => Ok(()),
        count => Err(format!(
            "the text has {count} characters, and the limit is {MAX_CHARACTERS}"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(text: &str, value: &str) -> Result<String, String> {
        let find = |name: &str| (name == "a").then_some(0).ok_or("unknown".to_owned());
        Ok(FormatString::parse(text, find)?.fill(&[value.into()]))
    }

    #[test]
    fn braces_name_a_variable_unless_they_are_doubled() {
        assert_eq!(filled("${a} {{a}} {{{ a }}}", "5").unwrap(), "$5 {a} {5}");
        for (text, cause) in [("{a", "not closed"), ("a}", "nothing"), ("{b}", "unknown")] {
            assert!(filled(text, "").unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn a_value_cannot_steer_the_text_around_it() {
        let text = filled("{a} 59", "x\u{202e}\0y\r\nz\u{2029}").unwrap();
        assert_eq!(text, "x y\nz\n 59");
    }

    #[test]
    fn any_text_can_be_written_and_no_value_is_read_again() {
        let mut random = fastrand::Rng::with_seed(9);
        let mut some = || -> String {
            let pieces = ["{", "}", "a", "{a}", "$", "%s", "é", "א", " ", "\\", "<b>"];
            let pick = |_| pieces[random.usize(..pieces.len())];
            (0..6).map(pick).collect()
        };
        for _ in 0..5000 {
            let (text, value) = (some(), some());
            let escaped = text.replace('{', "{{").replace('}', "}}");
            let result = filled(&format!("{escaped}{{a}}{escaped}"), &value);
            let drawn = result.unwrap().replace(['\u{2068}', '\u{2069}'], "");
            assert_eq!(drawn, format!("{text}{value}{text}"));
        }
    }
}
