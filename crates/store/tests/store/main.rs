//! Tests of the store crate on real temporary directories, a module a topic.

mod damage;
mod disk;
mod formats;
mod index;
mod marker;
mod packed;
mod reads;
mod segments;
mod writes;
