//! From `proxy.toml` to settings.

use std::num::NonZeroUsize;
use std::path::Path;

use toml::de::DeTable;
use tracing::Level;

use super::group::Groups;
use super::section::{Section, Source};
use super::stock::{Additions, Invocation, SentinelConf};
use super::{
    AdminSettings, Config, Limits, LogFormat, LogSettings, Problem, Problems, SecretFiles,
    TextFile, voter,
};

const MOST_THREADS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Run,
    /// To go on running. What only a start needs, such as a writable disk, is not checked.
    Reload,
    /// To log in to the fleet as a proxy would, perhaps as another user than the proxy's.
    Examine,
    /// To log in to a running proxy's Sentinel port. Mistakes become warnings.
    Command,
    /// To find a running proxy's admin port. Mistakes become warnings.
    Locate,
}

impl Purpose {
    pub(super) fn is_to_serve(self) -> bool {
        matches!(self, Self::Run | Self::Reload)
    }

    fn excuses_mistakes(self) -> bool {
        matches!(self, Self::Command | Self::Locate)
    }

    /// Secrets that are not needed are left alone, since an operator's shell may not have them.
    pub(super) fn needs_secrets_of(self, table: &str) -> bool {
        match self {
            Self::Run | Self::Reload | Self::Examine => true,
            Self::Command => table.starts_with("sentinel") || table == "master.connect-tls",
            Self::Locate => false,
        }
    }
}

#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// Every setting, with defaults filled in and secrets masked.
    pub effective: toml::Table,
    pub warnings: Problems,
    /// What was read.
    pub file: TextFile,
    pub secret_files: SecretFiles,
}

/// Reads the file, and the secrets and certificates that it names. Touches no network.
pub fn load(path: &Path, purpose: Purpose) -> Result<Loaded, Problems> {
    let file = TextFile::read(path).map_err(|error| unreadable(path, &error))?;
    if is_sentinel_conf(&file) && !purpose.is_to_serve() {
        return load_sentinel_conf(path, file, purpose);
    }
    load_text(path, file, purpose)
}

/// As [`load`], with `file` standing for what `path` holds.
pub fn load_text(path: &Path, file: TextFile, purpose: Purpose) -> Result<Loaded, Problems> {
    let absolute = std::path::absolute(path).map_err(|error| unreadable(path, &error))?;
    let (table, syntax_errors) = DeTable::parse_recoverable(&file.text);
    let syntax = syntax_errors.first().map(|error| syntax_problem(&file, error));
    if !purpose.excuses_mistakes() && syntax.is_some() {
        return Err(Problems::new(path, syntax));
    }

    let (errors, warnings, secret_files) = Default::default();
    let directory = absolute.parent().unwrap_or(&absolute);
    let source = Source { file: &file, directory, purpose, errors, warnings, secret_files };
    let mut root = Section::root(&source, table.get_ref());
    let config = read(&mut root);
    let effective = root.finish();
    let (errors, secret_files) = (source.errors.take(), source.secret_files.take());
    // A running proxy is most wanted after a reload has refused this very file.
    let warnings = if purpose.excuses_mistakes() {
        syntax.map_or(errors, |syntax| vec![syntax])
    } else if errors.is_empty() {
        source.warnings.take()
    } else {
        return Err(Problems::new(path, errors));
    };
    drop(table);
    Ok(Loaded { config, effective, warnings: Problems::new(path, warnings), file, secret_files })
}

fn unreadable(path: &Path, error: &std::io::Error) -> Problems {
    let fix = "pass the path of a readable proxy.toml with --config";
    Problems::new(path, [Problem::new(format!("cannot read the file: {error}"), fix)])
}

fn is_sentinel_conf(file: &TextFile) -> bool {
    let starts = ["sentinel monitor ", "sentinel myid "];
    file.text.lines().any(|line| starts.iter().any(|start| line.starts_with(start)))
}

