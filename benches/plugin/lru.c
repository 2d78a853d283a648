/* LRU as a plugin, by the method of the built-in one. A request only appends its page to a log.
 * Now and then the log is read backwards, and each page's latest entry is kept. */
#include <stdlib.h>

#include "pagewarden.h"

enum { ABSENT, SETTLED, LOGGED };

static uint8_t *place; /* by page */
static size_t places;

/* `settled` holds the older pages, oldest last; `newer` the rest, oldest first, with repeats. */
static pw_page *newer, *settled, *spare;
static size_t newer_count, settled_count, limit;

static void settle(void) {
    size_t kept = 0;
    /* Stale entries go first, since the next loop marks their pages as settled again. */
    size_t old = 0;
    for (size_t at = 0; at < settled_count; at++) {
        settled[old] = settled[at];
        old += place[settled[at]] == SETTLED;
    }
    while (newer_count > 0) {
        pw_page page = newer[--newer_count];
        spare[kept] = page;
        kept += place[page] == LOGGED;
        place[page] = SETTLED;
    }
    memcpy(spare + kept, settled, old * sizeof *settled);
    pw_page *former = settled;
    settled = spare;
    spare = former;
    settled_count = kept + old;
}

static void *create(pw_setup *setup, pw_host *host) {
    limit = 2 * setup->k + 64;
    newer = calloc(limit, sizeof *newer);
    settled = calloc(limit, sizeof *settled);
    spare = calloc(limit, sizeof *spare);
    if (!newer || !settled || !spare) abort();
    return NULL;
}

static void hit(void *self, pw_page page, pw_host *host) {
    place[page] = LOGGED;
    newer[newer_count++] = page;
    if (newer_count == limit) settle();
}

static pw_page victim(void *self, pw_page incoming, pw_host *host) {
    for (;;) {
        if (settled_count == 0) settle();
        pw_page page = settled[--settled_count];
        if (place[page] == SETTLED) {
            place[page] = ABSENT;
            return page;
        }
    }
}

static void loaded(void *self, pw_page page, pw_host *host) {
    if (page >= places) {
        places = 2 * (size_t)page + 64;
        place = realloc(place, places);
        if (!place) abort();
    }
    hit(self, page, host);
}

static void destroy(void *self) {
    free(place);
    free(newer);
    free(settled);
    free(spare);
}

const pw_policy pagewarden_policy = {
    .abi = PW_ABI, .create = create, .hit = hit, .victim = victim, .loaded = loaded, .destroy = destroy};
