/* Programs whose need for memory is known. */
#include "cases.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/resource.h>

static uint64_t next(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return *state >> 33;
}

/* Passes 8 MiB through a ring of 4, and never holds more than a quarter of a MiB. */
CASE(ring) {
    enum { SLOT = 64, SLOTS = 16 };
    char *ring = map(SLOTS * SLOT);
    for (int turn = 0; turn < 2 * SLOTS; turn++) {
        char *slot = ring + turn % SLOTS * SLOT * PAGE;
        CHECK(is_zero(slot, SLOT));
        fill(slot, SLOT, turn);
        CHECK(holds(slot, SLOT, turn) && madvise(slot, SLOT * PAGE, MADV_DONTNEED) == 0);
    }
}

/* Phases of 200 pages each, in which two neighbours are always used in turn. */
CASE(pairs) {
    volatile char *pages = map(800);
    uint64_t state = 1;
    for (int step = 0; step < 4000; step++) {
        size_t page = step / 1000 * 200 + next(&state) % 200;
        for (int turn = 0; turn < 4; turn++) pages[(page ^ turn % 2) * PAGE + step % 64 * 64] = 1;
    }
}

/* Arguments: pages to fill, the first so many of which are then read at random, and the reads. */
CASE(reads_at_random) {
    size_t all = atol(arguments[2]), hot = atol(arguments[3]), reads = atol(arguments[4]);
    /* A sample is drawn by address, so a fixed one gives the same draw each time. */
    volatile char *pages = mmap((void *)(1ul << 45), all * PAGE, RW, ANON, -1, 0);
    CHECK(pages != MAP_FAILED);
    uint64_t state = 1;
    for (size_t page = 0; page < all; page++) pages[page * PAGE] = page;
    while (reads--) {
        size_t page = next(&state) % hot;
        CHECK(pages[page * PAGE] == (char)page);
    }
}

/* Touches a few pages of 16 MiB and moves it all, many times over, and then uses every page.
 * With an argument it prints its id, and waits for a line before and for its input's end after. */
CASE(moves_before_it_fills) {
    enum { PAGES = 4096, MOVES = 12 };
    char *room = map((MOVES + 1) * (PAGES + 3)), *pages = room;
    uint64_t state = 1;
    if (arguments[2]) printf("%d\n", getpid()), fflush(stdout), getchar();
    for (size_t move = 1; move <= MOVES; move++) {
        for (int touch = 0; touch < PAGES / 16; touch++) pages[next(&state) % PAGES * PAGE] = 1;
        char *target = room + move * (PAGES + 3) * PAGE;
        pages = mremap(pages, PAGES * PAGE, PAGES * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target);
        CHECK(pages == target);
    }
    fill(pages, PAGES, 1);
    CHECK(holds(pages, PAGES, 1));
    if (!arguments[2]) return;
    puts("filled"), fflush(stdout);
    while (getchar() != EOF) {}
}

/* Has 32 MiB of `shared` memory, or of a mapped `file`, and little else. */
CASE(lives_outside_the_heap) {
    size_t bytes = 32 << 20;
    int file = strcmp(arguments[2], "file") ? -1 : open("data", O_RDWR | O_CREAT, 0600);
    CHECK(file < 0 || ftruncate(file, bytes) == 0);
    char *pages = mmap(0, bytes, RW, MAP_SHARED | (file < 0 ? MAP_ANONYMOUS : 0), file, 0);
    CHECK(pages != MAP_FAILED);
    memset(pages, 1, bytes);
    churn();
}

static atomic_int is_told, lane_count;

/* Each page of a block has a word that depends on the salt. A salt of 0 stands for zeros. */
static void mark(uint64_t *block, size_t from, size_t to, uint64_t salt) {
    for (size_t page = from; page < to; page++) block[page * WORDS + 9] = salt + page;
}

static int is_marked(const uint64_t *block, size_t pages, uint64_t salt) {
    for (size_t page = 0; page < pages; page++)
        if (((const volatile uint64_t *)block)[page * WORDS + 9] != (salt ? salt + page : 0)) return 0;
    return 1;
}

static void *do_nothing(void *unused) { return unused; }

