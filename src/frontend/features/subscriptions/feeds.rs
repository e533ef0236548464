//! The private links that carry a client's messages, kept subscribed to what it wants.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::feed_profile;
use super::topics::{Topic, verb};
use crate::backend::{Claim, Fate, LinkId, Loss, Membership, NodeId};
use crate::command::Channel;
use crate::frontend::call::{Target, slot_of};
use crate::frontend::context::Queue;
use crate::frontend::failure::{Hold, Stall};
use crate::frontend::features::{Port, Purpose};
use crate::frontend::refusal::Refusal;
use crate::frontend::worker::Share;
use crate::resp;
use crate::routing::HintKind;

const RETRY_AFTER: Duration = Duration::from_millis(20);

/// One command on a feed.
#[derive(Debug)]
struct Batch {
    verb: &'static str,
    adds: bool,
    topics: Vec<Topic>,
}

#[derive(Debug)]
struct Feed {
    link: LinkId,
    node: NodeId,
    topics: BTreeSet<Topic>,
    sent: VecDeque<Batch>,
    /// A command is confirmed once for each name in it, and the first will do.
    confirmations_to_skip: usize,
}

/// What is to be sent, by the feed's index, the verb, and the names' slot if it matters.
#[derive(Default)]
struct Plan {
    batches: BTreeMap<(usize, &'static str, Option<u16>), Batch>,
    missing_nodes: Vec<NodeId>,
}

pub enum Heard {
    Message,
    /// The reply to the feed's oldest command.
    Reply,
    Confirmation,
}

#[derive(Debug)]
pub struct Feeds {
    membership: Membership,
    feeds: Vec<Feed>,
    /// Topics on which the feeds may differ from what is wanted.
    unsettled: BTreeSet<Topic>,
    commands_in_flight: usize,
    resume_at: Option<Instant>,
    /// Feeds that closed, until it is known whether their node has gone with them.
    losses: Vec<Loss>,
    /// Held from the loss of a feed until it is made good.
    absence: Option<Share>,
}

impl Feeds {
    pub fn new(membership: Membership) -> Self {
        let (feeds, unsettled, losses) = Default::default();
        Self {
            membership,
            feeds,
            unsettled,
            commands_in_flight: 0,
            resume_at: None,
            losses,
            absence: None,
        }
    }

    pub fn has(&self, link: LinkId) -> bool {
        self.feeds.iter().any(|feed| feed.link == link)
    }

    pub fn is_busy(&self) -> bool {
        self.commands_in_flight > 0
    }

    pub fn unsettle(&mut self, topics: impl IntoIterator<Item = Topic>) {
        self.unsettled.extend(topics);
    }

    pub fn are_settled(&self) -> bool {
        self.unsettled.is_empty()
    }

    pub fn have_settled(&self, topics: &[Topic]) -> bool {
        topics.iter().all(|topic| !self.unsettled.contains(topic))
    }

    /// Sends what brings the feeds closer to `wanted`.
    pub fn settle(
        &mut self,
        port: &mut Port<'_>,
        wanted: &BTreeSet<Topic>,
        since: Instant,
    ) -> Result<(), Stall> {
        self.follow_login(port);
        if self.are_settled() {
            self.absence = None;
            return Ok(());
        }
        self.judge_losses(port, since)?;
        if self.resume_at.is_some_and(|at| port.now() < at) {
            return Err(port.fleet().hold(Hold::Refused, since));
        }
        let (mut plan, mut outcome) = (Plan::default(), Ok(()));
        let mut unsettled = std::mem::take(&mut self.unsettled);
        unsettled.retain(|topic| match self.plan(port, topic, wanted.contains(topic), &mut plan) {
            Ok(is_settled) => !is_settled,
            Err(target) => {
                outcome = Err(port.fleet().without_node(target, since));
                true
            }
        });
        self.unsettled = unsettled;
        self.absence.take_if(|_| self.unsettled.is_empty());
        plan.batches.into_iter().for_each(|((feed, ..), batch)| self.send(port, feed, batch));
        for node in plan.missing_nodes {
            outcome = self.open(port, node, since).and(outcome);
        }
        outcome
    }

