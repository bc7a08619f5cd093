//! The one API that Thumbring's front ends call.
