//! The parser of `CLUSTER NODES`, the only description of a cluster that carries epochs.

use std::net::{IpAddr, SocketAddr};

use crate::net::Address;
use crate::routing::SLOTS;

/// Twenty times the size that Redis Cluster is made for.
pub const MOST_NODES: usize = 20_000;
const LONGEST_HOSTNAME: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(u64, u64, u32);

impl NodeId {
    /// From forty hexadecimal digits.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let digits: &[u8; 40] = text.try_into().ok()?;
        let number = |digits: &[u8]| {
            let push =
                |sum: u64, &digit| Some(sum << 4 | u64::from(char::from(digit).to_digit(16)?));
            digits.iter().try_fold(0, push)
        };
        Some(Self(number(&digits[..16])?, number(&digits[16..32])?, number(&digits[32..])? as u32))
    }
}

/// Where a node says that clients find it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// The announced host name, or else the IP address.
    pub address: Address,
    /// The IP address beside a host name.
    pub fallback: Option<SocketAddr>,
}

impl From<Address> for Endpoint {
    fn from(address: Address) -> Self {
        Self { address, fallback: None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Fine,
    /// `fail?`: the reporter cannot reach it.
    Suspected,
    /// `fail`: a majority of masters cannot reach it, so its replicas may stand for election.
    Failed,
}

/// An inclusive range.
pub type SlotRange = (u16, u16);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLine {
    pub id: NodeId,
    /// `None` if the reporter has lost its address.
    pub endpoint: Option<Endpoint>,
    /// A replica's master.
    pub follows: Option<NodeId>,
    pub health: Health,
    pub epoch: u64,
    pub slots: Vec<SlotRange>,
}

/// What one node, the reporter, believes about the whole cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    nodes: Vec<NodeLine>,
    reporter: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ViewError {
    #[error("line {0} is malformed")]
    Malformed(usize),
    #[error("no line describes the node itself")]
    NoReporter,
    #[error("it lists more than {MOST_NODES} nodes, or more than {SLOTS} slots")]
    TooLarge,
}

impl View {
    /// `asked` is where the reporter was reached: one that has met nobody does not know.
    pub fn parse(text: &[u8], asked: IpAddr) -> Result<Self, ViewError> {
        let (mut nodes, mut reporter, mut slots) = (Vec::new(), None, 0);
        for (index, line) in String::from_utf8_lossy(text).lines().enumerate() {
            let malformed = ViewError::Malformed(index + 1);
            let flags = line.split(' ').nth(2).ok_or(malformed)?;
            if has_flag(flags, "handshake") {
                continue;
            }
            let myself = has_flag(flags, "myself");
            let node = parse_line(line, myself.then_some(asked)).ok_or(malformed)?;
            slots += node.slots.iter().map(|(from, to)| usize::from(to - from) + 1).sum::<usize>();
            if slots > SLOTS || nodes.len() == MOST_NODES {
                return Err(ViewError::TooLarge);
            }
            reporter = reporter.or(myself.then_some(nodes.len()));
            nodes.push(node);
        }
        Ok(Self { nodes, reporter: reporter.ok_or(ViewError::NoReporter)? })
    }

    pub fn nodes(&self) -> &[NodeLine] {
        &self.nodes
    }

    pub fn reporter(&self) -> &NodeLine {
        &self.nodes[self.reporter]
    }

    pub fn has_slots(&self) -> bool {
        self.nodes.iter().any(|node| !node.slots.is_empty())
    }

    /// Whether the reporter reaches most masters. One that does not is itself cut off, and what it
    /// says about the health of others is worthless.
    pub fn is_from_majority(&self) -> bool {
        let owners = self.nodes.iter().filter(|node| !node.slots.is_empty());
        2 * owners.clone().filter(|node| node.health == Health::Fine).count() > owners.count()
    }
}

fn has_flag(flags: &str, flag: &str) -> bool {
    flags.split(',').any(|listed| listed == flag)
}

/// `id ip:port@bus[,hostname[,key=value…]] flags master ping pong epoch link slots…`
fn parse_line(line: &str, default_ip: Option<IpAddr>) -> Option<NodeLine> {
    let mut fields = line.split_ascii_whitespace();
    let id = NodeId::parse(fields.next()?.as_bytes())?;
    let (endpoint, flags) = (fields.next()?, fields.next()?);
    let endpoint = parse_endpoint(endpoint, default_ip).filter(|_| !has_flag(flags, "noaddr"));
    let follows = NodeId::parse(fields.next()?.as_bytes());
    let epoch = fields.nth(2)?.parse().ok()?;
    let _link = fields.next()?;
    let health = match (has_flag(flags, "fail"), has_flag(flags, "fail?")) {
        (true, _) => Health::Failed,
        (false, true) => Health::Suspected,
        (false, false) => Health::Fine,
    };
    // A slot in brackets is on the move, and still belongs to whoever lists it plainly.
    let slots =
        fields.filter(|field| !field.starts_with('[')).map(parse_range).collect::<Option<_>>()?;
    Some(NodeLine { id, endpoint, follows, health, epoch, slots })
}

fn parse_endpoint(field: &str, default_ip: Option<IpAddr>) -> Option<Endpoint> {
    let mut parts = field.split(',');
    let (host, port) = parts.next()?.split('@').next()?.rsplit_once(':')?;
    let port = port.parse().ok().filter(|&port| port != 0)?;
    let ip = if host.is_empty() { default_ip } else { host.parse().ok() };
    let socket = ip.map(|ip| SocketAddr::new(ip, port));
    // `cluster-announce-ip` takes any text, and people put names there.
    match parts.chain(ip.is_none().then_some(host)).find(|part| is_hostname(part)) {
        Some(name) => Some(Endpoint { address: Address::new(name, port), fallback: socket }),
        None => Some(Address::from(socket?).into()),
    }
}

fn is_hostname(text: &str) -> bool {
    (1..=LONGEST_HOSTNAME).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn parse_range(field: &str) -> Option<SlotRange> {
    let (from, to) = field.split_once('-').unwrap_or((field, field));
    let (from, to) = (from.parse().ok()?, to.parse().ok()?);
    (from <= to && usize::from(to) < SLOTS).then_some((from, to))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn parse(text: &str) -> Result<View, ViewError> {
        let text = text.replace('A', &"a".repeat(40)).replace('B', &"b".repeat(40));
        View::parse(text.as_bytes(), Ipv4Addr::new(127, 0, 0, 9).into())
    }

    #[test]
    fn reads_roles_health_and_slots() {
        let view = parse(
            "B 127.0.0.1:7001@17001 slave,fail? A 0 5 3 connected\n\
             B 127.0.0.1:7002@17002 handshake - 0 0 0 disconnected\n\
             A 127.0.0.1:7000@17000 myself,master - 0 0 3 connected 0-5 9 [9->-B] [7-<-B]\n\
             B :0@0 master,fail,noaddr - 1 1 2 disconnected 16383\n",
        )
        .unwrap();
        let [replica, master, lost] = view.nodes() else { panic!("{view:?}") };
        assert_eq!(view.reporter(), master);
        assert_eq!((master.epoch, &master.slots[..]), (3, &[(0, 5), (9, 9)][..]));
        assert_eq!((replica.follows, replica.health), (Some(master.id), Health::Suspected));
        assert_eq!((&lost.endpoint, lost.health), (&None, Health::Failed));
        assert!(!view.is_from_majority());
    }

    #[test]
    fn reads_every_form_of_address() {
        for (field, address, fallback) in [
            (":7000@17000", "127.0.0.9:7000", None),
            ("::1:7000@17000", "[::1]:7000", None),
            ("127.0.0.1:7000@17000,,tls-port=0,shard-id=ab", "127.0.0.1:7000", None),
            ("127.0.0.1:7000@17000,db-0.cache", "db-0.cache:7000", Some("127.0.0.1:7000")),
            ("127.0.0.1:7000@17000,<b>", "127.0.0.1:7000", None),
            ("db-0:7000@17000", "db-0:7000", None),
        ] {
            let view = parse(&format!("A {field} myself,master - 0 0 0 connected")).unwrap();
            let endpoint = view.reporter().endpoint.clone().unwrap();
            assert_eq!(endpoint.address.to_string(), address);
            assert_eq!(endpoint.fallback.map(|socket| socket.to_string()).as_deref(), fallback);
        }
    }

    #[test]
    fn refuses_what_no_server_says() {
        let with_slots = |slots| parse(&format!("A :1@2 myself,master - 0 0 0 connected {slots}"));
        assert_eq!(with_slots("16384"), Err(ViewError::Malformed(1)));
        assert_eq!(with_slots("9-3"), Err(ViewError::Malformed(1)));
        assert_eq!(with_slots("0-16383 0"), Err(ViewError::TooLarge));
        assert_eq!(parse("A :1@2 myself,master - 0"), Err(ViewError::Malformed(1)));
        assert_eq!(parse(""), Err(ViewError::NoReporter));
    }
}
