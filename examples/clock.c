/* CLOCK (Corbato, 1968) as a plugin: a hand goes round the frames, clearing reference bits,
 * and evicts the first page whose bit is already clear.
 *
 *     cc -O2 -shared -fPIC -Iinclude -o clock.so examples/clock.c
 *     pagewarden run -k 64 --workload sort --policy clock,plugin:clock.so
 *
 * A hit only sets a bit, so the policy asks to watch just the pages whose bit is clear.
 * With `initial=1` a new page starts with its bit set.
 */
#include <stdlib.h>

#include "pagewarden.h"

typedef struct {
    uint64_t k;
    bool initial;
    pw_page *frames; /* The pages, in the order that the hand visits them. */
    size_t used, hand;
    bool *referenced; /* By page id. */
    size_t room;      /* The length of both arrays. */
} clock_policy;

static void *create(pw_setup *setup, pw_host *host) {
    const char *initial = pw_option_or(setup, "initial", "0");
    if (strcmp(initial, "0") != 0 && strcmp(initial, "1") != 0) {
        host->fail(host, "`initial` is 0 or 1");
        return NULL;
    }
    clock_policy *self = calloc(1, sizeof *self);
    if (!self) {
        host->fail(host, "out of memory");
        return NULL;
    }
    self->k = setup->k;
    self->initial = *initial == '1';
    setup->hits = PW_HITS_WATCHED;
    return self;
}

/* k can be far more than the pages in use, so the arrays grow with the ids instead. */
static bool make_room(clock_policy *self, pw_page page) {
    size_t room = 2 * (size_t)page + 64;
    pw_page *frames = realloc(self->frames, room * sizeof *frames);
    if (frames) self->frames = frames;
    bool *referenced = realloc(self->referenced, room * sizeof *referenced);
    if (referenced) self->referenced = referenced;
    if (frames && referenced) self->room = room;
    return frames && referenced;
}

static void advance(clock_policy *self) {
    if (++self->hand == self->k) self->hand = 0;
}

static void hit(void *state, pw_page page, pw_host *host) {
    (void)host;
    clock_policy *self = state;
    self->referenced[page] = true;
}

static pw_page victim(void *state, pw_page incoming, pw_host *host) {
    (void)incoming;
    clock_policy *self = state;
    for (;; advance(self)) {
        pw_page page = self->frames[self->hand];
        if (!self->referenced[page]) return page;
        self->referenced[page] = false;
        host->watch(host, &page, 1);
    }
}

static void loaded(void *state, pw_page page, pw_host *host) {
    clock_policy *self = state;
    if (page >= self->room && !make_room(self, page)) {
        host->fail(host, "out of memory");
        return;
    }
    if (self->used < self->k) {
        self->frames[self->used++] = page;
    } else {
        self->frames[self->hand] = page;
        advance(self);
    }
    self->referenced[page] = self->initial;
    if (!self->initial) host->watch(host, &page, 1);
}

static void destroy(void *state) {
    clock_policy *self = state;
    free(self->frames);
    free(self->referenced);
    free(self);
}

const pw_policy pagewarden_policy = {
    .abi = PW_ABI,
    .options = (const char *const[]){"initial", NULL},
    .create = create,
    .hit = hit,
    .victim = victim,
    .loaded = loaded,
    .destroy = destroy,
};
