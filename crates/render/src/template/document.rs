//! A template as it is written, and the checks that span more than one value.

use serde::Deserialize;
use tiny_skia::{Color, Rect};

use super::values::{Colour, Given, Number, Path, Picture, Variables, Weight, Whole};
use super::wording::{Wording, check_length};
use super::{Align, Content, Layer, MAX_CANVAS_SIDE, MAX_LAYERS, Template, Text, Valign};
use crate::Fit;

const FORMAT: u32 = 1;
const MAX_NAME_BYTES: usize = 32;
/// A turned layer may need to be longer than the canvas is wide.
const REACH: i32 = 2 * MAX_CANVAS_SIDE as i32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a template, with canvas and layers")]
pub struct Document {
    #[serde(default)]
    format: Given<Whole<{ u32::MAX }>>,
    canvas: Canvas,
    #[serde(default)]
    variables: Variables,
    layers: Vec<Entry>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a canvas, such as { width: 1080, height: 1080 }"
)]
struct Canvas {
    width: Given<Whole<MAX_CANVAS_SIDE>>,
    height: Given<Whole<MAX_CANVAS_SIDE>>,
    background: Given<Colour>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a layer, such as { picture: requested }"
)]
struct Entry {
    picture: Given<Picture>,
    rectangle: Given<Colour>,
    text: Given<String>,
    r#box: Option<Vec<Given<Number<{ -REACH }, REACH>>>>,
    opacity: Given<Number<0, 1>>,
    rotate: Given<Number<-360, 360>>,
    radius: Given<Number<0, REACH>>,
    r#if: Given<String>,
    unless: Given<String>,
    fit: Given<Fit>,
    font: Given<Path>,
    weight: Given<Weight>,
    size: Given<Number<1, 2048>>,
    min_size: Given<Number<1, 2048>>,
    line_height: Given<Number<0, 10>>,
    lines: Given<Whole<1000>>,
    align: Given<Align>,
    valign: Given<Valign>,
    padding: Given<Number<0, REACH>>,
    #[serde(alias = "colour")]
    color: Given<Colour>,
    background: Given<Colour>,
}

#[derive(Debug)]
pub struct Flaw {
    /// The keys and list indexes that lead to it.
    pub path: Vec<String>,
    pub cause: String,
}

fn flaw(path: &[&str], cause: impl ToString) -> Flaw {
    Flaw {
        path: path.iter().map(ToString::to_string).collect(),
        cause: cause.to_string(),
    }
}

impl Document {
    /// No variable may have one of the `reserved` names.
    pub fn check(self, reserved: &[&str]) -> Result<Template, Flaw> {
        if let Some(Whole(format)) = self.format.0.filter(|it| it.0 != FORMAT) {
            let cause = format!("this release reads format {FORMAT}, not {format}");
            return Err(flaw(&["format"], cause));
        }
        let Some((width, height)) = self.canvas.width.0.zip(self.canvas.height.0) else {
            return Err(flaw(&["canvas"], "it needs a width and a height"));
        };
        for (name, default) in &self.variables.0 {
            let checked = check_name(name, reserved)
                .and_then(|()| check_length(default.as_deref().unwrap_or_default()));
            checked.map_err(|cause| flaw(&["variables", name], cause))?;
        }
        if !(1..=MAX_LAYERS).contains(&self.layers.len()) {
            let count = self.layers.len();
            let cause = format!("there are {count}, and a template has 1 to {MAX_LAYERS}");
            return Err(flaw(&["layers"], cause));
        }
        let mut template = Template {
            width: width.0,
            height: height.0,
            background: self.canvas.background.0.map_or(Color::WHITE, |it| it.0),
            variables: self.variables.0,
            layers: Vec::new(),
        };
        for (index, entry) in self.layers.into_iter().enumerate() {
            let layer = entry.check(&template).map_err(|mut flaw| {
                flaw.path.splice(..0, ["layers".into(), index.to_string()]);
                flaw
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

impl Entry {
    fn check(mut self, template: &Template) -> Result<Layer, Flaw> {
        let find = |name: &str| {
            let unknown = || format!("there is no variable {name:?}; add it to `variables`");
            let place = template.variables().position(|known| known == name);
            place.ok_or_else(unknown)
        };
        let mut conditions = Vec::new();
        for (key, name, on) in [("if", &self.r#if, true), ("unless", &self.unless, false)] {
            if let Some(name) = &name.0 {
                conditions.push((find(name).map_err(|cause| flaw(&[key], cause))?, on));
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
                return Err(flaw(&["text"], cause));
            }
            (None, None, Some(text)) => {
                let wording = Wording::parse(&text, find).map_err(|it| flaw(&["text"], it))?;
                Content::Text(self.take_text(wording, frame)?)
            }
            _ => {
                return Err(flaw(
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

    fn frame(&self, template: &Template) -> Result<Rect, Flaw> {
        let sides = match &self.r#box {
            Some(sides) => sides.iter().map(|side| side.or(0.0)).collect(),
            None => vec![0.0, 0.0, template.width as f32, template.height as f32],
        };
        let fault = |cause: &str| flaw(&["box"], cause);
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

    fn take_text(&mut self, wording: Wording, frame: Rect) -> Result<Text, Flaw> {
        use std::mem::take;

        let size = take(&mut self.size).or(48.0);
        let line_height = take(&mut self.line_height).or(1.2);
        let padding = take(&mut self.padding).or(0.0);
        let one_line = (frame.height() - 2.0 * padding) / line_height;
        let text = Text {
            wording,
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
            return Err(flaw(&["min_size"], format!("it is above the size, {size}")));
        }
        if text.line_height < 0.5 {
            let cause = "it is a multiple of the size, and at least 0.5";
            return Err(flaw(&["line_height"], cause));
        }
        if 2.0 * text.padding >= frame.width().min(frame.height()) {
            return Err(flaw(&["padding"], "it leaves no room in the box"));
        }
        if text.min_size > one_line + 0.001 {
            let cause = format!("the box has room for a line of size {one_line:.1} at most");
            return Err(flaw(&["min_size"], cause));
        }
        Ok(text)
    }

    /// Each kind of layer takes the keys that it has a use for.
    fn check_nothing_is_left(&self) -> Result<(), Flaw> {
        if self.fit.0.is_some() {
            return Err(flaw(&["fit"], "only a picture has this; remove it"));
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
            Some((key, _)) => Err(flaw(&[key], "only text has this; remove it")),
            None => Ok(()),
        }
    }
}
