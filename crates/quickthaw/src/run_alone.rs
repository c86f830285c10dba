//! `quickthaw-run`. All of its code is in the crate of that name, which the build script links in.
#![no_main]
