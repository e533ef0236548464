//! One monitored master: its options, and what the file remembers of its group.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::is_host;
use crate::config::group::{check_name, is_executable};
use crate::config::units::LONGEST;
use crate::config::{GroupKind, GroupSettings, Hooks, MasterSettings, Problem, RenamedCommands};
use crate::net::{Address, Credentials, Secret};

/// Stock Sentinel's defaults, which are not ours.
const DOWN_AFTER: Duration = Duration::from_secs(30);
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(180);
const MOST_RENAMED: usize = 64;

#[derive(Clone, Debug)]
pub struct Master {
    pub name: String,
    pub address: Address,
    pub config_epoch: u64,
    pub leader_epoch: u64,
    pub replicas: Vec<Address>,
    pub voters: Vec<KnownVoter>,
    quorum: u32,
    /// Options that were never set stay out of the file.
    down_after_millis: Option<u64>,
    failover_timeout_millis: Option<u64>,
    reboot_down_after_millis: Option<u64>,
    parallel_syncs: Option<u32>,
    user: Option<String>,
    password: Option<Secret>,
    hooks: Hooks,
    renamed_commands: RenamedCommands,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownVoter {
    pub address: Address,
    /// Old releases wrote none.
    pub id: Option<String>,
}

/// What both a `sentinel` line and `SENTINEL SET` can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MasterOption {
    Quorum,
    DownAfter,
    FailoverTimeout,
    RebootDownAfter,
    ParallelSyncs,
    AuthUser,
    AuthPass,
    NotificationScript,
    ClientReconfigScript,
    RenameCommand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OptionError {
    /// The index of the value at fault.
    BadValue(usize),
    NotExecutable,
}

impl MasterOption {
    /// The first name of each is the one that every stock release reads.
    const NAMES: [(&str, Self); 11] = [
        ("quorum", Self::Quorum),
        ("down-after-milliseconds", Self::DownAfter),
        ("failover-timeout", Self::FailoverTimeout),
        ("master-reboot-down-after-period", Self::RebootDownAfter),
        ("primary-reboot-down-after-period", Self::RebootDownAfter),
        ("parallel-syncs", Self::ParallelSyncs),
        ("auth-user", Self::AuthUser),
        ("auth-pass", Self::AuthPass),
        ("notification-script", Self::NotificationScript),
        ("client-reconfig-script", Self::ClientReconfigScript),
        ("rename-command", Self::RenameCommand),
    ];

    pub fn named(name: &str) -> Option<Self> {
        let found = Self::NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|&(_, option)| option)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|&&(_, option)| option == self).map_or("", |(name, _)| name)
    }

    pub fn value_count(self) -> usize {
        if self == Self::RenameCommand { 2 } else { 1 }
    }

    pub fn is_script(self) -> bool {
        matches!(self, Self::NotificationScript | Self::ClientReconfigScript)
    }
}

impl Master {
    pub fn new(name: &str, address: Address, quorum: u32) -> Result<Self, Problem> {
        check_name(name)?;
        if !is_host(&address.host) || address.port == 0 {
            let fix = "write a host name or an IP address, and then a port";
            return Err(Problem::new("the master's address cannot be dialled", fix));
        }
        if quorum == 0 {
            return Err(Problem::new("the quorum is 0", "write 1 or more"));
        }
        Ok(Self {
            name: name.to_owned(),
            address,
            config_epoch: 0,
            leader_epoch: 0,
            replicas: Vec::new(),
            voters: Vec::new(),
            quorum,
            down_after_millis: None,
            failover_timeout_millis: None,
            reboot_down_after_millis: None,
            parallel_syncs: None,
            user: None,
            password: None,
            hooks: Hooks::default(),
            renamed_commands: RenamedCommands::default(),
        })
    }

