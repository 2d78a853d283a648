/* Programs that walk through memory, and so are served in runs, and one that hops. */
#include "cases.h"

#include <sys/time.h>

enum { SWEEPERS = 3, MOST_PAGES = 2048, MADVISE_32 = 219 };

static size_t share, turn_count;
static unsigned first_seed;

/* A salt of 0 stands for a page of zeros. */
static void visit(char *pages, uint64_t *salts, size_t page, uint64_t new_salt) {
    char *start = pages + page * PAGE;
    CHECK(salts[page] ? holds(start, 1, salts[page]) : is_zero(start, 1));
    if (new_salt) fill(start, 1, salts[page] = new_salt);
}

/* Goes up and down stretches of its own pages, and between times changes what lies ahead. */
static void *sweep(void *who) {
    uint64_t salts[MOST_PAGES] = {0};
    unsigned seed = first_seed * SWEEPERS + (size_t)who;
    char *pages = map(share);
    for (size_t turn = 1; turn <= turn_count; turn++) {
        size_t first = rand_r(&seed) % (share / 2), count = 1 + rand_r(&seed) % (share - first);
        int goes_down = rand_r(&seed) % 3 == 0, writes = rand_r(&seed) % 3, roll = rand_r(&seed) % 8;
        char *start = pages + first * PAGE;
        if (roll < 2) {
            if (roll) CHECK(madvise(start, count * PAGE, MADV_DONTNEED) == 0);
            else CHECK(mmap(start, count * PAGE, RW, ANON | MAP_FIXED, -1, 0) == start);
            memset(salts + first, 0, count * sizeof *salts);
        } else if (roll == 2) {
            /* A run then crosses from one mapping to the next. */
            CHECK(mprotect(start + count / 2 * PAGE, PAGE, RW | PROT_EXEC) == 0);
        } else if (roll == 3) {
            char *target = map(share);
            for (size_t at = 0; at < share * PAGE; at += PAGE)
                CHECK(mremap(pages + at, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target + at) == target + at);
            pages = target;
        }
        pid_t child = roll == 4 || turn == 2 ? fork() : 1;
        for (size_t at = 0; at < count; at++) {
            size_t page = first + (goes_down ? count - 1 - at : at);
            visit(pages, salts, page, writes || !child ? (turn + !child) << 32 | page << 10 : 0);
        }
        if (child == 1) continue;
        for (size_t page = 0; page < share; page++) visit(pages, salts, page, 0);
        if (!child) _exit(0);
        await_success(child);
    }
    return 0;
}

/* One thread takes long runs, and drops pages that may still be on their way in. */
CASE(drops_what_lies_just_ahead) {
    enum { PAGES = 6000, AHEAD = 24 };
    static uint64_t salts[PAGES];
    unsigned seed = 1;
    char *pages = map(PAGES);
    for (size_t turn = 1; turn <= 6; turn++) {
        int step = turn == 3 || turn == 4 ? -1 : 1;
        for (size_t at = AHEAD; at < PAGES - AHEAD; at++) {
            size_t page = step > 0 ? at : PAGES - 1 - at, ahead = page + step * (1 + rand_r(&seed) % AHEAD);
            visit(pages, salts, page, page / 100 % 3 ? turn << 32 | page << 10 : 0);
            if (rand_r(&seed) % 500) continue;
            CHECK(madvise(pages + ahead * PAGE, PAGE, MADV_DONTNEED) == 0);
            salts[ahead] = 0;
        }
    }
}

static atomic_int has_walked;
static char *spare;

/* It takes no fault, and each of its calls has the kernel refuse pages for a moment. */
static void *drop_unused_pages(void *unused) {
    while (!has_walked) {
        CHECK(madvise(spare, PAGE, MADV_FREE) == 0);
        usleep(300);
    }
    return unused;
}

/* One thread takes long runs over many small mappings, while another disturbs them. */
CASE(walks_over_seams) {
    enum { PAGES = 6000 };
    static uint64_t salts[PAGES];
    char *pages = map(PAGES);
    pthread_t other;
    for (size_t page = 0; page < PAGES; page += 37) CHECK(madvise(pages + page * PAGE, PAGE, MADV_DONTDUMP) == 0);
    spare = map(1);
    for (size_t turn = 1; turn <= 8; turn++) {
        if (turn == 5) CHECK(pthread_create(&other, 0, drop_unused_pages, 0) == 0);
        for (size_t at = 0; at < PAGES; at++) {
            size_t page = turn % 4 < 2 ? at : PAGES - 1 - at;
            visit(pages, salts, page, page / 100 % 3 ? turn << 32 | page << 10 : 0);
        }
    }
    has_walked = 1;
    CHECK(pthread_join(other, 0) == 0);
    printf("%zu\n", resident(pages, PAGES));
}