    /// After `AUTH`, a subscription must not go on with the rights of the user before.
    fn follow_login(&mut self, port: &mut Port<'_>) {
        if self.membership.profile().credentials != port.profile().credentials {
            self.membership = port.join(&feed_profile(port));
            for feed in self.feeds.drain(..) {
                self.unsettled.extend(feed.topics);
                port.links().close(feed.link);
            }
        }
    }

    /// A feed that its server dropped has missed messages, and the client must know, as it would
    /// direct. Only a failover is bridged in silence.
    fn judge_losses(&mut self, port: &mut Port<'_>, since: Instant) -> Result<(), Stall> {
        while let Some(loss) = self.losses.last() {
            match port.links().fate(loss) {
                Fate::Alive => {
                    port.expel(
                        "subscription",
                        "the server closed its subscription, and messages may be missing",
                    );
                    return Err(Stall::Busy);
                }
                Fate::Doubted if port.fleet().is_clustered() => {}
                Fate::Unknown | Fate::Doubted => {
                    return Err(port.fleet().hold(Hold::NoMaster, since));
                }
                Fate::Replaced => {}
            }
            self.losses.pop();
        }
        Ok(())
    }

    /// Adds the commands that `topic` needs. Returns whether it needs none, or else a target that
    /// has no node.
    fn plan(
        &self,
        port: &Port<'_>,
        topic: &Topic,
        adds: bool,
        plan: &mut Plan,
    ) -> Result<bool, Target> {
        let fleet = port.fleet();
        let mut carriers = (0..self.feeds.len())
            .filter(|&feed| self.feeds[feed].topics.contains(topic))
            .peekable();
        let (verb, name, slot) = match topic {
            Topic::Monitor => ("monitor", None, None),
            Topic::Named(channel, name) => {
                let has_slot = fleet.is_clustered() && *channel == Channel::Shard;
                (verb(*channel, adds), Some(name), has_slot.then(|| slot_of(name)))
            }
        };
        let mut send_on = |feed: usize| {
            let batch = plan.batches.entry((feed, verb, slot)).or_insert(Batch {
                verb,
                adds,
                topics: Vec::new(),
            });
            batch.topics.push(topic.clone());
        };
        let is_carried = carriers.peek().is_some();
        if !adds {
            carriers.for_each(send_on);
            return Ok(!is_carried);
        }
        // Keyspace events stay on the node that has the key.
        let is_on_every_shard = fleet.is_clustered()
            && slot.is_none()
            && name.is_some_and(|name| name.starts_with(b"__key"));
        let targets = match is_carried {
            _ if is_on_every_shard => {
                (0..fleet.topology().shard_count().max(1) as u16).map(Target::Shard).collect()
            }
            true => Vec::new(),
            false => vec![slot.map_or(Target::Home, Target::Slot)],
        };
        let mut outcome = Ok(true);
        for target in targets {
            let Some((_, node)) = fleet.locate(target, false) else {
                outcome = Err(target);
                continue;
            };
            match self.feeds.iter().position(|feed| feed.node == node) {
                Some(feed) if self.feeds[feed].topics.contains(topic) => continue,
                Some(feed) => send_on(feed),
                None if plan.missing_nodes.contains(&node) => {}
                None => plan.missing_nodes.push(node),
            }
            outcome = outcome.and(Ok(false));
        }
        outcome
    }

    fn open(&mut self, port: &mut Port<'_>, node: NodeId, since: Instant) -> Result<(), Stall> {
        let link = port.links().feed(self.membership.pool(), node, since)?;
        let (topics, sent) = Default::default();
        self.feeds.push(Feed { link, node, topics, sent, confirmations_to_skip: 0 });
        port.wake(Queue::Unfinished);
        Ok(())
    }

