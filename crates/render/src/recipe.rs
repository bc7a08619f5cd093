//! What is asked for, and the size that this gives a picture.

use crate::{Error, Limits};

/// Sides are in pixels of the upright picture. With only one, the other keeps the proportions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Recipe {
    pub width: Option<u32>,
    pub height: Option<u32>,
    pub fit: Fit,
    /// From 1 to 100. PNG has no use for it.
    pub quality: Option<u8>,
    /// If `None`, the source's own, or PNG for a GIF.
    pub format: Option<Format>,
}

/// How a picture is fitted into a box of other proportions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Fit {
    /// The whole picture, scaled to fit inside the box.
    #[default]
    Contain,
    /// The middle of the picture, cropped to the box's proportions.
    Cover,
    /// The whole picture, distorted to fill the box.
    Stretch,
}

impl std::str::FromStr for Fit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "contain" => Ok(Self::Contain),
            "cover" => Ok(Self::Cover),
            "stretch" => Ok(Self::Stretch),
            _ => Err(format!(
                "found {text:?}, expected contain, cover or stretch"
            )),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Format {
    Jpeg,
    Png,
    Webp,
    Avif,
}

impl Format {
    /// A stored variant records its format as an index into this list. Add a format at the end.
    pub const ALL: [Self; 4] = [Self::Jpeg, Self::Png, Self::Webp, Self::Avif];

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Jpeg => "image/jpeg",
            Self::Png => "image/png",
            Self::Webp => "image/webp",
            Self::Avif => "image/avif",
        }
    }

    pub fn name(self) -> &'static str {
        &self.media_type()["image/".len()..]
    }

    /// AVIF needs the `avif` feature.
    pub fn is_built(self) -> bool {
        self != Self::Avif || cfg!(feature = "avif")
    }

    pub(crate) fn default_quality(self) -> u8 {
        match self {
            Self::Avif => 70,
            _ => 80,
        }
    }

    pub(crate) fn max_side(self) -> u32 {
        match self {
            Self::Webp | Self::Avif => 16_383,
            Self::Jpeg | Self::Png => 65_500,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Geometry {
    /// The part of the source that is used: left, top, width and height. It is centred, and so is
    /// the same however the picture is mirrored.
    pub crop: [f64; 4],
    pub width: u32,
    pub height: u32,
}

impl Geometry {
    pub fn pixels(&self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    /// Checks the result's size against the limits.
    pub fn check(&self, format: Format, limits: &Limits) -> Result<(), Error> {
        let Self { width, height, .. } = *self;
        let (most, longest) = (limits.output_pixels, format.max_side());
        let fault = |limit| Error::TooLarge(format!("it would be {width} x {height}, and {limit}"));
        if self.pixels() > most {
            return Err(fault(format!("a variant may have {most} pixels")));
        }
        if width.max(height) > longest {
            return Err(fault(format!("a side may be {longest} in that format")));
        }
        Ok(())
    }

    /// How many source pixels make one pixel of the result, along the side that shrinks least.
    pub fn reduction(&self) -> f64 {
        let [_, _, width, height] = self.crop;
        (width / f64::from(self.width)).min(height / f64::from(self.height))
    }
}

impl Recipe {
    /// The same recipe for a picture that is stored on its side.
    pub(crate) fn transposed(self) -> Self {
        Self {
            width: self.height,
            height: self.width,
            ..self
        }
    }

    pub(crate) fn geometry(&self, width: u32, height: u32) -> Geometry {
        let source = [width, height].map(f64::from);
        let wanted = [self.width, self.height].map(|side| side.map(|side| f64::from(side.max(1))));
        let (used, size) = match (self.fit, wanted) {
            (Fit::Cover, [Some(w), Some(h)]) => {
                let scale = (w / source[0]).max(h / source[1]);
                let used = [(w / scale).min(source[0]), (h / scale).min(source[1])];
                (used, if scale > 1.0 { used } else { [w, h] })
            }
            (Fit::Stretch, [Some(w), Some(h)]) => (source, [w.min(source[0]), h.min(source[1])]),
            _ => {
                let scale = |side: usize| wanted[side].map_or(1.0, |it| it / source[side]);
                let scale = scale(0).min(scale(1)).min(1.0);
                (source, source.map(|side| side * scale))
            }
        };
        let size = size.map(|side| side.round().max(1.0));
        // A crop on whole pixels is only copied, while a crop between pixels would be blurred.
        let is_unscaled =
            (0..2).all(|side| (used[side] - size[side]).abs() < 1.0) && used != source;
        let used = if is_unscaled { size } else { used };
        let [left, top] = [0, 1].map(|side| match (source[side] - used[side]) / 2.0 {
            margin if is_unscaled => margin.floor(),
            margin => margin,
        });
        Geometry {
            crop: [left, top, used[0], used[1]],
            width: size[0] as u32,
            height: size[1] as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_recipe_enlarges_a_picture_or_leaves_its_box_or_its_source() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..20_000 {
            let [w, h, width, height] = [(); 4].map(|()| {
                let most = 1 << random.u32(0..14);
                random.u32(1..=most)
            });
            let recipe = Recipe {
                width: random.bool().then_some(w),
                height: random.bool().then_some(h),
                fit: [Fit::Contain, Fit::Cover, Fit::Stretch][random.usize(..3)],
                ..Recipe::default()
            };
            let made = recipe.geometry(width, height);
            let case = format!("{recipe:?} of {width} x {height}: {made:?}");
            let most = |wanted: Option<u32>, side: u32| wanted.unwrap_or(side).min(side);
            assert!(
                (1..=most(recipe.width, width)).contains(&made.width),
                "{case}"
            );
            assert!(
                (1..=most(recipe.height, height)).contains(&made.height),
                "{case}"
            );
            let [left, top, across, down] = made.crop;
            assert!(
                left >= 0.0 && across > 0.0 && left + across <= width.into(),
                "{case}"
            );
            assert!(
                top >= 0.0 && down > 0.0 && top + down <= height.into(),
                "{case}"
            );
        }
    }
}
