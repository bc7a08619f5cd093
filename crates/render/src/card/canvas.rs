//! The pixels of a card. Shapes are given in the template's units, whatever size is drawn.

use tiny_skia::{
    Color, ColorU8, FillRule, Paint, Path, PathBuilder, Pixmap, Rect, Shader, Transform,
};

use crate::pixels::{Channels, Pixels};
use crate::recipe::Geometry;
use crate::template::Layer;
use crate::{Error, damaged};

/// How far from a corner a cubic's control points lie, in radii, for it to be a quarter circle.
const CONTROL: f32 = 0.447_715;

/// From the template's units to pixels.
#[derive(Clone, Copy)]
pub struct View(Transform);

impl View {
    pub fn of(geometry: &Geometry) -> Self {
        let [left, top, width, height] = geometry.crop.map(|length| length as f32);
        let (across, down) = (
            geometry.width as f32 / width,
            geometry.height as f32 / height,
        );
        Self(Transform::from_translate(-left, -top).post_scale(across, down))
    }

    /// The nearest frame on whole pixels, whose edges are therefore sharp, and its size in pixels.
    pub fn snap(self, frame: Rect) -> (Rect, [u32; 2]) {
        let along = |from: f32, to: f32, scale: f32, shift: f32| {
            let first = (from * scale + shift).round();
            let count = ((to * scale + shift).round() - first).max(1.0);
            ((first - shift) / scale, count / scale, count as u32)
        };
        let (x, width, across) = along(frame.left(), frame.right(), self.0.sx, self.0.tx);
        let (y, height, down) = along(frame.top(), frame.bottom(), self.0.sy, self.0.ty);
        let snapped = Rect::from_xywh(x, y, width, height);
        (snapped.unwrap_or(frame), [across, down])
    }
}

pub struct Canvas {
    pixmap: Pixmap,
    view: View,
    is_opaque: bool,
}

impl Canvas {
    pub fn new(geometry: &Geometry, background: Color) -> Result<Self, Error> {
        let pixmap = Pixmap::new(geometry.width, geometry.height);
        let mut pixmap = pixmap.ok_or_else(|| damaged("it has no pixels"))?;
        pixmap.fill(background);
        Ok(Self {
            pixmap,
            view: View::of(geometry),
            is_opaque: background.is_opaque(),
        })
    }

    /// Fills a shape that turns with its layer, at the layer's opacity.
    pub fn fill(&mut self, layer: &Layer, shape: &Path, mut shader: Shader<'_>) {
        shader.apply_opacity(layer.opacity);
        let paint = Paint {
            shader,
            ..Paint::default()
        };
        let frame = layer.frame;
        let (x, y) = (
            frame.x() + frame.width() / 2.0,
            frame.y() + frame.height() / 2.0,
        );
        let place = match layer.rotate {
            0.0 => self.view.0,
            degrees => self.view.0.pre_rotate_at(degrees, x, y),
        };
        (self.pixmap).fill_path(shape, &paint, FillRule::Winding, place, None);
    }

    /// Fills a frame, with the layer's corners.
    pub fn fill_frame(&mut self, layer: &Layer, frame: Rect, shader: Shader<'_>) {
        if let Some(shape) = rounded(self.view.snap(frame).0, layer.radius) {
            self.fill(layer, &shape, shader);
        }
    }

    pub fn into_pixels(self) -> Pixels {
        let (width, height) = (self.pixmap.width(), self.pixmap.height());
        let rgba = |bytes| Pixels {
            width,
            height,
            channels: Channels::Rgba,
            bytes,
        };
        match self.is_opaque {
            true => rgba(self.pixmap.take()).without_alpha(),
            false => rgba(self.pixmap.take_demultiplied()),
        }
    }
}

/// `pixels` must not be CMYK.
pub fn pixmap_of(pixels: &Pixels) -> Option<Pixmap> {
    fn convert<const N: usize>(from: &[u8], to: &mut Pixmap, each: impl Fn([u8; N]) -> [u8; 4]) {
        let pixels = to.data_mut().as_chunks_mut().0.iter_mut();
        for (to, &from) in pixels.zip(from.as_chunks().0) {
            *to = each(from);
        }
    }
    let (mut pixmap, bytes) = (Pixmap::new(pixels.width, pixels.height)?, &pixels.bytes);
    match pixels.channels {
        Channels::Grey => convert(bytes, &mut pixmap, |[grey]| [grey, grey, grey, 255]),
        Channels::Rgb => convert(bytes, &mut pixmap, |[r, g, b]| [r, g, b, 255]),
        Channels::Rgba | Channels::Cmyk => convert(bytes, &mut pixmap, |[r, g, b, a]| {
            let colour = ColorU8::from_rgba(r, g, b, a).premultiply();
            [colour.red(), colour.green(), colour.blue(), a]
        }),
    }
    Some(pixmap)
}

fn rounded(frame: Rect, radius: f32) -> Option<Path> {
    let radius = radius.min(frame.width().min(frame.height()) / 2.0);
    if radius == 0.0 {
        return Some(PathBuilder::from_rect(frame));
    }
    let (left, top, right, bottom) = (frame.left(), frame.top(), frame.right(), frame.bottom());
    let mut path = PathBuilder::new();
    path.move_to(left + radius, top);
    // Clockwise: each corner, and the direction in which the outline comes to it.
    for (x, y, across, down) in [
        (right, top, 1.0, 0.0),
        (right, bottom, 0.0, 1.0),
        (left, bottom, -1.0, 0.0),
        (left, top, 0.0, -1.0),
    ] {
        let before = |by: f32| (x - across * by, y - down * by);
        let after = |by: f32| (x - down * by, y + across * by);
        let (start, end) = (before(radius), after(radius));
        let (first, second) = (before(CONTROL * radius), after(CONTROL * radius));
        path.line_to(start.0, start.1);
        path.cubic_to(first.0, first.1, second.0, second.1, end.0, end.1);
    }
    path.close();
    path.finish()
}
