/* A Redis module for the tests. It declares the little of the API that it uses.
 *
 * COUNTER.NEXT   counts its calls
 * COUNTER.OWN    counts its calls on this connection
 * COUNTER.MUTE   forgets to reply
 * COUNTER.TWICE  replies twice
 */

typedef int (*Command)(void *context, void **arguments, int count);

static int (*reply_with_integer)(void *context, long long value);
static unsigned long long (*client_id)(void *context);
static long long calls, calls_by_client[4096];

static int next(void *context, void **arguments, int count) {
    return reply_with_integer(context, ++calls);
}

static int own(void *context, void **arguments, int count) {
    return reply_with_integer(context, ++calls_by_client[client_id(context) % 4096]);
}

static int mute(void *context, void **arguments, int count) {
    return 0;
}

static int twice(void *context, void **arguments, int count) {
    reply_with_integer(context, 1);
    return reply_with_integer(context, 2);
}

int RedisModule_OnLoad(void *context, void **arguments, int count) {
    int (*look_up)(const char *name, void *into) = *(void **)context;
    void (*describe)(void *context, const char *name, int version, int api_version);
    int (*add)(void *context, const char *name, Command, const char *flags, int first, int last, int step);

    look_up("RedisModule_SetModuleAttribs", &describe);
    look_up("RedisModule_CreateCommand", &add);
    look_up("RedisModule_ReplyWithLongLong", &reply_with_integer);
    look_up("RedisModule_GetClientId", &client_id);
    describe(context, "counter", 1, 1);
    return add(context, "counter.next", next, "write", 0, 0, 0)
        | add(context, "counter.own", own, "fast", 0, 0, 0)
        | add(context, "counter.mute", mute, "readonly", 0, 0, 0)
        | add(context, "counter.twice", twice, "readonly", 0, 0, 0);
}
