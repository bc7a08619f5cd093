//! Tests of format 2.

mod attributes;
mod compaction;
mod damage;
mod failures;
mod faulty;
mod model;
mod rig;
mod shortcuts;
mod upgrade;
