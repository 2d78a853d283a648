/* A libCacheSim hook plugin with its state in globals. It is LRU unless a macro says otherwise. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    uint64_t size, ttl;
    int32_t hashpower;
    bool metadata;
} parameters;

typedef struct {
    uint64_t unused[2], id;
    int64_t size;
} request;

/* The resident pages, least recently used first. */
static uint64_t *pages;
static size_t count, capacity;

static uint64_t take(size_t at) {
    uint64_t id = pages[at];
    memmove(pages + at, pages + at + 1, (--count - at) * sizeof *pages);
    return id;
}

void *cache_init_hook(parameters given) {
    capacity = given.size;
    return pages = malloc(capacity * sizeof *pages);
}

void cache_miss_hook(void *state, const request *req) {
    if (state != pages || req->size != 1 || count == capacity) abort();
    pages[count++] = req->id;
}

void cache_hit_hook(void *state, const request *req) {
    size_t at = 0;
    while (pages[at] != req->id) at++;
    take(at);
    cache_miss_hook(state, req);
}

#ifndef NO_EVICTION
uint64_t cache_eviction_hook(void *state, const request *req) {
    (void)state, (void)req;
#if defined(RANDOM)
    return take((size_t)rand() % count);
#elif defined(ABSENT)
    return req->id;
#else
    return take(0);
#endif
}
#endif

void cache_remove_hook(void *state, uint64_t id) {
    (void)state, (void)id;
    abort();
}

void cache_free_hook(void *state) { free(state); }
