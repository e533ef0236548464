//! The passwords, certificates and ACL files that settings were read from, to notice a change.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use sha1_smol::{Digest, Sha1};

const MOST_READ: u64 = 16 << 20;

/// Compares content, not times: Kubernetes swaps a link, and a file may be rewritten unchanged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SecretFiles(BTreeMap<PathBuf, Option<Digest>>);

impl SecretFiles {
    /// Call it before the file is read, so that a change in between is seen later.
    pub fn note(&mut self, path: &Path) {
        self.0.insert(path.to_owned(), digest(path));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The same files, as they are now.
    pub fn read_again(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), digest(path))).collect())
    }

    pub fn changed_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a Path> {
        let changed = self.0.iter().filter(|&(path, digest)| earlier.0.get(path) != Some(digest));
        changed.map(|(path, _)| path.as_path())
    }
}

fn digest(path: &Path) -> Option<Digest> {
    // Reading a pipe, such as /dev/stdin, would take the secret out of it.
    if !path.is_file() {
        return None;
    }
    let mut content = Vec::new();
    File::open(path).ok()?.take(MOST_READ).read_to_end(&mut content).ok()?;
    Some(Sha1::from(content).digest())
}
