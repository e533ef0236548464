//! Makes stray nodes follow the master, and does what follows any change of role.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::election;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::members::{Node, NodeKey, Orders};
use crate::sentinel::monitor::messages::{Order, Request};
use crate::sentinel::monitor::policy::{HELLO_WAIT, STAGGER, millis};
use crate::sentinel::monitor::{events, lease};

/// `CONFIG REWRITE` blocks the server on its disk, so it waits until held requests have left.
const REWRITE_DELAY: Duration = millis(50);
/// Time for a demoted master to refuse the writes that it held, so that none is left in doubt.
const DISMISSAL_DELAY: Duration = millis(20);
/// Its clients will ask any voter for the master, so they wait this long for all to know.
const LONGEST_DISMISSAL_DELAY: Duration = Duration::from_secs(1);

/// What is still to be done on each node, and when.
#[derive(Debug, Default)]
pub struct Repairs(BTreeMap<NodeKey, FollowUp>);

#[derive(Debug, Default, PartialEq, Eq)]
struct FollowUp {
    rewrite_at: Option<Instant>,
    /// Another voter promoted it, and by then is known to have lived to write that down, or not.
    spare_rewrite_at: Option<Instant>,
    demoted_at: Option<Instant>,
    /// We made it read-only, and then give it its own setting back.
    writable_at: Option<Instant>,
}

/// Following a master destroys what a node holds beyond it. So a majority must have vouched for
/// the master, after `since` and just now, or a stale peer could undo a failover.
pub fn may_reconfigure(fleet: &Fleet, since: Instant) -> bool {
    let timing = fleet.cx.timing();
    let is_fresh =
        |time: Instant| time >= since && fleet.cx.since(time) < timing.round + timing.straggler;
    let is_sound = |master: &Node| {
        fleet.is_usable(master.key()) && master.is_live() && master.info_at().is_some_and(is_fresh)
    };
    fleet.master().is_some_and(is_sound)
        && !fleet.detector.is_tilted()
        && lease::majority_confirmed_at(fleet).is_some_and(is_fresh)
}

/// A replica that cannot write to its disk exits at its master's first write.
pub fn may_move(node: &Node) -> bool {
    node.belonging().is_managed() && node.health().disk_error_since().is_none()
}

impl Repairs {
    pub fn on_promoted(&mut self, cx: &Context, node: NodeKey) {
        self.rewrite_soon(cx, node);
    }

    pub fn on_promoted_by_another(&mut self, cx: &Context, node: NodeKey) {
        self.of(node).spare_rewrite_at = Some(cx.now() + cx.timing().down_after + REWRITE_DELAY);
    }

    /// Sentinel-aware clients ask for the master again only when their connection closes.
    pub fn dismiss_clients(&mut self, cx: &Context, node: NodeKey) {
        self.of(node).demoted_at = Some(cx.now());
    }

    /// With `replica-read-only no`, a demoted master would go on acknowledging its clients'
    /// writes. They get `failover-timeout` to find the new one.
    pub fn make_read_only(&mut self, fleet: &mut Fleet, node: NodeKey) {
        fleet.nodes[node].order(&mut fleet.cx, Order::ReadOnly(true));
        let timeout = fleet.cx.policy().master.failover_timeout;
        self.of(node).writable_at = Some(fleet.cx.now() + timeout);
        let address = fleet.nodes[node].address();
        fleet.cx.warn(format!("set replica-read-only on {address}, for {timeout:?}"));
    }

    /// Unless the rewrite went with the order.
    fn rewrite_soon(&mut self, cx: &Context, node: NodeKey) {
        if !Orders::must_save_role(cx) {
            self.of(node).rewrite_at = Some(cx.now() + REWRITE_DELAY);
        }
    }

