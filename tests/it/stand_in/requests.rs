//! Random files and requests for the differential test: mostly sound, and often not.
//!
//! No master here answers, and none is silent for long enough to be down, so that what a Sentinel
//! replies depends only on what it was told.

use fastrand::Rng;

use crate::support::free_port;

pub const PASSWORD: &str = "admin word";
pub const LONG_SILENCE: &str = "86400000";
const MASTERS: [&str; 3] = ["alpha", "beta", "gamma-1"];

/// A word is either itself, or `$name` for a random one of that kind. `_` is the empty word.
const ADMIN: &[&str] = &[
    "SENTINEL MONITOR $master $host $port $count",
    "SENTINEL MONITOR $master 127.0.0.1 $port 1",
    "SENTINEL MONITOR $master 127.0.0.1 $bad 2",
    "SENTINEL REMOVE $master",
    "SENTINEL SET $master $option",
    "SENTINEL SET $master $option",
    "SENTINEL SET $master $option $option",
    "SENTINEL SET $master quorum",
    "SENTINEL MASTER $master",
    "SENTINEL MASTERS",
    "SENTINEL REPLICAS $master",
    "SENTINEL SLAVES $master",
    "SENTINEL SENTINELS $master",
    "SENTINEL GET-MASTER-ADDR-BY-NAME $master",
    "SENTINEL CKQUORUM $master",
    "SENTINEL FAILOVER $master",
    "SENTINEL RESET $pattern",
    "SENTINEL INFO-CACHE $master",
    "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 $port $epoch $candidate",
    "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 port 1 *",
    "SENTINEL CONFIG GET $global-pattern",
    "SENTINEL CONFIG SET $global",
    "SENTINEL CONFIG SET $global",
    "SENTINEL CONFIG $bad $bad",
    "SENTINEL DEBUG",
    "SENTINEL DEBUG $timer",
    "SENTINEL FLUSHCONFIG",
    "SENTINEL MYID",
    "SENTINEL PENDING-SCRIPTS",
    "SENTINEL SIMULATE-FAILURE $failure",
    "SENTINEL $bad",
    "SENTINEL MASTER",
    "SENTINEL",
    "INFO sentinel",
    "ROLE",
    "ACL SETUSER $user $rule $rule $rule",
    "ACL SETUSER $user on >word $rule $rule",
    "ACL SETUSER $user on >word +@all $rule",
    "ACL GETUSER $user",
    "ACL DELUSER $user",
    "ACL DELUSER default",
    "ACL LIST",
    "ACL USERS",
    "ACL DRYRUN $user $harmless",
    "ACL CAT",
    "ACL CAT $category",
    "ACL GENPASS $bad",
    "ACL LOAD",
    "ACL SAVE",
    "ACL $bad",
    "CLIENT KILL $filter",
    "CLIENT LIST TYPE $bad",
    "CLIENT PAUSE $pause",
    "CLIENT UNPAUSE",
    "CLIENT UNBLOCK $count",
    "COMMAND GETKEYS PING x",
    "COMMAND INFO $bad",
    "COMMAND LIST FILTERBY PATTERN acl*",
    "SHUTDOWN $bad",
    "SHUTDOWN ABORT",
    "$bad $bad",
    "GET key",
];

/// For a second connection, which logs in as anyone, subscribes, and is sometimes closed.
const GUEST: &[&str] = &[
    "AUTH $user word",
    "AUTH $user word",
    "AUTH $user other",
    "AUTH default $admin",
    "AUTH $admin",
    "HELLO $protocol",
    "HELLO $protocol AUTH $user word",
    "HELLO 3 $bad",
    "ACL WHOAMI",
    "CLIENT SETNAME $name",
    "CLIENT GETNAME",
    "CLIENT NO-EVICT $switch",
    "CLIENT TRACKING $switch",
    "CLIENT TRACKINGINFO",
    "CLIENT GETREDIR",
    "CLIENT CACHING YES",
    "$harmless",
    "$harmless",
    "$harmless",
    "UNSUBSCRIBE news",
    "PUNSUBSCRIBE n*",
];

