//! A template as it is written, and the checks that span more than one value.

use serde::Deserialize;
use tiny_skia::{Color, Rect};

use super::format_string::{FormatString, check_length};
use super::values::{Colour, Number, Optional, Path, Picture, Variables, Weight, Whole};
use super::{Align, Content, Layer, MAX_CANVAS_SIDE, MAX_LAYERS, Template, Text, Valign};
use crate::Fit;

const FORMAT: u32 = 1;
const MAX_NAME_BYTES: usize = 32;
/// A rotated layer may need to be longer than the canvas is wide.
const MAX_LENGTH: i32 = 2 * MAX_CANVAS_SIDE as i32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a template, with canvas and layers")]
pub struct Document {
    #[serde(default)]
    format: Optional<Whole<{ u32::MAX }>>,
    canvas: Canvas,
    #[serde(default)]
    variables: Variables,
    layers: Vec<LayerEntry>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a canvas, such as { width: 1080, height: 1080 }"
)]
struct Canvas {
    width: Optional<Whole<MAX_CANVAS_SIDE>>,
    height: Optional<Whole<MAX_CANVAS_SIDE>>,
    background: Optional<Colour>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a layer, such as { picture: requested }"
)]
struct LayerEntry {
    picture: Optional<Picture>,
    rectangle: Optional<Colour>,
    text: Optional<String>,
    r#box: Option<Vec<Optional<Number<{ -MAX_LENGTH }, MAX_LENGTH>>>>,
    opacity: Optional<Number<0, 1>>,
    rotate: Optional<Number<-360, 360>>,
    radius: Optional<Number<0, MAX_LENGTH>>,
    r#if: Optional<String>,
    unless: Optional<String>,
    fit: Optional<Fit>,
    font: Optional<Path>,
    weight: Optional<Weight>,
    size: Optional<Number<1, 2048>>,
    min_size: Optional<Number<1, 2048>>,
    line_height: Optional<Number<0, 10>>,
    lines: Optional<Whole<1000>>,
    align: Optional<Align>,
    valign: Optional<Valign>,
    padding: Optional<Number<0, MAX_LENGTH>>,
    #[serde(alias = "colour")]
    color: Optional<Colour>,
    background: Optional<Colour>,
}

/// Why a [`Document`] is not a valid template.
#[derive(Debug)]
pub struct DocumentError {
    /// The keys and list indexes that lead to the wrong value.
    pub path: Vec<String>,
    pub cause: String,
}

fn invalid(path: &[&str], cause: impl ToString) -> DocumentError {
    DocumentError {
        path: path.iter().map(ToString::to_string).collect(),
        cause: cause.to_string(),
    }
}

impl Document {
    /// No variable may have one of the `reserved` names.
    pub fn check(self, reserved: &[&str]) -> Result<Template, DocumentError> {
        if let Some(Whole(format)) = self.format.0.filter(|it| it.0 != FORMAT) {
            let cause = format!("this release reads format {FORMAT}, not {format}");
            return Err(invalid(&["format"], cause));
        }
        let Some((width, height)) = self.canvas.width.0.zip(self.canvas.height.0) else {
            return Err(invalid(&["canvas"], "it needs a width and a height"));
        };
        for (name, default) in &self.variables.0 {
            let checked = check_name(name, reserved)
                .and_then(|()| check_length(default.as_deref().unwrap_or_default()));
            checked.map_err(|cause| invalid(&["variables", name], cause))?;
        }
        if !(1..=MAX_LAYERS).contains(&self.layers.len()) {
            let count = self.layers.len();
            let cause = format!("there are {count}, and a template has 1 to {MAX_LAYERS}");
            return Err(invalid(&["layers"], cause));
        }
        let mut template = Template {
            width: width.0,
            height: height.0,
            background: self.canvas.background.0.map_or(Color::WHITE, |it| it.0),
            variables: self.variables.0,
            layers: Vec::new(),
        };
        for (index, entry) in self.layers.into_iter().enumerate() {
            let layer = entry.check(&template).map_err(|mut error| {
                error.path.splice(..0, ["layers".into(), index.to_string()]);
                error
            })?;
            template.layers.push(layer);
        }
        Ok(template)
    }
}

fn check_name(name: &str, reserved: &[&str]) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_plain) {
        return Err(format!(
            "a name is up to {MAX_NAME_BYTES} ASCII letters, digits, dashes and underscores"
        ));
    }
    match reserved.contains(&name) {
        true => Err("a URL uses this name for something else; choose another".into()),
        false => Ok(()),
    }
}

