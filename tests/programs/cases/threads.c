#include "cases.h"

#include <dlfcn.h>
#include <linux/futex.h>
#include <sys/stat.h>
#include <ucontext.h>

enum { SHARED = 40, THREADS = 24, ROUNDS = 150 };
static _Atomic uint64_t *counters;

static void *count(void *id) {
    unsigned seed = (long)id;
    for (int round = 0; round < ROUNDS; round++) {
        _Atomic uint64_t *page = counters + rand_r(&seed) % SHARED * WORDS;
        for (int again = 0; again < 500; again++) page[again % 2 ? 0 : 1 + (long)id]++;
    }
    return 0;
}

CASE(threads_write_the_same_pages) {
    counters = (void *)map(SHARED);
    in_threads(THREADS, count);
    uint64_t sum = 0;
    for (int at = 0; at < SHARED * WORDS; at++) sum += counters[at];
    CHECK(sum == THREADS * ROUNDS * 500);
}

/* `movsq` between two unaligned places reads two pages and writes two more. */
static void *straddle(void *id) {
    char *pages = map(40);
    fill(pages, 40, (long)id);
    for (int round = 0; round < 20; round++) {
        char *from = pages + (1 + round % 9 * 2) * PAGE - 4, *to = from + 20 * PAGE, *source = from, *target = to;
        __asm__ volatile("movsq" : "+S"(source), "+D"(target) : : "memory");
        CHECK(memcmp(from, to, 8) == 0);
    }
    return 0;
}

CASE(one_instruction_spans_four_pages) { straddle(0); }

CASE(many_threads_each_need_four_pages) { in_threads(16, straddle); }

static void *allocate(void *id) {
    static void *_Atomic exchange[32];
    unsigned seed = (long)id;
    for (int round = 0; round < 200; round++) {
        size_t size = 16 + rand_r(&seed) % 6000, *block = malloc(size);
        memset(block, (int)size, size);
        *block = size;
        size_t *other = atomic_exchange(&exchange[rand_r(&seed) % 32], block);
        if (!other) continue;
        size = *other;
        other = realloc(other, 2 * size);
        CHECK(((char *)other)[size - 1] == (char)size);
        free(other);
    }
    return 0;
}

CASE(threads_free_each_others_blocks) { in_threads(10, allocate); }

static int descend(int depth) {
    uint64_t frame[WORDS];
    fill(frame, 1, depth);
    if (depth) descend(depth - 1); else churn();
    CHECK(holds(frame, 1, depth));
    return depth;
}

static pthread_mutex_t *robust;

/* The kernel writes to the thread's stack and to the mutex as the thread exits, and cannot wait. */
static void *die_holding_the_mutex(void *unused) {
    pthread_mutex_lock(robust);
    descend(30);
    return unused;
}

CASE(a_thread_has_its_stack_on_the_heap) {
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(robust = (void *)map(1), &kind);
    for (int round = 0; round < 10; round++) {
        pthread_attr_t attributes;
        pthread_t thread;
        pthread_attr_init(&attributes);
        pthread_attr_setstack(&attributes, aligned_alloc(PAGE, 64 * PAGE), 64 * PAGE);
        CHECK(pthread_create(&thread, &attributes, die_holding_the_mutex, 0) == 0);
        while (pthread_tryjoin_np(thread, 0) == EBUSY) churn();
        CHECK(pthread_mutex_lock(robust) == EOWNERDEAD);
        pthread_mutex_consistent(robust);
        pthread_mutex_unlock(robust);
    }
}

static void coroutine(void) {
    descend(30);
    pid_t child = fork();
    descend(30);
    if (!child) _exit(0);
    await_success(child);
}

CASE(a_coroutine_has_its_stack_on_the_heap) {
    ucontext_t caller, callee;
    getcontext(&callee);
    callee.uc_stack = (stack_t){.ss_sp = malloc(64 * PAGE), .ss_size = 64 * PAGE};
    callee.uc_link = &caller;
    makecontext(&callee, coroutine, 0);
    CHECK(swapcontext(&caller, &callee) == 0);
}

static void *cores(void *unused) {
    cpu_set_t set;
    CHECK(sched_getaffinity(0, sizeof set, &set) == 0);
    printf("%d cores\n", CPU_COUNT(&set));
    return unused;
}

static void storm(void) {
    fflush(stdout);
    usleep(30000);
    for (int round = 0; round < 5; round++) churn();
}

