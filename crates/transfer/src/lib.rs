//! Importing folders into a Thumbring cluster, and exporting its files.
