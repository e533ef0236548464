//! Hands each event to the part that it concerns.

use std::time::Instant;

use super::fleet::Fleet;
use super::leadership::Leadership;
use super::mastership::{self, Claim};
use super::members::{Endpoint, NodeKey, VoterKey};
use super::messages::{Answer, Event, LinkEvent, LinkId, News, Reply, Request, Vote, VoterKind};
use super::{discovery, lease, probing, roster};

#[derive(Clone, Copy)]
enum Owner {
    Node(NodeKey),
    Voter(VoterKey),
}

pub fn handle(fleet: &mut Fleet, leadership: &mut Leadership, event: Event) {
    let sees_down = fleet.detector.sees_master_down();
    match event {
        Event::Link(link, event) => {
            if let Some(owner) = owner_of(fleet, link) {
                on_link_event(fleet, leadership, owner, link, event);
            }
        }
        Event::Hello(hello) => {
            if let Some(claim) = roster::on_hello(fleet, hello) {
                consider(fleet, leadership, &claim);
            }
        }
        Event::Hint(hint) => probing::on_hint(fleet, hint),
        Event::Saved { revision, succeeded } => {
            fleet.durable.on_saved(&mut fleet.cx, revision, succeeded, sees_down);
        }
        Event::VoteRequested { ticket, .. } if !fleet.cx.is_peer() => {
            fleet.cx.answer(ticket, Answer::Vote { sees_down, vote: Vote::default() });
        }
        Event::VoteRequested { ticket, epoch, candidate } => {
            if fleet.durable.grant(&mut fleet.cx, epoch, candidate) {
                leadership.on_voted_for_another(fleet, candidate);
            }
            fleet.durable.tell_vote(&mut fleet.cx, ticket, epoch, sees_down);
        }
    }
}

fn owner_of(fleet: &Fleet, link: LinkId) -> Option<Owner> {
    let node = fleet.nodes.iter().find(|node| node.endpoint().owns(link));
    let voter = || fleet.voters.iter().find(|voter| voter.endpoint().owns(link));
    node.map(|node| Owner::Node(node.key())).or_else(|| Some(Owner::Voter(voter()?.key())))
}

fn on_link_event(
    fleet: &mut Fleet,
    leadership: &mut Leadership,
    owner: Owner,
    link: LinkId,
    event: LinkEvent,
) {
    let endpoint: &mut Endpoint = match owner {
        Owner::Node(node) => fleet.nodes[node].endpoint_mut(),
        Owner::Voter(voter) => fleet.voters[voter].endpoint_mut(),
    };
    match (event, owner) {
        (LinkEvent::Resolved(sockets), Owner::Node(node)) => {
            discovery::on_resolved(fleet, node, sockets);
        }
        (LinkEvent::Opened { local, remote }, _) => {
            match (endpoint.on_opened(fleet.cx.now(), link, local, remote), owner) {
                (true, Owner::Voter(voter)) => fleet.voters[voter].on_connected(&mut fleet.cx),
                (true, Owner::Node(_)) if !fleet.startup.is_over() => {
                    endpoint.send(&mut fleet.cx, Request::CountListeners);
                }
                _ => {}
            }
        }
        (LinkEvent::Closed { trouble, is_refused }, _) => {
            let was_refusing = endpoint.refusing_since().is_some();
            endpoint.on_closed(&mut fleet.cx, link, trouble, is_refused);
            let has_begun_to_refuse = !was_refusing && endpoint.refusing_since().is_some();
            // Whether the master has exited now hangs on what its replicas say.
            if has_begun_to_refuse && matches!(owner, Owner::Node(node) if fleet.is_master(node)) {
                probing::probe_all_now(fleet);
            }
        }
        (LinkEvent::Replied(reply), _) => match (endpoint.on_reply(link), owner) {
            (Some(sent_at), Owner::Node(node)) => on_node_reply(fleet, node, sent_at, reply),
            (Some(sent_at), Owner::Voter(voter)) => {
                on_voter_reply(fleet, leadership, voter, sent_at, reply);
            }
            (None, _) => {}
        },
        (LinkEvent::News(news), Owner::Voter(voter)) => on_news(fleet, voter, news),
        (LinkEvent::Resolved(_), Owner::Voter(_)) | (LinkEvent::News(_), Owner::Node(_)) => {}
    }
}

fn on_news(fleet: &mut Fleet, voter: VoterKey, news: News) {
    fleet.voters[voter].on_may_have_voted();
    match news {
        // These name no group. A peer counts epochs for each, so they are mostly another's.
        News::NewEpoch(_) | News::Voted if fleet.voters[voter].is_peer() => {}
        News::NewEpoch(epoch) => fleet.durable.raise_epoch_lazily(&mut fleet.cx, epoch),
        News::Voted | News::Changed => fleet.voters[voter].endpoint_mut().want_probe(),
        News::TryingFailover => {
            fleet.voters[voter].endpoint_mut().want_probe();
            lease::note_attempt(fleet, voter);
        }
    }
}

fn on_node_reply(fleet: &mut Fleet, key: NodeKey, sent_at: Instant, reply: Reply) {
    let (node, cx) = (&mut fleet.nodes[key], &mut fleet.cx);
    match reply {
        Reply::Info(Ok(info)) => discovery::on_info(fleet, key, sent_at, info),
        Reply::Info(Err(trouble)) => node.endpoint_mut().on_invalid_answer(cx, trouble),
        Reply::Busy(trouble) => node.on_busy(cx, sent_at, trouble),
        Reply::Health(pong) => node.on_pong(cx, pong),
        Reply::Order(order, error) => node.on_order_answered(cx, sent_at, order, error),
        Reply::Listeners(count) => fleet.startup.on_listeners(count),
        _ => {}
    }
}

fn on_voter_reply(
    fleet: &mut Fleet,
    leadership: &mut Leadership,
    voter: VoterKey,
    sent_at: Instant,
    reply: Reply,
) {
    match reply {
        Reply::Roster(list) => roster::on_roster(fleet, voter, list),
        Reply::Report(report) => {
            let Some(report) = roster::vet(fleet, voter, report) else { return };
            let (master, epoch) = (report.master.clone(), report.config_epoch);
            let is_stock = report.kind == VoterKind::Stock;
            consider(fleet, leadership, &Claim { master, epoch, voter: Some(voter), is_stock });
            roster::take_report(fleet, voter, sent_at, report);
        }
        Reply::Vote { asked_epoch, vote } if !fleet.voters[voter].is_displaced() => {
            fleet.voters[voter].on_vote(fleet.cx.now(), asked_epoch, vote);
            lease::note_vote(fleet, vote, vote.epoch >= asked_epoch);
        }
        _ => {}
    }
}

fn consider(fleet: &mut Fleet, leadership: &mut Leadership, claim: &Claim) {
    if let Some(new) = mastership::consider(fleet, claim) {
        leadership.follow(fleet, new);
    }
}
