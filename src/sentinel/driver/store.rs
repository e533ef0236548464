//! The driver saves through `storage`.

pub use crate::sentinel::storage::{Store, StoreError};
