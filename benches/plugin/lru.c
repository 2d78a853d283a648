/* LRU as a plugin, built like the built-in one: a doubly linked ring in a flat array. */
#include <stdlib.h>

#include "pagewarden.h"

/* Entry 0 is the ring's head, and page p is entry p + 1. */
typedef struct {
    uint32_t older, newer;
} entry;

static entry *ring;
static size_t room;

static void take_out(uint32_t at) {
    entry gone = ring[at];
    ring[gone.older].newer = gone.newer;
    ring[gone.newer].older = gone.older;
}

static void put_newest(uint32_t at) {
    uint32_t older = ring[0].older;
    ring[0].older = ring[older].newer = at;
    ring[at] = (entry){older, 0};
}

static void hit(void *self, pw_page page, pw_host *host) {
    take_out(page + 1);
    put_newest(page + 1);
}

static pw_page victim(void *self, pw_page incoming, pw_host *host) {
    uint32_t oldest = ring[0].newer;
    take_out(oldest);
    return oldest - 1;
}

static void loaded(void *self, pw_page page, pw_host *host) {
    if (page + 1 >= room) {
        ring = realloc(ring, (2 * (size_t)page + 64) * sizeof *ring);
        if (!ring) abort();
        if (!room) ring[0] = (entry){0, 0};
        room = 2 * (size_t)page + 64;
    }
    put_newest(page + 1);
}

static void destroy(void *self) { free(ring); }

const pw_policy pagewarden_policy = {
    .abi = PW_ABI, .hit = hit, .victim = victim, .loaded = loaded, .destroy = destroy};