/// Alternatives are separated by commas.
const KINDS: &[(&str, &str)] = &[
    ("host", "127.0.0.1,127.0.0.1,not..a..host"),
    ("count", "1,2,3,0,-1,x"),
    ("bad", "x,-1,70000,1.5,_"),
    ("pattern", "*,a*,?eta,[b-h]*,none"),
    (
        "candidate",
        "*,aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa,bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb",
    ),
    (
        "option",
        "quorum $count,parallel-syncs $count,down-after-milliseconds $millis,FAILOVER-TIMEOUT $millis,\
         master-reboot-down-after-period $millis,auth-pass $word,auth-user $word,\
         rename-command CONFIG $word,notification-script $script,client-reconfig-script $script,x 1",
    ),
    ("millis", "3600000,7200000,-1,x"),
    ("word", "one,two,CONFIG,_"),
    ("script", "/bin/true,/absent,_"),
    ("global-pattern", "announce*,resolve-hostnames,sentinel-*,ANNOUNCE-IP,none"),
    (
        "global",
        "announce-ip 192.0.2.1,announce-ip _,announce-port $count,announce-hostnames $flag,\
         resolve-hostnames no,resolve-hostnames x,sentinel-user $word,sentinel-pass $word,x 1",
    ),
    ("flag", "yes,no,YES,x"),
    (
        "timer",
        "info-period $millis,script-max-runtime $millis,default-failover-timeout $millis,x 1,tilt-period",
    ),
    ("failure", "help,crash-after-election,CRASH-AFTER-PROMOTION,x"),
    ("user", "ann,bob"),
    (
        "rule",
        "on,off,>word,<word,>other,nopass,resetpass,reset,+@all,-@all,+@admin,-@dangerous,+@pubsub,\
         -@connection,+ping,-ping,+sentinel,-sentinel|myid,+sentinel|myid,+acl|whoami,+client,\
         allchannels,resetchannels,&news,&n*,~key,allkeys,resetkeys,(+role),clearselectors,+x,#0,x",
    ),
    (
        "harmless",
        "PING,PING text,ROLE,SENTINEL MYID,PUBLISH news text,SUBSCRIBE news,SUBSCRIBE other,PSUBSCRIBE n*",
    ),
    ("category", "pubsub,dangerous-not,read"),
    (
        "filter",
        "USER ann,USER bob,TYPE replica,TYPE x,ID 0,ID 99999,ADDR 192.0.2.1:1,192.0.2.1:1,SKIPME x",
    ),
    ("pause", "0,0 WRITE,0 x,-1,x"),
    ("protocol", "2,3,4,x"),
    ("name", "app,_,café"),
    ("switch", "ON,off,x"),
];

pub struct Generator {
    rng: Rng,
    /// One for each master, and closed.
    ports: [u16; MASTERS.len()],
    master: usize,
    epoch: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), ports: MASTERS.map(|_| free_port()), master: 0, epoch: 9 }
    }

    /// In any order, as stock allows.
    pub fn file(&mut self) -> String {
        let mut lines = vec![
            format!("sentinel myid {}", "c".repeat(40)),
            format!("requirepass {PASSWORD:?}"),
            format!("sentinel monitor alpha 127.0.0.1 {} 2", self.ports[0]),
            format!("sentinel down-after-milliseconds alpha {LONG_SILENCE}"),
        ];
        let optional = [
            "# A comment, with \"one quote",
            "  SENTINEL Parallel-Syncs alpha 3  ",
            "sentinel failover-timeout alpha 5000000",
            "sentinel auth-pass alpha 'word'",
            "sentinel config-epoch alpha 4\nsentinel leader-epoch alpha 4\nsentinel current-epoch 5",
            "sentinel deny-scripts-reconfig no",
            "sentinel announce-ip \"192.0.2.7\"\nsentinel announce-port 7",
            "sentinel notification-script alpha /bin/true",
            "user ann on >word &news +@all -@dangerous",
            "maxmemory 1gb\nappendonly no",
            "",
        ];
        lines.extend(optional.into_iter().filter(|_| self.rng.bool()).map(str::to_owned));
        self.rng.shuffle(&mut lines);
        lines.join("\n")
    }

    /// Whether it is the guest's, and its words.
    pub fn request(&mut self) -> (bool, Vec<String>) {
        let is_guest = self.rng.u8(..3) == 0;
        let forms = if is_guest { GUEST } else { ADMIN };
        self.master = self.rng.usize(..MASTERS.len());
        let form = forms[self.rng.usize(..forms.len())];
        (is_guest, self.expand(form))
    }

    fn expand(&mut self, form: &str) -> Vec<String> {
        let expand_word = |word: &str| match word {
            "_" => vec![String::new()],
            "$master" => vec![MASTERS[self.master].to_owned()],
            "$port" => vec![self.ports[self.master].to_string()],
            "$admin" => vec![PASSWORD.to_owned()],
            // Each is new: stock's masters share one epoch, and ours do not.
            "$epoch" => {
                self.epoch += 1;
                vec![self.epoch.to_string()]
            }
            _ => match KINDS.iter().find(|(kind, _)| word.strip_prefix('$') == Some(kind)) {
                Some((_, choices)) => {
                    let choices: Vec<&str> = choices.split(',').collect();
                    let choice = choices[self.rng.usize(..choices.len())];
                    self.expand(choice)
                }
                None => vec![word.to_owned()],
            },
        };
        form.split(' ').flat_map(expand_word).collect()
    }
}
