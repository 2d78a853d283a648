/* The interface between pagewarden and a paging policy in a shared library.
 *
 * Define `pagewarden_policy`, build with
 *
 *     cc -O2 -shared -fPIC -o mine.so mine.c
 *
 * and pass `--policy plugin:mine.so`. The host owns residency and counting; a policy only
 * names victims. A request for a resident page calls `hit`. Any other request calls `victim`
 * if k pages are resident, and then `loaded`.
 *
 * Calls to one instance never overlap, but they come from different threads. Each instance
 * has its own copy of the library's global variables, and its own stream of rand() and
 * random(), seeded from the run's seed.
 */
#ifndef PAGEWARDEN_H
#define PAGEWARDEN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A later version only adds fields at the end of these structs, and still loads this one. */
#define PW_ABI 1

/* A page's id. Ids count from 0 in order of first request, so they can index an array. */
typedef uint32_t pw_page;

/* No page has this id. */
#define PW_NO_PAGE UINT32_MAX

/* What a policy may ask of its host, during a call and on the thread of that call. */
typedef struct pw_host pw_host;
struct pw_host {
    /* The cost of a miss on the page, from 1 to M. */
    uint64_t (*weight)(pw_host *host, pw_page page);
    /* The page's number in its trace or region. */
    uint64_t (*number)(pw_host *host, pw_page page);
    /* How many pages have an id. In a live run this grows. */
    uint32_t (*known_pages)(pw_host *host);
    /* Asks to hear of the next hit on each of these pages; see PW_HITS_WATCHED. Those that
     * are not resident once the request is served are ignored. */
    void (*watch)(pw_host *host, const pw_page *pages, size_t count);
    /* Stops the run with `cause`, which is copied, once the call returns. */
    void (*fail)(pw_host *host, const char *cause);
};

/* The hits that a policy needs. In a live run each one costs a fault. */
enum {
    /* All of them. A live run shows those that fall outside its window. */
    PW_HITS_EVERY = 0,
    /* Only the next hit on each page given to `watch`. Other hits may be reported too, and
     * must leave the policy's choices unchanged. */
    PW_HITS_WATCHED = 1
};

/* One `name=value` from `plugin:PATH:name=value`. */
typedef struct {
    const char *name;
    const char *value;
} pw_option;

/* What an instance is created for. It and its strings last until `create` returns. */
typedef struct {
    uint64_t k;          /* At least 1. It can far exceed the pages in use. */
    uint64_t seed;       /* The only source of randomness that a policy may use. */
    uint64_t heavy_cost; /* M, the weight of the heaviest page. */
    const pw_option *options;
    size_t option_count;
    uint32_t hits; /* PW_HITS_EVERY, unless `create` changes it. */
} pw_setup;

enum {
    /* The policy's choices depend on the seed, so `--trials` runs it with several. */
    PW_RANDOMIZED = 1,
    /* The library keeps no state of an instance in globals, so one copy can serve them all. */
    PW_SHAREABLE = 2
};

/* A policy. `abi`, `victim` and `loaded` are required; the rest may be zero. */
typedef struct {
    uint32_t abi;   /* PW_ABI */
    uint32_t flags; /* Any of PW_RANDOMIZED and PW_SHAREABLE. */
    /* The names of its options, ending in NULL. The host refuses any other. */
    const char *const *options;

    /* Returns the `self` of the other calls. To refuse the setup, call `host->fail`; then
     * `destroy` is not called. No page is known yet. */
    void *(*create)(pw_setup *setup, pw_host *host);
    /* A resident page was requested. */
    void (*hit)(void *self, pw_page page, pw_host *host);
    /* Names a resident page to make room for `incoming`, and forgets it. */
    pw_page (*victim)(void *self, pw_page incoming, pw_host *host);
    /* For a policy that flushes: names one more victim, until it returns PW_NO_PAGE. */
    pw_page (*extra_victim)(void *self, pw_host *host);
    /* `page` missed and is now resident. */
    void (*loaded)(void *self, pw_page page, pw_host *host);
    void (*destroy)(void *self);
} pw_policy;

/* The one symbol that a plugin defines. */
__attribute__((visibility("default"))) extern const pw_policy pagewarden_policy;

/* The value that the user gave for an option, or `fallback`. */
static inline const char *pw_option_or(const pw_setup *setup, const char *name,
                                       const char *fallback) {
    for (size_t i = 0; i < setup->option_count; i++)
        if (strcmp(setup->options[i].name, name) == 0) return setup->options[i].value;
    return fallback;
}

#ifdef __cplusplus
}
#endif

#endif
