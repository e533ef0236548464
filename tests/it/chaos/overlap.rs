//! Faults that overlap: each begins while others last, and nobody waits for the group to recover.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::trial::{HOSTS, Trial};
use crate::support::{Client, Cut, MASTER_NAME, Signal};

const MOST_AT_ONCE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ongoing {
    Crashed(usize),
    ShutDown(usize),
    Frozen(usize),
    DiskError(usize),
    ProxyKilled(usize),
    ProxyFrozen(usize),
    Isolated(usize),
    OneWayCut(usize, usize),
}

use Ongoing::{
    Crashed, DiskError, Frozen, Isolated, OneWayCut, ProxyFrozen, ProxyKilled, ShutDown,
};

impl Ongoing {
    /// Two faults with the same subject would be undone as one.
    fn subject(self) -> (u8, usize) {
        match self {
            Crashed(host) | ShutDown(host) | Frozen(host) | DiskError(host) => (0, host),
            ProxyKilled(host) | ProxyFrozen(host) => (1, host),
            Isolated(host) | OneWayCut(host, _) => (2, host),
        }
    }
}

pub struct Storm<'t, 'n> {
    trial: &'t mut Trial<'n>,
    ongoing: Vec<(Ongoing, Instant)>,
    /// A node has lost its memory, and not all have been seen in sync since. A second loss could
    /// take a write's last copy, which no failover can bring back.
    is_short_of_a_copy: bool,
    /// How many began while another lasted.
    overlaps: usize,
}

impl<'t, 'n> Storm<'t, 'n> {
    /// Inflicts `count` faults, and undoes them all. Returns how many overlapped.
    pub fn rage(
        trial: &'t mut Trial<'n>,
        count: usize,
        down_after: Duration,
        rng: &mut Rng,
    ) -> usize {
        let mut storm = Self { trial, ongoing: Vec::new(), is_short_of_a_copy: false, overlaps: 0 };
        let mut inflicted = 0;
        while inflicted < count || !storm.ongoing.is_empty() {
            // The sleeps are the faults' own timing.
            sleep(down_after.mul_f64(0.1 + 0.6 * rng.f64()));
            storm.undo_due();
            let length = down_after.mul_f64(0.3 + 3.0 * rng.f64());
            if inflicted < count && rng.u8(..3) == 0 && storm.inflict(length, rng) {
                inflicted += 1;
            }
        }
        storm.overlaps
    }

    fn inflict(&mut self, length: Duration, rng: &mut Rng) -> bool {
        let nodes = &self.trial.fleet.nodes;
        let master = (0..HOSTS).find(|&host| nodes[host].is_master());
        let host = master.filter(|_| rng.bool()).unwrap_or_else(|| rng.usize(..HOSTS));
        if master.is_some_and(|master| self.are_in_sync_with(master)) {
            self.is_short_of_a_copy = false;
        }
        let fault = match rng.u8(..11) {
            0 | 1 => Crashed(host),
            2 => ShutDown(host),
            3 => Frozen(host),
            // A replica needs its disk for a full sync, and exits if its master writes.
            4 if Some(host) == master => DiskError(host),
            4 => return false,
            5 => ProxyKilled(host),
            6 => ProxyFrozen(host),
            7 | 8 => Isolated(host),
            9 => OneWayCut(host, (host + rng.usize(1..HOSTS)) % HOSTS),
            _ => return self.ask_for_switchover(host),
        };
        let loses_memory = matches!(fault, Crashed(_) | ShutDown(_));
        if self.ongoing.len() == MOST_AT_ONCE
            || self.ongoing.iter().any(|(other, _)| other.subject() == fault.subject())
            || (loses_memory && self.is_short_of_a_copy)
        {
            return false;
        }
        self.trial.note(format!("{fault:?} for {length:.0?}; master {master:?}"));
        self.is_short_of_a_copy |= loses_memory;
        self.overlaps += usize::from(!self.ongoing.is_empty());
        self.ongoing.push((fault, Instant::now() + length));
        match fault {
            Crashed(host) => self.trial.fleet.nodes[host].kill(),
            ShutDown(host) => self.trial.fleet.nodes[host].signal(Signal::TERM),
            Frozen(host) => self.trial.fleet.nodes[host].freeze(),
            DiskError(host) => self.trial.fleet.nodes[host].break_disk(),
            ProxyKilled(host) => self.trial.kill_proxy(host),
            ProxyFrozen(host) => self.trial.proxy(host).freeze(),
            Isolated(_) | OneWayCut(..) => self.apply_cuts(),
        }
        true
    }

    fn are_in_sync_with(&self, master: usize) -> bool {
        let nodes = &self.trial.fleet.nodes;
        let is_leaving = |(fault, _): &(Ongoing, Instant)| matches!(fault, ShutDown(_));
        !self.ongoing.iter().any(is_leaving)
            && (0..HOSTS).all(|host| host == master || nodes[host].follows(nodes[master].address()))
    }

    fn ask_for_switchover(&mut self, host: usize) -> bool {
        let proxy = self.trial.proxy(host);
        if !proxy.is_running() || proxy.is_frozen() {
            return false;
        }
        let reply =
            Client::connect(proxy.sentinel_address()).call(["SENTINEL", "FAILOVER", MASTER_NAME]);
        self.trial.note(format!("Switchover by {host}: {reply:?}"));
        self.overlaps += usize::from(!self.ongoing.is_empty() && !reply.is_error(""));
        !reply.is_error("")
    }

    fn undo_due(&mut self) {
        let due: Vec<_> = self.ongoing.extract_if(.., |(_, end)| *end <= Instant::now()).collect();
        for (fault, _) in due {
            match fault {
                Crashed(host) | ShutDown(host) => self.trial.fleet.nodes[host].restart(),
                Frozen(host) => self.trial.fleet.nodes[host].thaw(),
                DiskError(host) => self.trial.fleet.nodes[host].mend_disk(),
                ProxyKilled(host) => self.trial.proxy_mut(host).restart(),
                ProxyFrozen(host) => self.trial.proxy(host).thaw(),
                Isolated(_) | OneWayCut(..) => self.apply_cuts(),
            }
            self.trial.note(format!("  {fault:?} undone"));
        }
    }

    fn apply_cuts(&self) {
        let network = self.trial.network;
        let add = |cut: Cut, (fault, _): &(Ongoing, Instant)| match *fault {
            Isolated(host) => (1..HOSTS).fold(cut, |cut, step| {
                cut.between(network.ip(host), network.ip((host + step) % HOSTS))
            }),
            OneWayCut(from, to) => cut.one_way(network.ip(from), network.ip(to)),
            _ => cut,
        };
        network.apply(&self.ongoing.iter().fold(Cut::default(), add));
    }
}