/* Maps, moves, drops, protects and forks its own few blocks, and checks each at every turn. */
static void *churn_blocks(void *id) {
    enum { BLOCKS = 6, MOST = 160 };
    struct { uint64_t *start, salt; size_t pages; } blocks[BLOCKS] = {0};
    uint64_t state = (size_t)id + 1, *wiped = (uint64_t *)map(32);
    int ends[2];
    CHECK(pipe(ends) == 0 && madvise(wiped, 32 * PAGE, MADV_WIPEONFORK) == 0);
    mark(wiped, 0, 32, 5);
    for (uint64_t salt = 1; !is_told; salt++) {
        __typeof__(blocks[0]) *block = &blocks[next(&state) % BLOCKS];
        size_t pages = 1 + next(&state) % MOST, bytes = block->pages * PAGE, roll = next(&state) % 64;
        CHECK(is_marked(block->start, block->pages, block->salt));
        if (!block->start || roll < 3) {
            CHECK(!block->start || munmap(block->start, bytes) == 0);
            block->start = (uint64_t *)map(block->pages = pages), block->salt = 0;
        } else if (roll < 15) {
            uint64_t *moved = mremap(block->start, bytes, pages * PAGE, MREMAP_MAYMOVE);
            CHECK(moved != MAP_FAILED);
            if (pages > block->pages) CHECK(is_marked(moved + block->pages * WORDS, pages - block->pages, 0));
            if (block->salt) mark(moved, block->pages, pages, block->salt);
            block->start = moved, block->pages = pages;
        } else if (roll < 17) {
            CHECK(madvise(block->start, bytes, MADV_DONTNEED) == 0);
            block->salt = 0;
        } else if (roll < 19) {
            CHECK(mprotect(block->start, bytes, PROT_READ) == 0 && is_marked(block->start, block->pages, block->salt));
            CHECK(mprotect(block->start, bytes, RW) == 0);
        } else if (roll < 22) {
            uint64_t *word = block->start + pages % block->pages * WORDS + 9;
            CHECK(write(ends[1], word, 8) == 8 && read(ends[0], word, 8) == 8);
        } else if (roll == 22) {
            pid_t child = fork();
            for (int at = 0; !child && at < BLOCKS; at++) CHECK(is_marked(blocks[at].start, blocks[at].pages, blocks[at].salt));
            if (!child) _exit(!is_marked(wiped, 32, 0));
            await_success(child);
        } else if (roll == 23) {
            in_threads(1, do_nothing);
        } else if (roll < 40) {
            mark(block->start, 0, block->pages, block->salt = salt << 20);
        } else if (roll < 44) {
            usleep(300);
        }
    }
    CHECK(is_marked(wiped, 32, 5));
    return 0;
}

static void *take_lane(void *id) {
    if ((long)id < lane_count) return churn_blocks(id);
    if (arguments[2]) usleep(1000 * atoi(arguments[2])); else while (getchar() != EOF) {}
    is_told = 1;
    return 0;
}

/* Prints its id, and serves until its input ends or for the milliseconds of its argument. */
CASE(serves) {
    printf("%d\n", getpid()), fflush(stdout);
    in_threads((lane_count = 3) + 1, take_lane);
}

/* Prints its id. When its input ends, it leaves its 16 MiB to a child, as a daemon does. */
CASE(idles_and_then_daemonizes) {
    char *pages = map(4096);
    fill(pages, 4096, 1);
    printf("%d\n", getpid()), fflush(stdout);
    while (getchar() != EOF) {}
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}) == 0);
    if (fork()) _exit(0);
    CHECK(holds(pages, 4096, 1));
}

CASE(idles_and_then_forgoes_files) {
    char *pages = map(4096);
    fill(pages, 4096, 1);
    printf("%d\n", getpid()), fflush(stdout);
    while (getchar() != EOF) {}
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
    CHECK(holds(pages, 4096, 1));
}

/* The same wait, with so many pages just above a guard, as a thread's stack is. */
CASE(idles_above_a_guard) {
    size_t count = atol(arguments[2]);
    char *pages = map(count + 1);
    CHECK(mprotect(pages, PAGE, PROT_NONE) == 0);
    fill(pages + PAGE, count, 1);
    printf("%d\n", getpid()), fflush(stdout);
    while (getchar() != EOF) {}
    CHECK(holds(pages + PAGE, count, 1));
}

/* Prints its id and waits for its input to end, under a filter that kills it for a new thread. */
CASE(idles_in_a_sandbox) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &(struct sock_fprog){4, steps}) == 0);
    printf("%d\n", getpid()), fflush(stdout);
    while (getchar() != EOF) {}
}

static volatile char *touched;

static __attribute__((noinline)) void touch(size_t page) { touched[page * PAGE]++; }

#define CALLER(name, first)                                          \
    static __attribute__((noinline)) void name(void) {               \
        for (size_t page = first; page < 1200; page += 3) touch(page); \
    }
CALLER(first_caller, 0)
CALLER(second_caller, 1)
CALLER(third_caller, 2)

/* Three functions miss equally often, all within a fourth. With an argument, only one does. */
CASE(shares_a_callee) {
    touched = map(1200);
    for (int turn = 0; turn < 10; turn++) {
        first_caller();
        if (!arguments[2]) second_caller(), third_caller();
    }
}
