//! Every test against real servers, in one binary so that it links once. See `docs/testing.md`.

#[path = "../support/mod.rs"]
mod support;

mod chaos;
mod clients;
mod cluster;
mod data_path;
mod harness;
mod ops;
mod sentinel;
mod stand_in;