/* Arguments: as for `soak`. */
static void sweep_in_threads(int count) {
    first_seed = atoi(arguments[2]), share = atol(arguments[3]) / count;
    turn_count = 2 + atol(arguments[4]) / share;
    CHECK(share <= MOST_PAGES);
    in_threads(count, sweep);
}

CASE(sweeps) { sweep_in_threads(SWEEPERS); }

/* Only a thread that faults alone has its runs mapped by the agent. */
CASE(sweeps_alone) { sweep_in_threads(1); }

/* Arguments: a number of pages, and so many of each 16 to write. Prints how many are in memory. */
CASE(fills_some_pages) {
    size_t count = atol(arguments[2]), used = atol(arguments[3]);
    volatile char *pages = map(count);
    for (size_t page = 0; page < count; page++)
        if (page % 16 < used) pages[page * PAGE] = 1;
    printf("%zu\n", resident((char *)pages, count));
}

/* Four children of a heap of 2,000 pages each fill so many pages of their own, and check all.
 * Each prints how many of both are then in memory. */
CASE(children_of_a_heap) {
    size_t heap_pages = 2000, own_pages = atol(arguments[2]);
    char *heap = map(heap_pages);
    fill(heap, heap_pages, 1);
    for (int turn = 0; turn < 4; turn++) {
        pid_t child = fork();
        if (child) {
            await_success(child);
            continue;
        }
        char *own = map(own_pages);
        fill(own, own_pages, 2);
        dprintf(1, "%zu\n", resident(heap, heap_pages) + resident(own, own_pages));
        CHECK(holds(heap, heap_pages, 1) && holds(own, own_pages, 2));
        _exit(0);
    }
}

enum { BLOCK = 256, BLOCKS = 48 };
static char *blocks;
static atomic_int block, is_over;

static void *race(void *who) {
    for (int at = 0; !who && at < BLOCKS; at++) {
        char *start = blocks + (block = at) * BLOCK * PAGE;
        CHECK(mmap(start, BLOCK * PAGE, RW, ANON | MAP_FIXED, -1, 0) == start);
    }
    if (!who) is_over = 1;
    while (!is_over)
        for (size_t first = block * BLOCK, page = first; page < first + BLOCK; page++) ((volatile char *)blocks)[page * PAGE] = 1;
    return 0;
}

/* Threads write to memory while it is mapped afresh. Prints how many pages are in memory after
 * all have been used again. */
CASE(writes_race_with_a_new_mapping) {
    blocks = map(BLOCKS * BLOCK);
    in_threads(4, race);
    for (size_t page = 0; page < 2 * BLOCKS * BLOCK; page++) ((volatile char *)blocks)[page % (BLOCKS * BLOCK) * PAGE]++;
    printf("%zu\n", resident(blocks, BLOCKS * BLOCK));
}

static char *hopped;
static uint64_t hopped_salts[MOST_PAGES];

/* The 32-bit call slips past the pager's filter, as a drop through io_uring does. */
static void drop(size_t page) {
    long result = MADVISE_32;
    char *start = hopped + page * PAGE;
    if (!arguments[5]) result = madvise(start, PAGE, MADV_DONTNEED);
    else __asm__ volatile("int $0x80" : "+a"(result) : "b"(start), "c"(PAGE), "d"(MADV_DONTNEED) : "memory", "r8", "r9", "r10", "r11");
    CHECK(result == 0);
    hopped_salts[page] = 0;
}

/* Visits an even or an odd page, and says which. */
static size_t hop(unsigned *seed, int is_odd) {
    size_t page = rand_r(seed) % (share / 2) * 2 + is_odd;
    visit(hopped, hopped_salts, page, (uint64_t)rand_r(seed) << 32 | 1);
    return page;
}

static void hop_in_a_handler(int unused) {
    static unsigned seed;
    static size_t latest = 1;
    (void)unused;
    /* The drop comes first, since a fault would wait until the batch has been taken. */
    if (rand_r(&seed) % 2) drop(latest);
    latest = hop(&seed, 1);
}

/* One thread hops, so its victims are scattered. A timer's handler uses the pages between them,
 * also while they are being taken. Arguments: as for `soak`, and any word to hide the drops. */
CASE(hops) {
    unsigned seed = atoi(arguments[2]);
    share = atol(arguments[3]);
    hopped = mmap(0, share * PAGE, RW, ANON | MAP_32BIT, -1, 0);
    signal(SIGALRM, hop_in_a_handler);
    for (long step = 0; step < 3 * atol(arguments[4]); step++) {
        if (step % 8 == 0) setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 1 + rand_r(&seed) % 800}, 0);
        size_t page = hop(&seed, 0);
        if (step % 200 == 0) drop(page);
    }
    signal(SIGALRM, SIG_IGN);
    pid_t child = fork();
    for (size_t page = 0; page < share; page++) visit(hopped, hopped_salts, page, 0);
    if (!child) _exit(0);
    await_success(child);
}
