//! New settings, after SIGHUP, a changed secret or a command: they apply as a whole, or not at all.

use std::mem::discriminant;
use std::sync::Arc;

use tracing::{error, info, warn};

use super::ports::BindError;
use super::secret_watch::SecretWatch;
use super::source::{Refresh, Source};
use super::supervisor::{Supervisor, log_listening, start_group};
use crate::admin::Group;
use crate::config::{Config, GroupSettings, Problems};

#[derive(Debug, thiserror::Error)]
enum ReloadError {
    #[error(transparent)]
    File(#[from] Problems),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("{0:?} changes between [[master]] and [[cluster]], which needs a restart")]
    Kind(String),
}

impl Supervisor {
    pub async fn reload(&mut self) {
        let failure = self.refresh(Refresh::All).await.err().map(|error| error.to_string());
        match &failure {
            Some(reason) => {
                reason.lines().for_each(|line| error!("reload failed, nothing changed: {line}"));
            }
            None => info!("reloaded {}", self.source.path().display()),
        }
        self.watched.reload_error.replace(failure);
    }

    pub async fn take_new_secrets(&mut self, paths: &str) {
        const FAILED: &str = "a secret has changed, and the old one stays in force";
        match self.refresh(Refresh::Secrets).await {
            Ok(()) => {
                info!("took the new content of {paths}");
                // An edit that SIGHUP refused is still not in force, so its error stays.
                self.watched.reload_error.borrow_mut().take_if(|error| error.starts_with(FAILED));
            }
            Err(cause) => {
                error!("{FAILED}: {cause}");
                self.watched.reload_error.replace(Some(format!("{FAILED}: {cause}")));
            }
        }
    }

    /// Puts in force what a command has made of the `sentinel.conf`.
    pub fn apply_conf(&mut self) {
        let Source::Conf(source) = &mut self.source else { return };
        let (mut config, warnings) = source.config().expect("no command changes the port");
        warnings.iter().for_each(|warning| warn!("{warning}"));
        // The master is monitored even if its data port cannot be opened.
        for group in &mut config.groups {
            for listen in [&mut group.listen, &mut group.read_listen] {
                listen.take_if(|at| {
                    self.ports.bind(&at.address).inspect_err(|e| error!("{e}")).is_err()
                });
            }
        }
        self.apply(config);
        self.close_unused_ports();
    }

    async fn refresh(&mut self, refresh: Refresh) -> Result<(), ReloadError> {
        let outcome = self.prepare(refresh).await.map(|(source, config)| {
            self.secret_watch = SecretWatch::start(source.secret_files().clone());
            self.source = source;
            self.apply(config);
        });
        self.close_unused_ports();
        outcome
    }

    fn close_unused_ports(&mut self) {
        let config = &self.config;
        self.ports.retain(|address| {
            *address == config.admin.listen || config.listeners().any(|at| at.address == *address)
        });
    }

    /// Does all that can fail.
    async fn prepare(&mut self, refresh: Refresh) -> Result<(Source, Config), ReloadError> {
        let (source, (mut config, warnings)) = self.source.refreshed(refresh).await?;
        for new in &config.groups {
            let old = self.config.groups.iter().find(|old| old.name == new.name);
            if old.is_some_and(|old| discriminant(&old.kind) != discriminant(&new.kind)) {
                return Err(ReloadError::Kind(new.name.clone()));
            }
        }
        let restart_needed = keep_fixed_keys(&self.config, &mut config);
        config.listeners().try_for_each(|listen| self.ports.bind(&listen.address))?;

        warnings.iter().for_each(|warning| warn!("{warning}"));
        for key in &restart_needed {
            warn!("`{key}` has changed, and needs a restart; the old value stays until then");
        }
        self.watched.restart_needed.replace(restart_needed);
        Ok((source, config))
    }

    fn apply(&mut self, config: Config) {
        let sentinel = &self.watched.sentinel;
        self.log.set_level(config.log.level);
        sentinel.update_settings(&config);

        let mut old = self.watched.groups.take();
        let next = |settings: &GroupSettings| {
            let Some(survivor) =
                old.extract_if(.., |group| group.settings.name == settings.name).next()
            else {
                log_listening(settings);
                return start_group(settings, sentinel);
            };
            let settings = Arc::new(settings.clone());
            match &survivor.follower {
                Some(follower) => follower.update(Arc::clone(&settings)),
                None => sentinel.update_group(Arc::clone(&settings)),
            }
            Group { settings, ..survivor }
        };
        self.watched.groups.replace(config.groups.iter().map(next).collect());
        for removed in old {
            info!(master = removed.settings.name, "removed; its clients are closed");
            if removed.follower.is_none() {
                sentinel.remove_group(&removed.settings.name);
            }
        }
        self.config = config;
        self.serve_groups();
    }
}

/// Puts back the values that only a restart can change, and returns their keys.
fn keep_fixed_keys(old: &Config, new: &mut Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(old: &T, new: &mut T) -> bool {
        std::mem::replace(new, old.clone()) != *old
    }
    let addresses = |config: &Config| -> Vec<_> {
        config.sentinel.listeners().map(|listen| listen.address.clone()).collect()
    };
    let moved = addresses(old) != addresses(new);
    let has_new_role = old.sentinel.role != new.sentinel.role;
    let changes = [
        ("threads", keep(&old.threads, &mut new.threads)),
        ("admin.listen", keep(&old.admin.listen, &mut new.admin.listen)),
        ("log.format", keep(&old.log.format, &mut new.log.format)),
        ("sentinel.role", has_new_role),
        ("sentinel.listen", moved),
        ("sentinel.state-file", keep(&old.sentinel.state_file, &mut new.sentinel.state_file)),
    ];
    if moved || has_new_role {
        // The rest of the table, such as `announce` and the password, is meant for the new port.
        new.sentinel.clone_from(&old.sentinel);
    }
    changes.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect()
}
