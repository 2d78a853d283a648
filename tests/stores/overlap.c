/* Programs whose faults overlap. Each exits with 3 at a wrong byte.
 *
 *   overlap crowd      eight threads rewrite and check pages at random
 *   overlap upheaval   the same, while the first thread forks, moves and drops memory
 *   overlap thread     one thread keeps coming back to a marked page. Once a byte arrives on
 *                      standard input, another goes over its own pages and says so
 *   overlap process    the same, with a forked child as the other */
#define _GNU_SOURCE
#include <err.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, WORDS = PAGE / 8, PAGES = 400, THREADS = 8, MARK = 0xc7 };

struct share {
    volatile uint64_t *words;
    uint64_t versions[PAGES];
};

static struct share shares[THREADS];
static atomic_int *is_done;

static void *map(size_t pages, int kind) {
    void *start = mmap(0, pages * PAGE, PROT_READ | PROT_WRITE, kind | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) err(1, "mmap");
    return start;
}

static void visit(struct share *share, size_t page, int rewrites) {
    uint64_t version = share->versions[page];
    for (volatile uint64_t *word = share->words + page * WORDS, *end = word + WORDS; word < end; word++) {
        if (*word != version * (uintptr_t)word) errx(3, "WRONG BYTE");
        if (rewrites) *word = (version + 1) * (uintptr_t)word;
    }
    share->versions[page] += rewrites;
}

static void pass(struct share *share) {
    for (size_t page = 0; page < PAGES; page++) visit(share, page, 1);
}

static void *wander(void *share) {
    unsigned seed = (struct share *)share - shares;
    for (int step = 0; step < 1000; step++) visit(share, rand_r(&seed) % (PAGES / 2), rand_r(&seed) % 3 > 0);
    return 0;
}

static void assert_filled(volatile char *block, size_t pages, int round) {
    for (size_t page = 0; page < pages; page++)
        if (block[page * PAGE + 9] != (char)(round ? round + page : 0)) errx(3, "WRONG BYTE");
}

/* The blocks outgrow k, so that their pages are on their way to and from the store meanwhile. */
static void upheaval(void) {
    for (int round = 1, status; round <= 3; round++) {
        char *block = map(2 * PAGES, MAP_PRIVATE);
        for (size_t page = 0; page < 2 * PAGES; page++) block[page * PAGE + 9] = round + page;
        pid_t child = fork();
        if (child < 0) err(1, "fork");
        if (!child) assert_filled(block, 2 * PAGES, round), _exit(0);
        size_t length = 2 * PAGES * PAGE;
        block = mremap(block, length, length, MREMAP_MAYMOVE | MREMAP_FIXED, map(2 * PAGES, MAP_PRIVATE));
        if (block == MAP_FAILED) err(1, "mremap");
        assert_filled(block, PAGES / 2, round);
        if (madvise(block, length, MADV_DONTNEED)) err(1, "madvise");
        assert_filled(block, 2 * PAGES, 0);
        munmap(block, length);
        if (waitpid(child, &status, 0) != child || status) errx(3, "the child failed");
    }
}

static void say(const char *line) {
    puts(line);
    fflush(stdout);
}

static void *go_on(void *share) {
    if (getchar() == EOF) errx(1, "no word to go on");
    for (int passes = 0; passes < 3; passes++) pass(share);
    say("the other went on");
    *is_done = 1;
    return 0;
}

static void keep_coming_back(void) {
    volatile unsigned char *marked = memset(map(1, MAP_PRIVATE), MARK, PAGE);
    while (!*is_done) {
        pass(&shares[0]);
        for (size_t at = 0; at < PAGE; at++)
            if (marked[at] != MARK) errx(3, "WRONG BYTE");
    }
}

int main(int count, char **words) {
    if (count != 2) return 2;
    pthread_t threads[THREADS];
    is_done = map(1, MAP_SHARED);
    for (int at = 0; at < THREADS; at++) shares[at].words = map(PAGES, MAP_PRIVATE);
    pass(&shares[1]);
    if (!strcmp(words[1], "crowd") || !strcmp(words[1], "upheaval")) {
        for (int at = 0; at < THREADS; at++)
            if (pthread_create(&threads[at], 0, wander, &shares[at])) errx(1, "pthread_create");
        if (!strcmp(words[1], "upheaval")) upheaval();
        for (int at = 0; at < THREADS; at++) pthread_join(threads[at], 0);
    } else if (!strcmp(words[1], "thread")) {
        if (pthread_create(threads, 0, go_on, &shares[1])) errx(1, "pthread_create");
        keep_coming_back();
        pthread_join(threads[0], 0);
    } else {
        int status, child = fork();
        if (child < 0) err(1, "fork");
        if (!child) return go_on(&shares[1]), 0;
        keep_coming_back();
        if (wait(&status) != child || status) errx(3, "the child failed");
    }
    pass(&shares[1]);
    say("all bytes right");
}
