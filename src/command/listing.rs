//! Reads a server's reply to `COMMAND`: flags, key specs and tips.

use super::specs::KeySpec;
use super::{Command, CommandId, Effect, Keys, Kind, Merge, Spread, known};
use crate::resp::Frame;

/// One element of the reply.
#[derive(Default)]
pub struct Entry<'a> {
    name: String,
    arity: i32,
    flags: Vec<&'a str>,
    /// The first key, the last, and the step.
    range: [i64; 3],
    tips: Vec<&'a str>,
    key_specs: &'a [Frame],
    subcommands: &'a [Frame],
}

impl<'a> Entry<'a> {
    pub fn parse(frame: &'a Frame) -> Option<Self> {
        let fields = array(frame)?;
        let number = |index: usize| integer(fields.get(index)?);
        let list = |index: usize| fields.get(index).and_then(array).unwrap_or_default();
        Some(Self {
            name: text(fields.first()?)?.to_ascii_lowercase(),
            arity: number(1)?.try_into().ok()?,
            flags: list(2).iter().filter_map(text).collect(),
            range: [number(3)?, number(4)?, number(5)?],
            tips: list(7).iter().filter_map(text).collect(),
            key_specs: list(8),
            subcommands: list(9),
        })
    }

    /// A command that Redis 6.2 has and does not list.
    pub fn unlisted(name: &str, arity: i32) -> Self {
        Self::described(name, arity, if name.starts_with("pubsub") { "" } else { "admin" })
    }

    pub fn described(name: &str, arity: i32, flag: &'a str) -> Self {
        Self { name: name.into(), arity, flags: vec![flag], ..Self::default() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn subcommands(&self) -> impl Iterator<Item = Self> {
        self.subcommands.iter().filter_map(Self::parse)
    }

    /// `None` stands for one that cannot be followed.
    pub fn key_specs(&self) -> impl Iterator<Item = Option<KeySpec>> {
        self.key_specs.iter().map(KeySpec::parse)
    }

    fn has_flag(&self, flag: &str) -> bool {
        self.flags.contains(&flag)
    }

    pub fn command(&self, id: CommandId) -> Command {
        let keys = self.keys().unwrap_or(Keys::None);
        let kind = known::kind(&self.name).unwrap_or_else(|| self.kind_by_flags(keys));
        let effect = known::effect(&self.name).unwrap_or_else(|| self.effect_by_flags());
        let runs_lua = matches!(
            kind,
            Kind::Eval | Kind::EvalSha | Kind::Function | Kind::ScriptLoad | Kind::FunctionLoad
        );
        Command {
            id,
            kind,
            effect,
            spread: known::spread(&self.name)
                .or_else(|| self.spread_by_tips(keys))
                .unwrap_or(Spread::One),
            keys,
            // Modules may leave the arity at zero, and check it themselves.
            arity: if self.arity == 0 { -1 } else { self.arity },
            has_subcommands: self.name.contains('|'),
            touches_data: self.has_flag("readonly") || effect.may_write(),
            may_misframe: runs_lua || self.name == "function|restore" || self.has_flag("module"),
            returns_data: self.has_flag("module") || known::returns_data(&self.name),
            follows_cursor: known::follows_cursor(&self.name),
        }
    }

    fn kind_by_flags(&self, keys: Keys) -> Kind {
        let is_about_data =
            keys != Keys::None || self.has_flag("readonly") || self.has_flag("write");
        // Commands that change a connection are barred from scripts, also under another name.
        let is_about_connection = self.has_flag("noscript") && !self.has_flag("module");
        match (is_about_connection, self.has_flag("admin")) {
            (true, true) => Kind::Foreign,
            (true, false) => Kind::Stateful,
            (false, true) => Kind::Private,
            _ if self.has_flag("module") && !is_about_data && self.subcommands.is_empty() => {
                Kind::Stateful
            }
            _ if self.has_flag("blocking") => Kind::Private,
            _ => Kind::Plain,
        }
    }

    fn effect_by_flags(&self) -> Effect {
        if self.has_flag("write") {
            Effect::Write
        } else if !self.has_flag("readonly") && (self.has_flag("admin") || self.has_flag("module"))
        {
            Effect::Action
        } else {
            Effect::Read
        }
    }

    /// `None` if the tips name no way to merge the replies that we know.
    fn spread_by_tips(&self, keys: Keys) -> Option<Spread> {
        let tip = |name: &str| self.tips.iter().find_map(|tip| tip.strip_prefix(name));
        let merge = match tip("response_policy:") {
            None if keys == Keys::None => return None,
            None => Merge::ByKey,
            Some("all_succeeded") => Merge::First,
            Some("one_succeeded") => Merge::AnySuccess,
            Some("agg_sum") => Merge::Sum,
            Some("agg_min" | "agg_logical_and") => Merge::Least,
            Some("agg_max" | "agg_logical_or") => Merge::Greatest,
            Some(_) => return None,
        };
        let is_splittable = matches!(keys, Keys::Range { first: 1, last: -1, partial: false, .. });
        match tip("request_policy:")? {
            "multi_shard" if is_splittable => Some(Spread::Split(merge)),
            "all_nodes" if merge == Merge::First => Some(Spread::EveryNode),
            "all_shards" | "all_nodes" if keys == Keys::None => Some(Spread::Everywhere(merge)),
            _ => None,
        }
    }

    fn keys(&self) -> Option<Keys> {
        if let Some(keys) = known::movable_keys(&self.name) {
            return Some(keys);
        }
        let ([first, last, step], partial) = (self.range, self.has_flag("movablekeys"));
        if first > 0 && (!partial || self.key_specs.is_empty()) {
            let (first, last, step) =
                (first.try_into().ok()?, last.try_into().ok()?, step.try_into().ok()?);
            return Some(Keys::Range { first, last, step, partial });
        }
        match &self.key_specs().collect::<Vec<_>>()[..] {
            [] => None,
            [Some(spec)] if spec.count_index().is_some() => {
                Some(Keys::Counted { at: spec.count_index()? })
            }
            specs => Some(Keys::Specified { partial: specs.contains(&None) }),
        }
    }
}

fn array(frame: &Frame) -> Option<&[Frame]> {
    if let Frame::Array(elements) = frame { Some(elements) } else { None }
}

pub(super) fn integer(frame: &Frame) -> Option<i64> {
    if let Frame::Integer(number) = frame { Some(*number) } else { None }
}

pub(super) fn text(frame: &Frame) -> Option<&str> {
    match frame {
        Frame::BulkString(bytes) | Frame::SimpleString(bytes) => str::from_utf8(bytes).ok(),
        _ => None,
    }
}

pub(super) fn field<'a>(map: &'a Frame, name: &str) -> Option<&'a Frame> {
    array(map)?.chunks_exact(2).find(|pair| text(&pair[0]) == Some(name)).map(|pair| &pair[1])
}