    /// `values` has [`MasterOption::value_count`] words. A script's path starts at `dir`.
    pub fn set(
        &mut self,
        option: MasterOption,
        values: &[&str],
        dir: &Path,
    ) -> Result<(), OptionError> {
        let value = values[0];
        let text = Some(value.to_owned()).filter(|text| !text.is_empty());
        let at_least = |least: i64| {
            let number = value.parse::<i64>().ok().filter(|&number| number >= least);
            number.map(i64::unsigned_abs).ok_or(OptionError::BadValue(0))
        };
        let count = || u32::try_from(at_least(1)?).map_err(|_| OptionError::BadValue(0));
        let script = || match text.as_ref().map(|path| dir.join(path)) {
            Some(path) if !is_executable(&path) => Err(OptionError::NotExecutable),
            path => Ok::<Option<PathBuf>, _>(path),
        };
        match option {
            MasterOption::Quorum => self.quorum = count()?,
            MasterOption::DownAfter => self.down_after_millis = Some(at_least(1)?),
            MasterOption::FailoverTimeout => self.failover_timeout_millis = Some(at_least(1)?),
            MasterOption::RebootDownAfter => self.reboot_down_after_millis = Some(at_least(0)?),
            MasterOption::ParallelSyncs => self.parallel_syncs = Some(count()?),
            MasterOption::AuthUser => self.user = text,
            MasterOption::AuthPass => self.password = text.map(Secret::new),
            MasterOption::NotificationScript => self.hooks.notification = script()?,
            MasterOption::ClientReconfigScript => self.hooks.client_reconfig = script()?,
            MasterOption::RenameCommand => {
                if let Some(index) = values.iter().position(|name| name.is_empty()) {
                    return Err(OptionError::BadValue(index));
                }
                if self.renamed_commands.iter().count() >= MOST_RENAMED {
                    return Err(OptionError::BadValue(0));
                }
                self.renamed_commands.rename(value, values[1]);
            }
        }
        Ok(())
    }

    /// Its own, its replicas' and its voters'.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        let voters = self.voters.iter().map(|voter| &voter.address);
        std::iter::once(&self.address).chain(&self.replicas).chain(voters)
    }

    /// As events name it.
    pub fn describe(&self) -> String {
        format!("master {} {} {}", self.name, self.address.host, self.address.port)
    }

    pub fn quorum(&self) -> u32 {
        self.quorum
    }

    /// The options that were set, other than the quorum, each with its values.
    pub(super) fn options(&self) -> Vec<(MasterOption, Vec<String>)> {
        let number = |value: Option<u64>| value.map(|number| number.to_string());
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
        let single = [
            (MasterOption::DownAfter, number(self.down_after_millis)),
            (MasterOption::FailoverTimeout, number(self.failover_timeout_millis)),
            (MasterOption::ParallelSyncs, number(self.parallel_syncs.map(u64::from))),
            (MasterOption::NotificationScript, path(&self.hooks.notification)),
            (MasterOption::ClientReconfigScript, path(&self.hooks.client_reconfig)),
            (MasterOption::AuthPass, self.password.as_ref().map(|word| word.expose().to_owned())),
            (MasterOption::AuthUser, self.user.clone()),
            (MasterOption::RebootDownAfter, number(self.reboot_down_after_millis)),
        ];
        let single = single.into_iter().filter_map(|(option, value)| Some((option, vec![value?])));
        let renamed = self.renamed_commands.iter();
        let renamed = renamed
            .map(|(usual, name)| (MasterOption::RenameCommand, vec![usual.into(), name.into()]));
        single.chain(renamed).collect()
    }

    /// For whoever has to find the group without its state.
    pub fn add_seeds_to(&self, group: &mut GroupSettings) {
        group.nodes = std::iter::once(&self.address).chain(&self.replicas).cloned().collect();
        if let GroupKind::Master(settings) = &mut group.kind {
            settings.sentinels = self.voters.iter().map(|voter| voter.address.clone()).collect();
        }
    }

    pub fn credentials(&self) -> Option<Credentials> {
        Some(Credentials { username: self.user.clone(), password: self.password.clone()? })
    }

    pub fn settings(&self, announce_hostnames: bool) -> MasterSettings {
        let duration = |millis: Option<u64>, default| {
            millis.map_or(default, Duration::from_millis).min(LONGEST)
        };
        let default = MasterSettings::default();
        let down_after = duration(self.down_after_millis, DOWN_AFTER);
        let nameless = self.voters.iter().filter(|voter| voter.id.is_none());
        MasterSettings {
            sentinels: nameless.map(|voter| voter.address.clone()).collect(),
            quorum: self.quorum as usize,
            down_after,
            failover_timeout: duration(self.failover_timeout_millis, FAILOVER_TIMEOUT),
            parallel_syncs: self.parallel_syncs.unwrap_or(1) as usize,
            write_lease: default.write_lease.min(down_after / 2),
            fast_failover: false,
            renamed_commands: self.renamed_commands.clone(),
            reboot_down_after: duration(self.reboot_down_after_millis, Duration::ZERO),
            announce_hostnames: Some(announce_hostnames),
            hooks: self.hooks.clone(),
            ..default
        }
    }
}
