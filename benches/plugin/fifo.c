/* FIFO as a plugin. It does the least work of any policy, so it shows the calls' cost most. */
#include <stdlib.h>

#include "pagewarden.h"

static pw_page *frames;
static size_t k, next;

static void *create(pw_setup *setup, pw_host *host) {
    k = setup->k;
    frames = calloc(k, sizeof *frames);
    if (!frames) host->fail(host, "out of memory");
    return frames;
}

static pw_page victim(void *self, pw_page incoming, pw_host *host) { return frames[next]; }

static void loaded(void *self, pw_page page, pw_host *host) {
    frames[next] = page;
    if (++next == k) next = 0;
}

const pw_policy pagewarden_policy = {
    .abi = PW_ABI, .create = create, .victim = victim, .loaded = loaded, .destroy = free};
