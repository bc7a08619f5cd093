//! The cluster mends itself: after lost events, a failing Redis, long absences and bad disks.
//!
//! Unless a test sets `compare_every` or `scrub_every`, those timers are far too slow to help, so
//! the test shows that the fault itself sets off the repair.

mod absence;
mod batches;
mod causes;
mod clocks;
mod comparison;
mod damage;
mod downloads;
mod durability;
mod expiry;
mod full_disk;
mod full_ring_change;
mod links;
mod losses;
mod lost_removals;
mod operator;
mod outside_changes;
mod pauses;
mod read_errors;
mod redis_outage;
mod redis_setups;
mod rehearsal;
mod restore;
mod support;
mod sync_order;
mod trace;
mod wiped_disk;
