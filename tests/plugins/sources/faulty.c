/* FIFO, with all its state in globals, and a fault to be chosen with `fault=NAME`. The fault
 * strikes at victim number `after`. Macros break the library as a whole. */
#include <stdlib.h>
#include <unistd.h>

#include "pagewarden.h"

#ifndef ABI
#define ABI PW_ABI
#endif

enum { ROOM = 1 << 16 };

static pw_page queue[ROOM];
static size_t oldest, newest;
static char fault[32];
static long after;

static bool is(const char *name) { return strcmp(fault, name) == 0; }

static void hang(void) {
    for (;;) pause();
}

#ifdef HANG_AT_LOAD
__attribute__((constructor)) static void at_load(void) { hang(); }
#endif

#ifdef UNDEFINED_SYMBOL
extern void nowhere_to_be_found(void);
__attribute__((constructor)) static void at_load(void) { nowhere_to_be_found(); }
#endif

static int recurse(volatile char *outer) {
    volatile char frame[256];
    frame[0] = outer[0];
    return frame[0] == 'r' ? recurse(frame) + frame[0] : 0;
}

static void *create(pw_setup *setup, pw_host *host) {
    strncpy(fault, pw_option_or(setup, "fault", ""), sizeof fault - 1);
    after = atol(pw_option_or(setup, "after", "1"));
    if (is("refuse")) host->fail(host, "this setup will not do");
    if (is("hang-at-create")) hang();
    setup->hits = PW_HITS_WATCHED;
    return NULL;
}

static void hit(void *self, pw_page page, pw_host *host) {
    (void)self, (void)host;
    /* Acts on a hit that it never asked for, by swapping the oldest page with the newest. */
    if (is("eavesdrop") && page == queue[oldest % ROOM]) {
        queue[oldest % ROOM] = queue[(newest - 1) % ROOM];
        queue[(newest - 1) % ROOM] = page;
    }
}

static pw_page victim(void *self, pw_page incoming, pw_host *host) {
    (void)self;
    if (is("slow")) usleep(50 * 1000);
    if (--after == 0) {
        if (is("absent")) return incoming;
        if (is("unknown")) return 4000000000u;
        if (is("weigh-unknown")) host->weight(host, 4000000000u);
        if (is("fail")) host->fail(host, "it has lost count");
        if (is("hang")) hang();
        if (is("crash")) *(volatile int *)(uintptr_t)after = 1;
        if (is("recurse")) recurse(fault);
        if (is("abort")) abort();
        if (is("exit")) exit(0);
        if (is("stop")) {
            /* Stays in this call until the test has stopped and continued the process. */
            char byte;
            if (write(STDERR_FILENO, "?", 1) != 1 || read(STDIN_FILENO, &byte, 1) != 1) abort();
        }
    }
    return queue[oldest++ % ROOM];
}

static void loaded(void *self, pw_page page, pw_host *host) {
    (void)self, (void)host;
    queue[newest++ % ROOM] = page;
}

#ifdef MISNAMED
#define pagewarden_policy some_other_policy
#endif

const pw_policy pagewarden_policy = {
    .abi = ABI,
    .options = (const char *const[]){"fault", "after", NULL},
    .create = create,
    .hit = hit,
#ifndef NO_VICTIM
    .victim = victim,
#endif
    .loaded = loaded,
};
