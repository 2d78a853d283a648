/* The baselines of the fault benchmarks.
 *
 *   baseline bare PAGES K PASSES   the least that a pager can do per miss, on the faulting core
 *   baseline apart PAGES K PASSES  the same with no thread pinned, and a handler that spins
 *   baseline scan PAGES PASSES     the same scan over a heap block, to be run under pagewarden
 *   baseline rewrite PAGES PASSES  the same, but it changes each page
 *   baseline hop PAGES PASSES      the same scan in long hops, so that no page comes in a run
 *   baseline crowd PAGES THREADS   one pass of that scan, which the threads share
 *   baseline idle PAGES CHILDREN   fills a heap block, and forks children that do nothing
 *   baseline map TIMES             maps 64 KiB and unmaps it again, so many times
 *   baseline random PAGES READS    reads a heap block at random; with 0, for ten seconds
 *   baseline pair PAGES            two threads that fault a little and then compute
 *
 * The scans print nanoseconds per page of the timed passes, and `map` per turn. `pair` prints the
 * cores that it used, and `random` its reads. */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { PAGE = 4096 };
static long pages, k;
static char *memory, *stored;
static int uffd, rewrites, hop = 1;

static double nanoseconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

static void read_all(long passes) {
    for (long at = 0; at < passes * pages; at++) {
        volatile char *page = memory + at * hop % pages * PAGE;
        if (page[0] != 1) errx(1, "wrong byte");
        if (rewrites) page[1]++;
    }
}

static void time_scan(long passes) {
    read_all(1);
    double began = nanoseconds(CLOCK_MONOTONIC);
    read_all(passes);
    printf("%f\n", (nanoseconds(CLOCK_MONOTONIC) - began) / (passes * pages));
}

static void *read_share(void *start) {
    for (long at = 0; at < pages; at++)
        if (((volatile char *)start)[at * PAGE] != 1) errx(1, "wrong byte");
    return 0;
}

static void time_crowd(long count) {
    pthread_t threads[count];
    pages /= count;
    double began = nanoseconds(CLOCK_MONOTONIC);
    for (long at = 0; at < count; at++)
        if (pthread_create(&threads[at], 0, read_share, memory + at * pages * PAGE)) errx(1, "pthread_create");
    for (long at = 0; at < count; at++) pthread_join(threads[at], 0);
    printf("%f\n", (nanoseconds(CLOCK_MONOTONIC) - began) / (count * pages));
}

/* The children live until the last has been forked. Each touches one new page, to get a row. */
static void fork_idle(long count) {
    int ends[2];
    char *fresh = mmap(0, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (fresh == MAP_FAILED || pipe(ends)) err(1, "mmap or pipe");
    for (long at = 0; at < count; at++) {
        pid_t child = fork();
        if (child < 0) err(1, "fork");
        if (child) continue;
        *(volatile char *)fresh = 1;
        _exit(close(ends[1]) || read(ends[0], fresh, 1));
    }
    close(ends[1]);
    while (wait(0) > 0) {}
}

static void time_mappings(long times) {
    double began = nanoseconds(CLOCK_MONOTONIC);
    for (long turn = 0; turn < times; turn++)
        if (munmap(mmap(0, 16 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 16 * PAGE)) err(1, "mmap");
    printf("%f\n", (nanoseconds(CLOCK_MONOTONIC) - began) / times);
}

/* In a cyclic scan, FIFO's victim is the page k places back. It is clean, so it is just dropped. */
static void *serve(void *unused) {
    struct uffd_msg fault;
    for (long count = 0;; count++) {
        while (read(uffd, &fault, sizeof fault) < 0)
            if (errno != EAGAIN) err(1, "read");
        long offset = fault.arg.pagefault.address - (long)memory;
        if (count >= k) madvise(memory + (offset / PAGE + pages - k) % pages * PAGE, PAGE, MADV_DONTNEED);
        struct uffdio_copy load = {.dst = (long)memory + offset, .src = (long)stored + offset, .len = PAGE};
        if (ioctl(uffd, UFFDIO_COPY, &load)) err(1, "UFFDIO_COPY");
    }
    return unused;
}

static void set_up_bare_pager(int is_apart) {
    cpu_set_t here;
    CPU_ZERO(&here);
    CPU_SET(sched_getcpu(), &here);
    if (!is_apart) sched_setaffinity(0, sizeof here, &here);
    stored = memset(aligned_alloc(PAGE, pages * PAGE), 1, pages * PAGE);
    memory = mmap(0, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct uffdio_api api = {.api = UFFD_API};
    struct uffdio_register range = {.range = {(long)memory, pages * PAGE}, .mode = UFFDIO_REGISTER_MODE_MISSING};
    uffd = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY | (is_apart ? O_NONBLOCK : 0));
    if (ioctl(uffd, UFFDIO_API, &api) || ioctl(uffd, UFFDIO_REGISTER, &range)) err(1, "userfaultfd");
    pthread_t handler;
    pthread_create(&handler, 0, serve, 0);
}

static void *compute(void *unused) {
    read_all(1);
    for (double began = nanoseconds(CLOCK_THREAD_CPUTIME_ID); nanoseconds(CLOCK_THREAD_CPUTIME_ID) - began < 1e9;) {}
    return unused;
}

static void read_at_random(long reads) {
    unsigned long state = 1, done = 0;
    double end = nanoseconds(CLOCK_MONOTONIC) + 1e10;
    while (reads ? done < reads : nanoseconds(CLOCK_MONOTONIC) < end) {
        for (int turn = 0; turn < 1 << 16; turn++, done++) {
            state = state * 6364136223846793005u + 1442695040888963407u;
            (void)((volatile char *)memory)[((state >> 32) * pages >> 32) * PAGE + (state >> 20) % PAGE];
        }
    }
    printf("%lu\n", done);
}

int main(int count, char **words) {
    if (count < 3) errx(2, "see the comment at the top of baseline.c");
    if (!strcmp(words[1], "map")) return time_mappings(atol(words[2])), 0;
    pages = atol(words[2]);
    int is_apart = !strcmp(words[1], "apart");
    if (is_apart || !strcmp(words[1], "bare")) {
        k = atol(words[3]);
        set_up_bare_pager(is_apart);
    } else {
        memory = memset(malloc(pages * PAGE), 1, pages * PAGE);
    }
    if (!strcmp(words[1], "random")) return read_at_random(atol(words[3])), 0;
    if (!strcmp(words[1], "crowd")) return time_crowd(atol(words[3])), 0;
    if (!strcmp(words[1], "idle")) return fork_idle(atol(words[3])), 0;
    if (!strcmp(words[1], "hop")) hop = 6257;
    rewrites = !strcmp(words[1], "rewrite");
    if (strcmp(words[1], "pair")) return time_scan(atol(words[count - 1])), 0;
    double wall = nanoseconds(CLOCK_MONOTONIC), cpu = nanoseconds(CLOCK_PROCESS_CPUTIME_ID);
    pthread_t other;
    pthread_create(&other, 0, compute, 0);
    compute(0);
    pthread_join(other, 0);
    printf("%f\n", (nanoseconds(CLOCK_PROCESS_CPUTIME_ID) - cpu) / (nanoseconds(CLOCK_MONOTONIC) - wall));
}
