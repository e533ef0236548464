//! The facts about one Sentinel port.

use std::time::Duration;

use super::servers::Identified;
use super::session::{Fields, Session, Unusable, elements, text};
use crate::net::Address;
use crate::report::{Target, Trouble, quote};
use crate::resp::Frame;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VoterKind {
    Stock,
    Peer,
    /// It answers on a Sentinel port, but has no vote.
    Observer,
}

/// What has to be the same on all voters of a group.
#[derive(Clone, Copy, Debug)]
pub struct VoterSettings {
    pub quorum: usize,
    pub down_after: Duration,
    pub failover_timeout: Duration,
    /// Only a peer has one.
    pub ack_replicas: Option<usize>,
}

pub struct Voter {
    id: String,
    pub kind: VoterKind,
    pub settings: VoterSettings,
    pub master: Address,
    pub config_epoch: u64,
    pub sees_master_down: bool,
    pub replicas: Vec<Address>,
    /// The other voters that it counts, dead ones included.
    pub others: Vec<Address>,
    /// Its own words, if it has too few voters in reach.
    pub lack_of_votes: Option<String>,
    /// A peer's other reason why a failover would not succeed.
    pub foresight: Option<Trouble>,
}

impl Identified for Voter {
    fn id(&self) -> &str {
        &self.id
    }
}

impl Voter {
    pub(super) fn nodes(&self) -> impl Iterator<Item = Address> {
        self.replicas.iter().chain([&self.master]).cloned()
    }
}

pub async fn probe(mut session: Session, name: String) -> Result<Voter, Unusable> {
    let record = match session.call(&["SENTINEL", "MASTER", &name]).await? {
        Frame::Error(error) => return Err(explain(&mut session, &error).await),
        record => Fields::of_record(&record),
    };
    let milliseconds = |field| record.number(field).map(Duration::from_millis);
    let settings = || {
        Some(VoterSettings {
            quorum: record.number("quorum")?,
            down_after: milliseconds("down-after-milliseconds")?,
            failover_timeout: milliseconds("failover-timeout")?,
            ack_replicas: record.number("ack-replicas"),
        })
    };
    let (Some(settings), Some(master)) = (settings(), address_in(&record)) else {
        let trouble = Trouble::new("it does not answer as a Sentinel does", "check the port");
        return Err(Unusable::Mistaken(trouble));
    };
    let doubt = match session.call(&["SENTINEL", "CKQUORUM", &name]).await? {
        Frame::Error(error) => error,
        _ => String::new(),
    };
    Ok(Voter {
        id: text(&session.require(&["SENTINEL", "MYID"]).await?),
        kind: match record.get("proxy-role") {
            None => VoterKind::Stock,
            Some("peer") => VoterKind::Peer,
            Some(_) => VoterKind::Observer,
        },
        settings,
        master,
        config_epoch: record.number("config-epoch").unwrap_or(0),
        sees_master_down: record.get("flags").is_some_and(|flags| flags.contains("s_down")),
        replicas: addresses(&session.require(&["SENTINEL", "SLAVES", &name]).await?),
        others: addresses(&session.require(&["SENTINEL", "SENTINELS", &name]).await?),
        lack_of_votes: doubt.starts_with("NOQUORUM").then(|| quote(&doubt)),
        foresight: doubt.split_once("a failover would not succeed: ").map(|(_, trouble)| {
            let (cause, fix) =
                trouble.split_once(". Fix: ").unwrap_or((trouble, "see `proxy status`"));
            Trouble::new(quote(cause), quote(fix))
        }),
    })
}

async fn explain(session: &mut Session, error: &str) -> Unusable {
    if error.contains("No such master") {
        let masters = session.call(&["SENTINEL", "MASTERS"]).await.unwrap_or(Frame::Null);
        let name = |record| Some(Fields::of_record(record).get("name")?.to_owned());
        let mut names: Vec<String> = elements(&masters).iter().filter_map(name).collect();
        names.sort();
        return Unusable::Mistaken(Trouble::unknown_name(&names));
    }
    match Trouble::of_refusal(Target::Voter, error) {
        trouble if trouble == Trouble::node_in_sentinels() => Unusable::Mistaken(trouble),
        trouble => Unusable::Refusing(trouble),
    }
}

fn addresses(records: &Frame) -> Vec<Address> {
    elements(records).iter().filter_map(|record| address_in(&Fields::of_record(record))).collect()
}

fn address_in(record: &Fields) -> Option<Address> {
    Some(Address::new(record.get("ip")?, record.number("port")?))
}