    fn send(&mut self, port: &mut Port<'_>, feed: usize, batch: Batch) {
        let names = batch.topics.iter().filter_map(name_of);
        let words: Vec<&[u8]> = std::iter::once(batch.verb.as_bytes()).chain(names).collect();
        let feed = &mut self.feeds[feed];
        port.links().send(feed.link, Purpose::Subscription(feed.link), &resp::command(&words));
        feed.sent.push_back(batch);
        self.commands_in_flight += 1;
    }

    pub fn hear(&mut self, link: LinkId, frame: &[u8]) -> Heard {
        let mut words =
            resp::elements_of(frame).map(|word| resp::string_of(word).unwrap_or_default());
        let Some(kind) = words.next().filter(|kind| kind.ends_with(b"subscribe")) else {
            return Heard::Message;
        };
        let Some(feed) = self.feeds.iter_mut().find(|feed| feed.link == link) else {
            return Heard::Confirmation;
        };
        let name = words.next();
        let is_confirmed =
            |batch: &&Batch| batch.verb.as_bytes() == kind && name_of(&batch.topics[0]) == name;
        if feed.confirmations_to_skip > 0 {
            feed.confirmations_to_skip -= 1;
        } else if let Some(batch) = feed.sent.front().filter(is_confirmed) {
            feed.confirmations_to_skip = batch.topics.len() - 1;
            return Heard::Reply;
        } else if let Some(name) = name {
            // The server has let go of a sharded channel, whose slot has moved.
            let topic = Topic::Named(Channel::Shard, name.into());
            feed.topics.remove(&topic);
            self.unsettled.insert(topic);
        }
        Heard::Confirmation
    }

    pub fn note_unanswered(&mut self) {
        self.commands_in_flight -= 1;
    }

    /// Takes the reply to a feed's oldest command. An error that trying again would not mend is
    /// handed back.
    pub fn conclude<'a>(
        &mut self,
        port: &mut Port<'_>,
        link: LinkId,
        reply: &'a [u8],
    ) -> Result<(), &'a [u8]> {
        self.commands_in_flight -= 1;
        let Some(feed) = self.feeds.iter_mut().find(|feed| feed.link == link) else {
            return Ok(());
        };
        let Some(Batch { adds, topics, .. }) = feed.sent.pop_front() else { return Ok(()) };
        if resp::is_error(reply) {
            Refusal::of(reply).ok_or(reply)?;
            port.fleet().topology().hint(feed.node, HintKind::Refused);
            self.resume_at = Some(port.now() + RETRY_AFTER);
        } else if adds {
            feed.topics.extend(topics);
            return Ok(());
        }
        topics.iter().filter(|_| !adds).for_each(|topic| _ = feed.topics.remove(topic));
        Ok(())
    }

    pub fn lose(&mut self, port: &mut Port<'_>, link: LinkId, loss: Loss) {
        let Some(index) = self.feeds.iter().position(|feed| feed.link == link) else { return };
        let feed = self.feeds.remove(index);
        if !feed.topics.is_empty() {
            self.losses.push(loss);
            self.unsettled.extend(feed.topics);
            self.absence.get_or_insert_with(|| port.group().absent_subscribers.share(1));
        }
    }

    /// The feeds carry nothing. One that is still owed confirmations is not fit for reuse.
    pub fn end(&mut self, port: &mut Port<'_>) {
        for feed in self.feeds.drain(..) {
            debug_assert!(feed.topics.is_empty() && feed.sent.is_empty());
            port.links().release(feed.link, Claim::Feed);
            if feed.confirmations_to_skip > 0 {
                port.links().close(feed.link);
            }
        }
    }
}

fn name_of(topic: &Topic) -> Option<&[u8]> {
    if let Topic::Named(_, name) = topic { Some(name) } else { None }
}
