//! The commands to assume when the monitoring user may not run `COMMAND`. Any other is treated as
//! unknown: as a write, on a link of its own.

use super::listing::Entry;

const READS: &str = "bitcount bitfield_ro bitpos dbsize dump exists expiretime geodist geohash \
    geopos georadius_ro georadiusbymember_ro geosearch get getbit getrange hexists hget hgetall \
    hkeys hlen hmget hrandfield hscan hstrlen hvals keys lcs lindex llen lpos lrange memory mget \
    object pexpiretime pfcount pttl randomkey scan scard sdiff sinter sintercard sismember smembers \
    smismember sort_ro srandmember sscan strlen substr sunion touch ttl type xinfo xlen xpending \
    xrange xrevrange zcard zcount zdiff zinter zintercard zlexcount zmscore zrandmember zrange \
    zrangebylex zrangebyscore zrank zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore \
    zunion xread:-4 fcall_ro:-3";

const WRITES: &str = "append bitfield bitop copy decr decrby del expire expireat flushall flushdb \
    geoadd georadius georadiusbymember geosearchstore getdel getex getset hdel hincrby hincrbyfloat \
    hmset hset hsetnx incr incrby incrbyfloat linsert lmove lmpop lpop lpush lpushx lrem lset ltrim \
    migrate move mset msetnx persist pexpire pexpireat pfadd pfmerge psetex rename renamenx restore \
    rpop rpoplpush rpush rpushx sadd sdiffstore set setbit setex setnx setrange sinterstore smove \
    sort spop srem sunionstore swapdb unlink xack xadd xautoclaim xclaim xdel xgroup xsetid xtrim \
    zadd zdiffstore zincrby zinterstore zmpop zpopmax zpopmin zrangestore zrem zremrangebylex \
    zremrangebyrank zremrangebyscore zunionstore blpop:-3 brpop:-3 brpoplpush:4 blmove:6 blmpop:-5 \
    bzpopmin:-3 bzpopmax:-3 bzmpop:-5 xreadgroup:-7";

/// Most of these are known by name. `waitaof` is there since the server may have it.
const OTHERS: &str = "command echo info lastsave ping role time auth:-2 hello select:2 reset:1 \
    multi:1 exec:1 discard:1 watch:-2 unwatch:1 subscribe:-2 psubscribe:-2 ssubscribe:-2 unsubscribe \
    punsubscribe sunsubscribe monitor:1 publish:3 spublish:3 pubsub:-2 wait:3 waitaof:4 eval:-3 \
    evalsha:-3 fcall:-3 script:-2 client:-2 client|setinfo:4 client|no-evict:3 client|no-touch:3";

const ADMIN: &str =
    "acl:-2 config:-2 debug:-2 slowlog:-2 sync psync replconf replicaof slaveof failover";

/// A name is followed by its arity, where that matters to us.
pub fn entries() -> impl Iterator<Item = Entry<'static>> {
    let lists = [(READS, "readonly"), (WRITES, "write"), (OTHERS, ""), (ADMIN, "admin")];
    lists.into_iter().flat_map(|(names, flag)| {
        names.split_whitespace().map(move |word| {
            let (name, arity) = word.split_once(':').unwrap_or((word, "-1"));
            Entry::described(name, arity.parse().unwrap_or(-1), flag)
        })
    })
}
