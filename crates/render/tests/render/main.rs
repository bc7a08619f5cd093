//! Pictures are made here, rendered, and judged by their pixels.

mod cards;
mod colours;
mod flaws;
mod formats;
mod shapes;
mod support;
