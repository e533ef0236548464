//! The commands of one group's servers, built from their reply to `COMMAND`.

use foldhash::HashMap;

use super::keys::KeyIter;
use super::listing::Entry;
use super::specs::KeySpec;
use super::{Command, Effect, Keys, Kind, Refusal, Spread, common, known};
use crate::resp::{Frame, Request};

const LONGEST_NAME: usize = 64;
/// Also bounds the `command` label of the metrics.
const MOST_COMMANDS: usize = 4096;

/// Keeps its meaning in every later catalog of the same group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommandId(u16);

impl CommandId {
    pub const INTERNAL: Self = Self(1);

    pub fn is_known(self) -> bool {
        self != UNKNOWN.id
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Debug)]
pub struct Catalog {
    names: Vec<String>,
    commands: Vec<Command>,
    /// By index, for the commands with [`Keys::Specified`].
    key_specs: HashMap<usize, Vec<KeySpec>>,
    by_name: HashMap<Box<[u8]>, CommandId>,
    /// The same again for short names, which are looked up without leaving the registers.
    by_packed_name: HashMap<u128, CommandId>,
}

/// It may come from a module loaded a moment ago, so assume the worst.
const UNKNOWN: Command = Command {
    id: CommandId(0),
    kind: Kind::Foreign,
    effect: Effect::Write,
    spread: Spread::One,
    keys: Keys::None,
    arity: -1,
    has_subcommands: false,
    touches_data: true,
    may_misframe: false,
    returns_data: true,
    follows_cursor: false,
};

/// Stands for the commands that the proxy sends of its own accord.
const INTERNAL: Command = Command {
    id: CommandId::INTERNAL,
    kind: Kind::Plain,
    effect: Effect::Read,
    touches_data: false,
    ..UNKNOWN
};

/// A server compares names as C strings, and so may take `reply\0junk` for `reply`.
const DISGUISED: Command = Command { kind: Kind::Refused(Refusal::Disguised), ..UNKNOWN };

impl Default for Catalog {
    fn default() -> Self {
        Self {
            names: vec!["unknown".into(), String::new()],
            commands: vec![UNKNOWN, INTERNAL],
            key_specs: HashMap::default(),
            by_name: HashMap::default(),
            by_packed_name: HashMap::default(),
        }
    }
}

impl Catalog {
    /// The catalog of a server that gave `listing`, keeping the ids that this one has given out.
    pub fn revised(&self, listing: &[Frame]) -> Self {
        self.with_entries(listing.iter().filter_map(Entry::parse))
    }

    /// For servers that will not say: the commands that all have, without their keys.
    pub fn assumed(&self) -> Self {
        self.with_entries(common::entries())
    }

    fn with_entries<'a>(&self, entries: impl Iterator<Item = Entry<'a>>) -> Self {
        let mut catalog =
            Self { names: self.names.clone(), commands: self.commands.clone(), ..Self::default() };
        for entry in entries {
            catalog.insert(&entry);
            for subcommand in entry.subcommands() {
                catalog.insert(&subcommand);
            }
        }
        for &(name, arity) in known::UNLISTED {
            let container = name.split_once('|').map(|(container, _)| container);
            if !catalog.has(name) && container.is_none_or(|container| catalog.has(container)) {
                catalog.insert(&Entry::unlisted(name, arity));
            }
        }
        catalog
    }

    fn insert(&mut self, entry: &Entry<'_>) {
        let index = self.names.iter().position(|name| name == entry.name());
        let index = index.unwrap_or(self.names.len());
        if index >= MOST_COMMANDS || entry.name().len() > LONGEST_NAME {
            return;
        }
        let command = entry.command(CommandId(index as u16));
        if index == self.names.len() {
            self.names.push(entry.name().to_owned());
            self.commands.push(command);
        }
        self.commands[index] = command;
        if matches!(command.keys, Keys::Specified { .. }) {
            self.key_specs.insert(index, entry.key_specs().flatten().collect());
        }
        self.by_name.insert(entry.name().as_bytes().into(), command.id);
        self.by_packed_name
            .extend(pack(entry.name().as_bytes()).map(|packed| (packed, command.id)));
        if let Some((container, _)) = entry.name().split_once('|')
            && let Some(id) = self.by_name.get(container.as_bytes())
        {
            self.commands[id.index()].has_subcommands = true;
        }
    }

    /// No server has been asked yet.
    pub fn is_blank(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn has(&self, name: &str) -> bool {
        self.by_name.contains_key(name.as_bytes())
    }

    pub fn name(&self, id: CommandId) -> &str {
        &self.names[id.index()]
    }

    /// Whether we know what it does by its name, and not only from the server's flags.
    pub fn is_familiar(&self, id: CommandId) -> bool {
        known::kind(self.name(id)).is_some()
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    #[inline]
    pub fn get(&self, id: CommandId) -> Command {
        self.commands[id.index()]
    }

    /// The same as [`Self::lookup`], unless the request has the wrong number of arguments.
    #[inline]
    pub fn classify(&self, request: Request<'_>) -> Command {
        let command = self.lookup(request);
        if command.accepts(request.arguments().len()) { command } else { command.malformed() }
    }

    #[inline]
    pub fn lookup(&self, request: Request<'_>) -> Command {
        let mut arguments = request.arguments();
        let name = arguments.next().unwrap_or_default();
        let id = match pack(name) {
            Some(packed) => self.by_packed_name.get(&packed).copied(),
            None => self.find(&[name]),
        };
        let Some(command) = id.map(|id| self.get(id)) else {
            return if name.contains(&0) { DISGUISED } else { UNKNOWN };
        };
        if !command.has_subcommands {
            command
        } else if name.contains(&b'|') {
            UNKNOWN
        } else {
            let subcommand = arguments.next().unwrap_or_default();
            match self.find(&[name, b"|", subcommand]) {
                Some(id) => self.get(id),
                None if subcommand.contains(&0) => DISGUISED,
                None => command,
            }
        }
    }

    #[inline]
    pub fn keys<'a>(&self, command: Command, request: Request<'a>) -> KeyIter<'a> {
        if !matches!(command.keys, Keys::Specified { .. }) {
            return command.keys.stepped(request);
        }
        let words: Vec<&[u8]> = request.arguments().collect();
        let specs = self.key_specs.get(&command.id.index()).into_iter().flatten();
        KeyIter::Listed(specs.flat_map(|spec| spec.keys(&words)).collect::<Vec<_>>().into_iter())
    }

    /// Looks up the name that `pieces` spell, in any case.
    fn find(&self, pieces: &[&[u8]]) -> Option<CommandId> {
        let (mut name, mut length) = ([0; LONGEST_NAME], 0);
        for piece in pieces {
            name.get_mut(length..length + piece.len())?.copy_from_slice(piece);
            length += piece.len();
        }
        name.make_ascii_lowercase();
        self.by_name.get(&name[..length]).copied()
    }
}

/// A short name in lower case, behind a one that marks its length.
#[inline]
fn pack(name: &[u8]) -> Option<u128> {
    let append = |packed: u128, byte: &u8| packed << 8 | u128::from(byte.to_ascii_lowercase());
    (name.len() < size_of::<u128>()).then(|| name.iter().fold(1, append))
}