/// For the commands that ask a running process, or examine its fleet.
fn load_sentinel_conf(path: &Path, file: TextFile, purpose: Purpose) -> Result<Loaded, Problems> {
    let (conf, _) = SentinelConf::read(&Invocation { path: path.to_owned(), options: Vec::new() })?;
    let derive = || {
        let mut additions = Additions::from_environment()?;
        additions.assign(&conf.master_names());
        let certificates = match purpose {
            Purpose::Locate => Default::default(),
            _ => conf.server.tls.load()?,
        };
        conf.config(&conf.server.bind_addresses()?, &certificates, &additions)
    };
    let mut config = derive().map_err(|problem| Problems::new(path, [problem]))?;
    for (group, master) in config.groups.iter_mut().zip(&conf.masters) {
        master.add_seeds_to(group);
    }
    let (effective, secret_files) = Default::default();
    Ok(Loaded { config, effective, warnings: Problems::new(path, []), file, secret_files })
}

fn syntax_problem(file: &TextFile, error: &toml::de::Error) -> Problem {
    let line = file.line_at(error.span().map_or(0, |span| span.start));
    let text = file.text.lines().nth(line - 1).unwrap_or_default();
    let fix = if is_sentinel_conf(file) {
        "this looks like a sentinel.conf; run it with `proxy FILE --sentinel`, or convert it with `proxy import`"
    } else if error.message().contains("duplicate") {
        "keep one of the two; each group starts with its own [[master]] line"
    } else if text.contains(TextFile::UNDECODABLE) {
        "save the file as UTF-8"
    } else if text.starts_with("```") {
        "remove this line, which came with a copy from Markdown"
    } else if text.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if text.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "replace the non-breaking spaces with plain ones"
    } else {
        "write key = value, with text, addresses, durations and sizes in quotes: hold = \"10s\""
    };
    Problem::new(format!("not valid TOML: {}", error.message()), fix).on_line(line)
}

fn read(root: &mut Section) -> Config {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let threads = root.count("threads", cores, 1);
    if threads > MOST_THREADS {
        root.error("threads", format!("`threads` is over {MOST_THREADS}"), "use one per core");
    }
    let protected_mode = root.flag("protected-mode", true);
    let drain_timeout = root.duration("drain-timeout", Config::DRAIN_TIMEOUT);

    let mut seen = Groups::default();
    let mut groups = root.tables("master", |section| seen.master(section));
    groups.extend(root.tables("cluster", |section| seen.cluster(section)));
    if groups.is_empty() && root.source.errors.borrow().is_empty() {
        let fix = "add a [[master]] table with `name`, `listen` and `nodes`";
        root.error("master", "there is nothing to proxy", fix);
    }
    Config {
        threads: NonZeroUsize::new(threads).unwrap_or(NonZeroUsize::MIN),
        protected_mode,
        drain_timeout,
        sentinel: root
            .table("sentinel", |section| voter::read(section, &mut seen, &groups, protected_mode)),
        admin: root.table("admin", |section| admin(section, &mut seen)),
        log: root.table("log", log),
        limits: root.table("limits", limits),
        groups,
    }
}

fn admin(section: &mut Section, seen: &mut Groups) -> AdminSettings {
    if let Some(listen) = seen.ports.read(section, "listen") {
        return AdminSettings::at(listen);
    }
    let default = AdminSettings::default();
    AdminSettings { listen: seen.ports.claim(section, "listen", default.listen), ..default }
}

fn log(section: &mut Section) -> LogSettings {
    let levels = [
        ("info", Level::INFO),
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("debug", Level::DEBUG),
    ];
    LogSettings {
        level: section.choice("level", &levels),
        format: section.choice("format", &[("text", LogFormat::Text), ("json", LogFormat::Json)]),
    }
}

fn limits(section: &mut Section) -> Limits {
    const KIB: usize = 1 << 10;
    let default = Limits::default();
    Limits {
        max_clients: section.count("max-clients", default.max_clients, 1),
        max_value_size: section.size("max-value-size", default.max_value_size, KIB),
        max_arguments: section.count("max-arguments", default.max_arguments, 1),
        client_input_buffer: section.size("client-input-buffer", default.client_input_buffer, KIB),
        subscriber_output_buffer: section.size(
            "subscriber-output-buffer",
            default.subscriber_output_buffer,
            KIB,
        ),
        client_output_buffer: section.size(
            "client-output-buffer",
            default.client_output_buffer,
            KIB,
        ),
        held_size: section.size("held-size", default.held_size, 0),
        script_cache_size: section.size("script-cache-size", default.script_cache_size, 0),
        idle_connections: section.count("idle-connections", default.idle_connections, 0),
        handshake_timeout: section.timeout("handshake-timeout", default.handshake_timeout),
    }
}
