//! Reading Thumbring's YAML settings, with errors that name the line and the remedy.