CASE(affinity_is_as_it_was) {
    storm(), cores(0);
    storm(), in_threads(1, cores);
    storm(), CHECK(system("nproc") == 0);
    storm(), execlp("nproc", "nproc", (char *)0);
}

static void *read_for_ever(void *unused) {
    open(arguments[2], O_RDONLY);
    return unused;
}

CASE(a_thread_is_cancelled_in_open) {
    pthread_t thread;
    void *result;
    CHECK(mkfifo(arguments[2], 0600) == 0);
    CHECK(pthread_create(&thread, 0, read_for_ever, 0) == 0);
    churn(), churn();
    CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
    unlink(arguments[2]);
}

static void *outlive(void *unused) {
    char *pages = mixed(1);
    usleep(20000);
    CHECK(mprotect(pages, 32 * PAGE, PROT_NONE) == 0);
    churn();
    CHECK(mprotect(pages, 32 * PAGE, RW) == 0 && holds(pages, 32, 1));
    puts("ok");
    return unused;
}

CASE(the_first_thread_exits_first) {
    pthread_t thread;
    CHECK(pthread_create(&thread, 0, outlive, 0) == 0);
    pthread_exit(0);
}

static void *replace_the_process(void *unused) {
    churn();
    execl(arguments[0], arguments[0], "started", (char *)0);
    return unused;
}

CASE(a_later_thread_execs) {
    pthread_t thread;
    CHECK(pthread_create(&thread, 0, replace_the_process, 0) == 0);
    for (;;) churn();
}

static void *map_until_cancelled(void *unused) {
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, 0);
    for (;;) munmap(map(4), 4 * PAGE);
    return unused;
}

CASE(a_thread_is_cancelled_at_any_instruction) {
    char *pages = mixed(1);
    for (int round = 0; round < 20; round++) {
        pthread_t thread;
        CHECK(pthread_create(&thread, 0, map_until_cancelled, 0) == 0 && usleep(1000 + 50 * round) == 0);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, 0) == 0);
    }
    CHECK(holds(pages, 32, 1));
}

CASE(the_kernel_writes_to_evicted_futexes) {
    volatile int *added = (void *)map(1), *owner = (void *)map(1);
    *added = 5, *owner = 0;
    churn();
    CHECK(syscall(SYS_futex, owner, FUTEX_WAKE_OP_PRIVATE, 1, 1, added, FUTEX_OP(FUTEX_OP_ADD, 2, FUTEX_OP_CMP_EQ, 0)) == 0);
    churn();
    CHECK(syscall(SYS_futex, owner, FUTEX_LOCK_PI_PRIVATE, 0, 0, 0, 0) == 0 && *owner == gettid() && *added == 7);
    churn();
    CHECK(syscall(SYS_futex, owner, FUTEX_UNLOCK_PI_PRIVATE, 0, 0, 0, 0) == 0 && *owner == 0);
}

static void *plugin(int flags, const char *name) {
    char *path;
    churn();
    CHECK(asprintf(&path, "%s-plugin.so", arguments[0]) > 0);
    void *library = dlopen(path, RTLD_NOW | flags);
    CHECK(library);
    return dlsym(library, name);
}

CASE(a_librarys_constructor_waits_for_a_thread) { CHECK(*(int *)plugin(0, "opened") > 2); }

CASE(a_library_binds_to_the_c_library_directly) {
    char *(*trade)(char *) = plugin(RTLD_DEEPBIND, "trade"), *word = strdup("word");
    for (int round = 0; round < 100; round++) word = trade(word);
    CHECK(!strcmp(word, "word"));
    free(word);
}

static void *drop_a_page_for_ever(void *unused) {
    for (volatile char *page = map(1);; madvise((char *)page, PAGE, MADV_DONTNEED)) *page = 1;
    return unused;
}

/* The first thread may die in its call while the others wait for their turn. */
CASE(threads_are_killed_in_their_calls) {
    for (int round = 0; round < (getenv("PAGEWARDEN_GUEST") ? 5 : 100); round++) {
        pthread_t other;
        pid_t child = fork();
        if (!child) {
            for (int at = 0; at < 2; at++) pthread_create(&other, 0, drop_a_page_for_ever, 0);
            drop_a_page_for_ever(0);
        }
        churn(), usleep(2000 + round * 40);
        CHECK(kill(child, SIGKILL) == 0 && waitpid(child, 0, 0) == child);
    }
}