    pub fn order_to_follow(&mut self, fleet: &mut Fleet, node: NodeKey) {
        let Some(master) = fleet.durable.master() else { return };
        debug_assert!(node != master && may_move(&fleet.nodes[node]));
        if fleet.nodes[node].info().is_master() {
            self.dismiss_clients(&fleet.cx, node);
        }
        let order = Order::Follow(fleet.announced(master));
        fleet.nodes[node].order_role(&mut fleet.cx, order);
        self.rewrite_soon(&fleet.cx, node);
    }

    /// `is_idle`: no attempt of ours is under way.
    pub fn run(&mut self, fleet: &mut Fleet, is_idle: bool) {
        self.0.retain(|node, due| {
            fleet.nodes.get(*node).is_some_and(|node| !node.belonging().is_stranger())
                && *due != FollowUp::default()
        });
        for node in fleet.nodes.keys() {
            // Another leader may be making it master again.
            if let Some(due) = self.0.get_mut(&node).filter(|_| !lease::has_active_rival(fleet)) {
                due.carry_out(fleet, node);
            }
            if is_idle && is_due_for_repair(fleet, node) {
                let is_master = fleet.nodes[node].info().is_master();
                let event = if is_master { "+convert-to-slave" } else { "+fix-slave-config" };
                events::about_node(fleet, event, node);
                self.order_to_follow(fleet, node);
            }
        }
    }

    fn of(&mut self, node: NodeKey) -> &mut FollowUp {
        self.0.entry(node).or_default()
    }
}

fn is_due_for_repair(fleet: &mut Fleet, key: NodeKey) -> bool {
    let (node, Some(master)) = (&fleet.nodes[key], fleet.master()) else { return false };
    if key == master.key() || !may_move(node) || fleet.follows_master(node) {
        return false;
    }
    // A node that has gone beyond the master may be the work of a forced failover, which asks for
    // no votes. Its leader gets the time to say so.
    let is_beyond = fleet.nodes.lineage().descends(node.info(), master.history());
    let grace = if is_beyond { HELLO_WAIT } else { Duration::ZERO };
    let since = node.placed_at().max(fleet.durable.configured_at());
    let due_at = since + grace + STAGGER * election::rank(fleet);
    node.takes_orders(&fleet.cx, fleet.cx.timing().step)
        && !lease::is_another_busy(fleet)
        && may_reconfigure(fleet, since)
        && fleet.cx.reached(due_at)
}

impl FollowUp {
    /// Any of it may fail, as it does where `CONFIG` is disabled.
    fn carry_out(&mut self, fleet: &mut Fleet, key: NodeKey) {
        // A rewrite stalls the master on its disk, so it is repeated only if its leader may be dead.
        if self.spare_rewrite_at.take_if(|at| fleet.cx.reached(*at)).is_some()
            && fleet.voters.known().any(|voter| !voter.is_live())
        {
            self.rewrite_at = Some(fleet.cx.now());
        }
        let (is_master, epoch) = (fleet.is_master(key), fleet.durable.config_epoch());
        let all_know = fleet.voters.live_reports().all(|report| report.config_epoch >= epoch);
        let (node, cx) = (&mut fleet.nodes[key], &mut fleet.cx);
        let is_ready = node.is_live() && node.belonging().is_ours();
        if self.writable_at.take_if(|at| cx.reached(*at) && is_ready).is_some() {
            node.endpoint_mut().send(cx, Request::Order(Order::ReadOnly(false)));
            self.rewrite_at = Some(cx.now());
        }
        let is_due = |at: &mut Instant| cx.reached(*at) && is_ready;
        if self.rewrite_at.take_if(is_due).is_some() && !node.is_fenced() {
            node.endpoint_mut().send(cx, Request::Order(Order::RewriteConfig));
        }
        let is_demoted = !is_master && !node.info().is_master();
        let delay = if all_know && is_demoted { DISMISSAL_DELAY } else { LONGEST_DISMISSAL_DELAY };
        if self.demoted_at.take_if(|at| cx.reached(*at + delay)).is_some() && is_demoted && is_ready
        {
            node.endpoint_mut().send(cx, Request::Order(Order::DropClients));
        }
    }
}
