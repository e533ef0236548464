//! Real client libraries, on their default settings. Their programs are in `tests/clients/`.

mod busy;
mod cluster;
mod failover;
mod redis_py_suite;
mod redis_rs;
mod workload;
