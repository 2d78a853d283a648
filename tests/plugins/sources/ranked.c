/* A libCacheSim hook plugin that evicts the page whose latest request had the greatest RANK.
 * The request is laid out as in libCacheSim 0.3.5, or with OLDER as before it had a cost. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

typedef struct {
    uint64_t size, ttl;
    int32_t hashpower;
    bool metadata;
} parameters;

typedef struct {
    int64_t time;
    uint64_t hash, id;
    int64_t size;
#ifndef OLDER
    int64_t cost;
#endif
    int32_t ttl, op, tenant;
    uint64_t count;
    int64_t next;
} request;

static struct { uint64_t id; int64_t rank; } *pages;
static size_t count, capacity;

void *cache_init_hook(parameters given) {
    capacity = given.size;
    return pages = malloc(capacity * sizeof *pages);
}

void cache_hit_hook(void *state, const request *req) {
    (void)state;
    size_t at = 0;
    while (pages[at].id != req->id) at++;
    pages[at].rank = RANK;
}

void cache_miss_hook(void *state, const request *req) {
    pages[count++].id = req->id;
    cache_hit_hook(state, req);
}

uint64_t cache_eviction_hook(void *state, const request *req) {
    (void)state, (void)req;
#ifdef CRASH_FROM
    if (capacity >= CRASH_FROM) abort();
#endif
    size_t worst = 0;
    for (size_t at = 1; at < count; at++)
        if (pages[at].rank > pages[worst].rank) worst = at;
    uint64_t id = pages[worst].id;
    pages[worst] = pages[--count];
    return id;
}

void cache_free_hook(void *state) { free(state); }