impl LayerEntry {
    fn check(mut self, template: &Template) -> Result<Layer, DocumentError> {
        let find = |name: &str| {
            let unknown = || format!("there is no variable {name:?}; add it to `variables`");
            let index = template.variables().position(|known| known == name);
            index.ok_or_else(unknown)
        };
        let mut conditions = Vec::new();
        for (key, name, on) in [("if", &self.r#if, true), ("unless", &self.unless, false)] {
            if let Some(name) = &name.0 {
                conditions.push((find(name).map_err(|cause| invalid(&[key], cause))?, on));
            }
        }
        let frame = self.frame(template)?;
        let kinds = (
            self.picture.0.take(),
            self.rectangle.0.take(),
            self.text.0.take(),
        );
        let content = match kinds {
            (Some(Picture(key)), None, None) => {
                Content::Picture(key, self.fit.0.take().unwrap_or_default())
            }
            (None, Some(Colour(colour)), None) => Content::Rectangle(colour),
            (None, None, Some(text)) if text.is_empty() => {
                let cause = "it is empty; put text that begins with # in quotes";
                return Err(invalid(&["text"], cause));
            }
            (None, None, Some(text)) => {
                let format_string =
                    FormatString::parse(&text, find).map_err(|it| invalid(&["text"], it))?;
                Content::Text(self.take_text(format_string, frame)?)
            }
            _ => {
                return Err(invalid(
                    &[],
                    "it needs just one of picture, rectangle and text",
                ));
            }
        };
        self.check_nothing_is_left()?;
        Ok(Layer {
            content,
            frame,
            opacity: self.opacity.or(1.0),
            rotate: self.rotate.or(0.0) % 360.0,
            radius: self.radius.or(0.0),
            conditions,
        })
    }

    fn frame(&self, template: &Template) -> Result<Rect, DocumentError> {
        let sides = match &self.r#box {
            Some(sides) => sides.iter().map(|side| side.or(0.0)).collect(),
            None => vec![0.0, 0.0, template.width as f32, template.height as f32],
        };
        let fault = |cause: &str| invalid(&["box"], cause);
        let [x, y, width, height] = sides[..] else {
            return Err(fault("write it as [x, y, width, height]"));
        };
        if width * height > MAX_CANVAS_SIDE.pow(2) as f32 {
            let side = MAX_CANVAS_SIDE;
            return Err(fault(&format!("its area may be that of {side} x {side}")));
        }
        let frame = Rect::from_xywh(x, y, width, height).filter(|_| width.min(height) >= 1.0);
        frame.ok_or_else(|| fault("its width and height must be at least 1"))
    }

    fn take_text(
        &mut self,
        format_string: FormatString,
        frame: Rect,
    ) -> Result<Text, DocumentError> {
        use std::mem::take;

        let size = take(&mut self.size).or(48.0);
        let line_height = take(&mut self.line_height).or(1.2);
        let padding = take(&mut self.padding).or(0.0);
        let one_line = (frame.height() - 2.0 * padding) / line_height;
        let text = Text {
            format_string,
            font: self.font.0.take().map(|path| path.0),
            weight: self.weight.0.take().map_or(400, |weight| weight.0),
            size,
            min_size: take(&mut self.min_size).or(size.min(12.0).min(one_line)),
            line_height,
            lines: self.lines.0.take().map_or(usize::MAX, |it| it.0 as usize),
            align: self.align.0.take().unwrap_or(Align::Start),
            valign: self.valign.0.take().unwrap_or(Valign(0.0)),
            padding,
            color: self.color.0.take().map_or(Color::BLACK, |it| it.0),
            background: self.background.0.take().map(|it| it.0),
        };
        if text.min_size > size {
            return Err(invalid(
                &["min_size"],
                format!("it is above the size, {size}"),
            ));
        }
        if text.line_height < 0.5 {
            let cause = "it is a multiple of the size, and at least 0.5";
            return Err(invalid(&["line_height"], cause));
        }
        if 2.0 * text.padding >= frame.width().min(frame.height()) {
            return Err(invalid(&["padding"], "it leaves no room in the box"));
        }
        if text.min_size > one_line + 0.001 {
            let cause = format!("the box has room for a line of size {one_line:.1} at most");
            return Err(invalid(&["min_size"], cause));
        }
        Ok(text)
    }

    /// Each kind of layer has taken the keys that it uses, so any key that is left is misplaced.
    fn check_nothing_is_left(&self) -> Result<(), DocumentError> {
        if self.fit.0.is_some() {
            return Err(invalid(&["fit"], "only a picture has this; remove it"));
        }
        let of_text = [
            ("font", self.font.0.is_some()),
            ("weight", self.weight.0.is_some()),
            ("size", self.size.0.is_some()),
            ("min_size", self.min_size.0.is_some()),
            ("line_height", self.line_height.0.is_some()),
            ("lines", self.lines.0.is_some()),
            ("align", self.align.0.is_some()),
            ("valign", self.valign.0.is_some()),
            ("padding", self.padding.0.is_some()),
            ("color", self.color.0.is_some()),
            ("background", self.background.0.is_some()),
        ];
        match of_text.into_iter().find(|(_, is_left)| *is_left) {
            Some((key, _)) => Err(invalid(&[key], "only text has this; remove it")),
            None => Ok(()),
        }
    }
}
