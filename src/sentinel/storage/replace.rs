//! Replaces a file's content so that a crash leaves the old or the new, and never a mixture.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The caller syncs the directory.
pub(super) fn replace(path: &Path, draft: (&Path, File), content: &[u8]) -> io::Result<()> {
    let (draft, mut file) = draft;
    file.write_all(content)?;
    file.sync_data()?;
    fs::rename(draft, path)
}

/// For an operator's file, which holds secrets: its owner and mode stay, and a link stays a link.
///
/// A file that is mounted by itself, or whose directory is closed to us, cannot be replaced. Stock
/// then goes on without saving. We may not vote without saving, so such a file is overwritten.
/// Returns whether the change was atomic.
pub fn replace_keeping_owner(path: &Path, content: &[u8]) -> io::Result<bool> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    // Not `.new`, under which an operator may have staged the next version.
    let draft = beside(&path, ".proxy-draft");
    let Err(error) = replace_through(&path, &draft, content) else { return Ok(true) };
    let _may_not_exist = fs::remove_file(&draft);
    let cannot_rename = matches!(
        error.kind(),
        ErrorKind::ResourceBusy
            | ErrorKind::CrossesDevices
            | ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem
    );
    if cannot_rename { overwrite(&path, content).map(|()| false) } else { Err(error) }
}

fn replace_through(path: &Path, draft: &Path, content: &[u8]) -> io::Result<()> {
    let _left_by_a_crash = fs::remove_file(draft);
    let file = File::options().write(true).create_new(true).mode(0o600).open(draft)?;
    if let Ok(old) = fs::metadata(path) {
        let _only_root_may_give_files_away = fchown(&file, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(&file, None, Some(old.gid())));
        file.set_permissions(old.permissions())?;
    }
    replace(path, (draft, file), content)?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// One write covers all of the old content, so a crash before the cut leaves only blank lines.
fn overwrite(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = File::options().write(true).open(path)?;
    let mut padded = content.to_vec();
    padded.resize(content.len().max(file.metadata()?.len() as usize), b'\n');
    file.write_all(&padded)?;
    file.set_len(content.len() as u64)?;
    file.sync_data()
}
