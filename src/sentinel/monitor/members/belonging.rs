//! Whether an address is a member's, and whether the process there is that member.

use crate::resp::Info;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Membership {
    /// It is watched, but never given an order.
    #[default]
    Unknown,
    /// The same, but it is in the configuration, so it may be a replica until it shows otherwise.
    Presumed,
    Member,
    /// An operator is taking it out. It counts for as long as it replicates.
    Leaving,
    /// It was taken out, and comes back only by following the master again.
    Left,
}

/// Whether the process that runs at a node's address is of this group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kinship {
    #[default]
    Unproven,
    Kin,
    Stranger,
}

/// The path that a node was started from, when it was last known to be ours.
#[derive(Debug, Default)]
enum ConfigFile {
    #[default]
    Unknown,
    /// The state file names the node as a master, but has no path for it.
    Unrecorded,
    Known(String),
}

#[derive(Debug, Default)]
pub struct Belonging {
    membership: Membership,
    kinship: Kinship,
    config_file: ConfigFile,
    /// It has been the group's master, so its own file may still say that it is one.
    was_master: bool,
}

impl Belonging {
    pub fn is_member(&self) -> bool {
        matches!(self.membership, Membership::Member | Membership::Leaving)
    }

    pub fn is_leaving(&self) -> bool {
        self.membership == Membership::Leaving
    }

    pub fn has_left(&self) -> bool {
        self.membership == Membership::Left
    }

    /// A member whose role is ours to change.
    pub fn is_managed(&self) -> bool {
        self.membership == Membership::Member && self.kinship == Kinship::Kin
    }

    /// A member, whose present run has shown that it is that member.
    pub fn is_ours(&self) -> bool {
        self.is_member() && self.kinship == Kinship::Kin
    }

    pub fn kinship(&self) -> Kinship {
        self.kinship
    }

    pub fn is_stranger(&self) -> bool {
        self.kinship == Kinship::Stranger
    }

    pub fn was_master(&self) -> bool {
        self.was_master
    }

    pub(super) fn presume_member(&mut self) {
        if self.membership == Membership::Unknown {
            self.membership = Membership::Presumed;
        }
    }

    pub(super) fn admit(&mut self) {
        self.membership = Membership::Member;
    }

    pub fn begin_leaving(&mut self) {
        self.membership = Membership::Leaving;
    }

    pub(super) fn finish_leaving(&mut self) {
        debug_assert!(self.is_leaving());
        self.membership = Membership::Left;
    }

    pub(super) fn is_presumed(&self) -> bool {
        self.membership == Membership::Presumed
    }

    pub fn has_another_config_file(&self, info: &Info) -> bool {
        matches!(&self.config_file, ConfigFile::Known(path) if *path != info.config_file)
    }

    pub fn may_have_its_config_file(&self, info: &Info) -> bool {
        matches!(self.config_file, ConfigFile::Unrecorded)
            || self.config_file() == Some(&info.config_file)
    }

    pub fn config_file(&self) -> Option<&str> {
        match &self.config_file {
            ConfigFile::Known(path) => Some(path),
            ConfigFile::Unknown | ConfigFile::Unrecorded => None,
        }
    }

    pub(super) fn recall_config_file(&mut self, path: Option<&str>) {
        self.config_file =
            path.map_or(ConfigFile::Unrecorded, |path| ConfigFile::Known(path.to_owned()));
    }

    /// `info` is the present run's, if it has answered.
    pub(super) fn set_kinship(&mut self, kinship: Kinship, info: Option<&Info>) {
        debug_assert!(self.kinship != Kinship::Kin || kinship == Kinship::Kin, "a run stays ours");
        self.kinship = kinship;
        if let Some(info) = info.filter(|_| kinship == Kinship::Kin) {
            self.config_file = ConfigFile::Known(info.config_file.clone());
        }
    }

    pub(super) fn on_new_run(&mut self) {
        self.kinship = Kinship::Unproven;
    }

    pub(super) fn note_mastership(&mut self) {
        self.was_master = true;
    }

    pub(super) fn absorb(&mut self, twin: &Self) {
        self.was_master |= twin.was_master;
        if twin.is_member() && !self.is_member() {
            self.membership = twin.membership;
        }
    }
}
