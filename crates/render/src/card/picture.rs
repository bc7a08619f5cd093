//! A picture in a layer. Unlike a variant it may be enlarged, since its frame must be filled.

use tiny_skia::{FilterQuality, Pattern, Rect, SpreadMode, Transform};

use super::canvas::{Canvas, View, pixmap_of};
use crate::decode::Header;
use crate::job::Resizing;
use crate::recipe::Geometry;
use crate::template::Layer;
use crate::{Error, Fit, Limits, damaged};

pub struct Picture<B> {
    resizing: Resizing<B>,
    /// The part of its layer's box that the picture covers.
    frame: Rect,
}

impl<B: AsRef<[u8]>> Picture<B> {
    pub fn plan(
        source: B,
        within: Rect,
        fit: Fit,
        view: View,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let header = Header::read(source.as_ref(), limits)?;
        let is_turned = header.orientation.swaps_sides();
        let stored = [header.width, header.height].map(f64::from);
        let upright = swapped_if(is_turned, stored);
        let room = [within.width(), within.height()].map(f64::from);
        let scales = [room[0] / upright[0], room[1] / upright[1]];
        let (used, taken) = match fit {
            Fit::Stretch => (upright, room),
            Fit::Contain => (upright, upright.map(|side| side * scales[0].min(scales[1]))),
            Fit::Cover => (room.map(|side| side / scales[0].max(scales[1])), room),
        };
        let [width, height] = taken.map(|side| side as f32);
        let x = within.x() + (within.width() - width) / 2.0;
        let y = within.y() + (within.height() - height) / 2.0;
        let (frame, size) = view.snap(Rect::from_xywh(x, y, width, height).unwrap_or(within));

        let (used, [width, height]) = (swapped_if(is_turned, used), swapped_if(is_turned, size));
        let used = [0, 1].map(|side| used[side].min(stored[side]));
        let [left, top] = [0, 1].map(|side| (stored[side] - used[side]) / 2.0);
        let geometry = Geometry {
            crop: [left, top, used[0], used[1]],
            width,
            height,
        };
        let resizing = Resizing {
            source,
            header,
            geometry,
        };
        Ok(Self { resizing, frame })
    }

    pub fn source_pixels(&self) -> u64 {
        let header = &self.resizing.header;
        u64::from(header.width) * u64::from(header.height)
    }

    pub fn memory(&self) -> u64 {
        // Three more RGBA copies can exist while it is converted, turned upright and drawn.
        self.resizing.memory() + 3 * 4 * self.resizing.geometry.pixels()
    }

    pub fn draw(self, canvas: &mut Canvas, layer: &Layer) -> Result<(), Error> {
        let pixmap = pixmap_of(&self.resizing.run()?).ok_or_else(|| damaged("it has no pixels"))?;
        let frame = self.frame;
        let across = frame.width() / pixmap.width() as f32;
        let down = frame.height() / pixmap.height() as f32;
        let place = Transform::from_scale(across, down).post_translate(frame.x(), frame.y());
        // Unless it is rotated, its pixels already line up with the canvas's.
        let quality = match layer.rotate {
            0.0 => FilterQuality::Nearest,
            _ => FilterQuality::Bilinear,
        };
        let pattern = Pattern::new(pixmap.as_ref(), SpreadMode::Pad, quality, 1.0, place);
        canvas.fill_frame(layer, frame, pattern);
        Ok(())
    }
}

fn swapped_if<T>(swaps: bool, [first, second]: [T; 2]) -> [T; 2] {
    if swaps {
        [second, first]
    } else {
        [first, second]
    }
}
