//! Text in a layer. It wraps between words, and shrinks until it fits. A word is broken only at
//! the minimum size, and text that still does not fit is replaced by an ellipsis.

use cosmic_text::{
    Ellipsize, EllipsizeHeightLimit, Hinting, LayoutLine, ShapeBuffer, ShapeLine, Wrap,
};
use tiny_skia::{PathBuilder, Shader};

use super::canvas::Canvas;
use super::font::{Faces, Font};
use crate::Error;
use crate::template::{Align, Layer, Text};

/// Of one layer's outlines. The longest text in an ornate font has about half as many.
const MAX_SEGMENTS: usize = 200_000;
/// What shaping and filling that many takes.
pub const MEMORY: u64 = 160 * MAX_SEGMENTS as u64;
/// The size that fits is found to within this share of itself.
const PRECISION: f32 = 0.01;
/// Allows for rounding errors, in a box that is exactly as large as its text.
const TOLERANCE: f32 = 0.01;

struct Block<'a> {
    text: &'a Text,
    paragraphs: Vec<ShapeLine>,
    width: f32,
    height: f32,
}

pub fn draw(
    canvas: &mut Canvas,
    layer: &Layer,
    text: &Text,
    words: &str,
    font: Option<Font>,
) -> Result<(), Error> {
    if let Some(colour) = text.background {
        canvas.fill_frame(layer, layer.frame, Shader::SolidColor(colour));
    }
    let mut faces = Faces::new(font, text.weight);
    let written: Vec<_> = words.trim_end().lines().collect();
    let block = Block {
        text,
        paragraphs: written.iter().map(|line| faces.shape(line)).collect(),
        width: layer.frame.width() - 2.0 * text.padding,
        height: layer.frame.height() - 2.0 * text.padding,
    };
    let (size, lines) = block.fitted(|at| faces.shape(&format!("{}…", written[at])));

    let pitch = size * text.line_height;
    let spare = block.height - pitch * lines.len() as f32;
    let left = layer.frame.x() + text.padding;
    let top = layer.frame.y() + text.padding + spare * text.valign.0;
    // One shape, so that letters which overlap are no darker there.
    let mut path = PathBuilder::new();
    for (row, line) in lines.iter().enumerate() {
        let baseline = pitch * row as f32 + (pitch + line.max_ascent - line.max_descent) / 2.0;
        for glyph in &line.glyphs {
            faces.outline(glyph, (left, (top + baseline).round()), &mut path);
            if path.len() > MAX_SEGMENTS {
                let cause = format!("the outlines of a text have over {MAX_SEGMENTS} segments");
                return Err(Error::TooLarge(cause));
            }
        }
    }
    if let Some(shape) = path.finish() {
        canvas.fill(layer, &shape, Shader::SolidColor(text.color));
    }
    Ok(())
}

impl Block<'_> {
    /// The largest size that fits, and the lines. `elided` gives a paragraph with an ellipsis.
    fn fitted(&self, elided: impl FnMut(usize) -> ShapeLine) -> (f32, Vec<LayoutLine>) {
        let (mut small, mut large) = (self.text.min_size, self.text.size);
        if let Some(lines) = self.lines_if_fitting(large) {
            return (large, lines);
        }
        let Some(mut best) = self.lines_if_fitting(small) else {
            return (small, self.truncated_lines(small, elided));
        };
        while large - small > PRECISION * small {
            let size = (small + large) / 2.0;
            match self.lines_if_fitting(size) {
                Some(lines) => (small, best) = (size, lines),
                None => large = size,
            }
        }
        (small, best)
    }

    fn room_for_lines(&self, size: f32) -> usize {
        let by_height = (self.height + TOLERANCE) / (size * self.text.line_height);
        self.text.lines.min(by_height as usize)
    }

    fn lines_if_fitting(&self, size: f32) -> Option<Vec<LayoutLine>> {
        let lay_out = |paragraph| self.lay_out(paragraph, size, Wrap::Word, Ellipsize::None);
        let lines: Vec<_> = self.paragraphs.iter().flat_map(lay_out).collect();
        let is_narrow = lines.iter().all(|line| line.w <= self.width + TOLERANCE);
        (is_narrow && lines.len() <= self.room_for_lines(size)).then_some(lines)
    }

    fn truncated_lines(
        &self,
        size: f32,
        mut elided: impl FnMut(usize) -> ShapeLine,
    ) -> Vec<LayoutLine> {
        let (mut lines, room) = (Vec::new(), self.room_for_lines(size).max(1));
        for (at, paragraph) in self.paragraphs.iter().enumerate() {
            let left = room - lines.len();
            let end = Ellipsize::End(EllipsizeHeightLimit::Lines(left));
            let mut laid = self.lay_out(paragraph, size, Wrap::WordOrGlyph, end);
            if laid.len() >= left && at + 1 < self.paragraphs.len() {
                laid = self.lay_out(&elided(at), size, Wrap::WordOrGlyph, end);
            }
            lines.extend(laid.into_iter().take(left));
            if lines.len() == room {
                break;
            }
        }
        lines
    }

    fn lay_out(
        &self,
        paragraph: &ShapeLine,
        size: f32,
        wrap: Wrap,
        end: Ellipsize,
    ) -> Vec<LayoutLine> {
        let align = match self.text.align {
            Align::Start => None,
            Align::End => Some(cosmic_text::Align::End),
            Align::Left => Some(cosmic_text::Align::Left),
            Align::Center => Some(cosmic_text::Align::Center),
            Align::Right => Some(cosmic_text::Align::Right),
        };
        let (mut lines, scratch) = (Vec::new(), &mut ShapeBuffer::default());
        let (width, hinting) = (Some(self.width), Hinting::Disabled);
        paragraph.layout_to_buffer(
            scratch, size, width, wrap, end, align, &mut lines, None, hinting,
        );
        lines
    }
}
