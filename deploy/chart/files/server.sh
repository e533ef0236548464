#!/bin/sh
# The life of the server in one pod: server.sh start | ready | hand-over
set -u

me=$POD_NAME.$DOMAIN
others=$(for host in $HOSTS; do [ "$host" = "$me" ] || echo "$host"; done)

secret() { [ -z "$1" ] || cat "/etc/secrets/$1"; }

# call KEY SECONDS HOST PORT COMMAND...
call() (
    REDISCLI_AUTH=$(secret "$1")
    [ -z "$REDISCLI_AUTH" ] || export REDISCLI_AUTH
    seconds=$2 host=$3 port=$4
    shift 4
    timeout "$seconds" redis-cli -h "$host" -p "$port" "$@" 2>/dev/null | tr -d '\r'
)

replication() { call "$SERVER_KEY" 2 "$1" 6379 INFO replication; }

# The master of the newest epoch that a majority of the peers knows. Until there has been one,
# that is the first pod.
elected_master() {
    answers=0 newest=-1 master=${HOSTS%% *}
    for peer in $HOSTS; do
        record=$(call "$SENTINEL_KEY" 2 "$peer" 26379 SENTINEL MASTER "$MASTER_NAME")
        case $record in
            name*)
                epoch=$(echo "$record" | sed -n '/^config-epoch$/{n;p;}')
                if [ "$epoch" -gt "$newest" ]; then
                    newest=$epoch master=$(echo "$record" | sed -n 4p)
                fi
                ;;
            'ERR No such master'*) ;;
            *) continue ;;
        esac
        answers=$((answers + 1))
    done
    [ "$answers" -ge 2 ] && echo "$master"
}

has_data() {
    for file in /data/*.rdb /data/appendonly*; do
        [ ! -e "$file" ] || return 0
    done
    return 1
}

# Whether another server may hold writes that our disk lacks, and would lose by syncing from us.
has_rival() {
    for host in $others; do
        info=$(call "$SERVER_KEY" 2 "$host" 6379 INFO)
        # It is a master, or has followed one since it started.
        case $info in
            *master_link_down_since_seconds:-1*) ;;
            *role:*) return 0 ;;
        esac
        # An empty disk may be a lost one, so then each of the others has to show that it is empty.
        has_data || case $info in
            *:keys=*) return 0 ;;
            *[!_]loading:0*) ;;
            *) return 0 ;;
        esac
    done
    return 1
}

start() {
    until master=$(elected_master) && { [ "$master" != "$me" ] || ! has_rival; }; do
        echo "waiting for a majority of the peers to name a master that this server can follow"
        sleep 1
    done
    # In hexadecimal, no character of the password can mean anything to Redis's parser.
    password=$(printf %s "$(secret "$SERVER_KEY")" | od -An -v -tx1 | tr -d ' \n' | sed 's/../\\x&/g')
    umask 077
    printf '%s\n' >/tmp/redis.conf \
        'include /etc/sentinel-proxy/redis.conf' \
        'dir /data' \
        'protected-mode no' \
        "requirepass \"$password\"" \
        "masterauth \"$password\"" \
        "replica-announce-ip $me"
    [ "$master" = "$me" ] || echo "replicaof $master 6379" >>/tmp/redis.conf
    exec redis-server /tmp/redis.conf
}

is_master() {
    case $(replication localhost) in *role:master*) ;; *) return 1 ;; esac
}

# A rolling update must not take the next pod while this one is still syncing.
ready() {
    case $(replication localhost) in *role:master* | *master_link_status:up*) ;; *) return 1 ;; esac
}

# Moves the master only if it is here. Another pod's peer leads, since this pod's is stopping too.
# It gives up in time for an orderly shutdown, as it must when all pods stop at once.
hand_over() {
    deadline=$(($(date +%s) + 15))
    while [ "$(date +%s)" -lt "$deadline" ]; do
        for peer in $others; do
            is_master || return 0
            case $(call "$SENTINEL_KEY" 10 "$peer" 26379 SENTINEL FAILOVER "$MASTER_NAME" WAIT) in
                OK*) return 0 ;;
            esac
        done
        sleep 1
    done
    return 1
}

case ${1:-} in
    start) start ;;
    ready) ready ;;
    hand-over) hand_over ;;
    *) echo "usage: server.sh start | ready | hand-over" >&2 && exit 2 ;;
esac
