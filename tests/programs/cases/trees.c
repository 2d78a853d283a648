/* Several processes under one k, and the memory that they share. */
#include "cases.h"

#include <sys/shm.h>

enum { CHILDREN = 4, SHARED = 1024 };

static long anonymous_pages(pid_t process) {
    char path[64], line[256];
    long kib = -1;
    snprintf(path, sizeof path, "/proc/%d/smaps_rollup", process);
    FILE *file = fopen(path, "r");
    CHECK(file);
    while (fgets(line, sizeof line, file)) sscanf(line, "Pss_Anon: %ld", &kib);
    CHECK(kib >= 0 && fclose(file) == 0);
    return kib / 4;
}

/* Forks a child that fills pages and stops itself. Once continued, it checks them. */
static pid_t start_holder(size_t pages) {
    pid_t child = fork();
    if (child) return child;
    char *own = map(pages);
    fill(own, pages, getpid());
    raise(SIGSTOP);
    _exit(!holds(own, pages, getpid()));
}

static void await_stop(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
}

static void release(pid_t child) {
    CHECK(kill(child, SIGCONT) == 0);
    await_success(child);
}

/* Prints the pages that the kernel counts for four children of 2,048 pages each. */
CASE(counts_its_children_s_pages) {
    pid_t children[CHILDREN];
    long pages = 0;
    for (int at = 0; at < CHILDREN; at++) children[at] = start_holder(2048);
    for (int at = 0; at < CHILDREN; at++) await_stop(children[at]);
    for (int at = 0; at < CHILDREN; at++) pages += anonymous_pages(children[at]);
    printf("%ld\n", pages);
    for (int at = 0; at < CHILDREN; at++) release(children[at]);
}

CASE(children_come_and_go) {
    char *own = map(400);
    fill(own, 400, 1);
    for (int round = 0; round < 6; round++) {
        pid_t child = start_holder(400);
        await_stop(child);
        if (round % 2) release(child);
        else CHECK(kill(child, SIGKILL) == 0 && waitpid(child, 0, 0) == child);
    }
    CHECK(holds(own, 400, 1));
}

static void work_through(size_t pages) {
    char *own = map(pages);
    for (int round = 0; round < 3; round++) fill(own, pages, round), CHECK(holds(own, pages, round));
}

CASE(works_beside_a_stopped_child) {
    pid_t child = start_holder(800);
    await_stop(child);
    work_through(1500);
    CHECK(anonymous_pages(child) < 200);
    release(child);
}

static void tell(const char *group, const char *name, int number) {
    char path[256];
    snprintf(path, sizeof path, "%s/%s", group, name);
    int file = open(path, O_WRONLY);
    CHECK(file >= 0 && dprintf(file, "%d", number) > 0 && close(file) == 0);
}

/* The argument is an empty cgroup. Freezing it halts the pager's thread in the child too. */
CASE(works_beside_a_frozen_child) {
    pid_t child = start_holder(800);
    await_stop(child);
    tell(arguments[2], "cgroup.procs", child);
    tell(arguments[2], "cgroup.freeze", 1);
    work_through(1500);
    tell(arguments[2], "cgroup.freeze", 0);
    release(child);
}

CASE(children_are_killed_while_they_evict_each_other) {
    char *own = map(200);
    for (unsigned round = 0; round < 12; round++) {
        pid_t children[CHILDREN];
        fill(own, 200, round);
        for (int at = 0; at < CHILDREN; at++)
            if (!(children[at] = fork()))
                for (;;) CHECK(holds(own, 200, round)), work_through(60);
        for (int at = 0, status; at < CHILDREN; at++) {
            CHECK(holds(own, 50 * (at + 1), round) && kill(children[at], SIGKILL) == 0);
            CHECK(waitpid(children[at], &status, 0) == children[at] && status == SIGKILL);
        }
    }
}

static int segment = -1;

/* Maps the one shared object, of the kind that the first argument names. */
static char *attach(void) {
    char *start, name[32];
    if (!strcmp(arguments[2], "sysv")) {
        if (segment < 0) segment = shmget(IPC_PRIVATE, SHARED * PAGE, 0600);
        start = shmat(segment, 0, 0);
        CHECK(shmctl(segment, IPC_RMID, 0) == 0);
    } else if (!strcmp(arguments[2], "posix")) {
        snprintf(name, sizeof name, "/cases-%d", getpid());
        if (segment < 0) segment = shm_open(name, O_RDWR | O_CREAT, 0600), shm_unlink(name);
        CHECK(ftruncate(segment, SHARED * PAGE) == 0);
        start = mmap(0, SHARED * PAGE, RW, MAP_SHARED, segment, 0);
    } else {
        start = mmap(0, SHARED * PAGE, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    }
    CHECK(start != MAP_FAILED);
    return start;
}

/* Each child in turn rewrites 1,024 shared pages, at an address of its own if it can. */
CASE(children_take_turns_with_shared_memory) {
    char *shared = attach();
    fill(shared, SHARED, 0);
    for (int turn = 0; turn < CHILDREN; turn++) {
        pid_t child = fork();
        if (!child) {
            if (segment >= 0) shared = attach();
            CHECK(holds(shared, SHARED, turn));
            usleep(100000);
            fill(shared, SHARED, turn + 1);
            usleep(100000);
            _exit(0);
        }
        await_success(child);
    }
    CHECK(holds(shared, SHARED, CHILDREN));
}

/* Children count in shared pages, while each moves, protects and drops its view of them. */
CASE(children_contend_for_shared_memory) {
    unsigned steps = getenv("PAGEWARDEN_GUEST") ? 600 : 12000;
    char *shared = attach();
    pid_t children[CHILDREN];
    for (unsigned who = 0; who < CHILDREN; who++) {
        if ((children[who] = fork())) continue;
        char *private = map(64);
        for (unsigned step = 0, seed = who; step < steps; step++) {
            size_t page = rand_r(&seed) % SHARED, roll = rand_r(&seed) % 1024, size = SHARED * PAGE;
            ++*(_Atomic long *)(shared + page * PAGE);
            private[step % 64 * PAGE]++;
            if (roll == 0) shared = mremap(shared, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, map(SHARED));
            if (roll == 1) CHECK(!mprotect(shared, size, PROT_READ) && !mprotect(shared, size, RW));
            if (roll == 2) CHECK(madvise(shared, size, MADV_DONTNEED) == 0);
            CHECK(shared != MAP_FAILED);
        }
        /* Private memory in the same place is private. */
        CHECK(mmap(shared, 64 * PAGE, RW, ANON | MAP_FIXED, -1, 0) == shared && is_zero(shared, 64));
        fill(shared, 64, who), churn(), CHECK(holds(shared, 64, who));
        _exit(0);
    }
    long sum = 0;
    for (int who = 0; who < CHILDREN; who++) await_success(children[who]);
    for (size_t page = 0; page < SHARED; page++) sum += *(long *)(shared + page * PAGE);
    CHECK(sum == CHILDREN * steps);
}
