/* Cases that begin small. They are built apart from the others, whose static data is large. */
#include "../cases/cases.h"

#include <sys/epoll.h>
#include <sys/personality.h>
#include <sys/resource.h>

enum { EARLY = 12, LATE = 600, SENT = 1 << 17 };

static _Alignas(PAGE) char statics[EARLY * PAGE];
static char *early[3];

static int is(const char *word) { return !strcmp(arguments[2], word); }

/* Of each kind of memory, eight pages are written, two only read and two untouched. */
static void begin(void) {
    early[0] = statics, early[1] = map(EARLY), early[2] = sbrk(EARLY * PAGE);
    for (int kind = 0; kind < 3; kind++) {
        fill(early[kind], 8, kind << 20);
        CHECK(is_zero(early[kind] + 8 * PAGE, 2));
    }
}

static void check_early(void) {
    for (int kind = 0; kind < 3; kind++)
        CHECK(holds(early[kind], 8, kind << 20) && is_zero(early[kind] + 8 * PAGE, EARLY - 8));
}

static size_t early_resident(void) {
    return resident(early[0], EARLY) + resident(early[1], EARLY) + resident(early[2], EARLY);
}

static void limit(int resource, rlim_t most) { CHECK(setrlimit(resource, &(struct rlimit){most, most}) == 0); }

CASE(stays) {
    begin();
    if (arguments[2] && is("exec")) execl("/bin/true", "true", NULL);
    if (arguments[2] && is("killed")) raise(SIGKILL);
    if (!arguments[2] || !is("fork")) return;
    pid_t child = fork();
    if (!child) fill(map(5), 5, 1), _exit(0);
    await_success(child);
}

/* Its argument is what it does before it grows. Under the pager, no early page may stay. */
CASE(grows) {
    begin();
    pid_t child = is("fork") ? fork() : 0;
    if (child) return await_success(child), check_early();
    if (is("fork")) fill(early[1], 8, 7), fill(early[1], 8, 1 << 20), CHECK(is_zero(early[2] + 10 * PAGE, 2));
    if (is("unmap")) CHECK(munmap(early[1] + 8 * PAGE, PAGE) == 0 && mmap(early[1] + 8 * PAGE, PAGE, RW, ANON | MAP_FIXED, -1, 0));
    if (is("drop")) fill(early[1] + 8 * PAGE, 1, 1), CHECK(madvise(early[1] + 8 * PAGE, PAGE, MADV_FREE) == 0);
    if (is("files")) limit(RLIMIT_NOFILE, 3);
    if (is("full")) while (dup(0) >= 0) {}
    /* A thread that is granted SCHED_DEADLINE can start no other. */
    if (is("deadline")) syscall(SYS_sched_setattr, 0, (uint64_t[]){48 | 6ul << 32, 0, 0, 4000000, 10000000, 10000000}, 0);
    if (is("limited")) dprintf(1, "%d\n", getpid()), CHECK(read(0, &child, 1) == 0);
    if (is("exec")) CHECK(personality(READ_IMPLIES_EXEC) >= 0);
    if (is("user")) CHECK(setgid(65534) == 0 && setuid(65534) == 0);
    if (is("root")) CHECK(chroot(".") == 0);
    if (is("pids")) CHECK(unshare(CLONE_NEWPID) == 0);
    /* To evict these takes a look at /proc. */
    CHECK(mprotect(early[0], 8 * PAGE, PROT_READ) == 0);
    for (int turn = 0; turn < 2; turn++) {
        char *late = is("brk") ? sbrk(LATE * PAGE) : map(LATE);
        fill(late, LATE, 9);
        CHECK(holds(late, LATE, 9) && early_resident() == 0);
        check_early();
    }
    if (is("fork")) _exit(0);
}

/* Lowers the limits of a child that waits to grow. */
CASE(limits_another) {
    int up[2], down[2];
    char word[16];
    CHECK(pipe2(up, O_CLOEXEC) == 0 && pipe2(down, O_CLOEXEC) == 0);
    pid_t child = fork();
    if (!child) dup2(down[0], 0), dup2(up[1], 1), execl("/proc/self/exe", "small", "grows", "limited", NULL);
    CHECK(read(up[0], word, sizeof word) > 0);
    CHECK(prlimit(child, RLIMIT_NOFILE, &(struct rlimit){3, 3}, 0) == 0 && close(down[1]) == 0);
    await_success(child);
}

/* A fork leaves out the page tables of a mapping that has only been read. */
CASE(reads_and_forks) {
    char *pages = mmap(0, EARLY * PAGE, PROT_READ, ANON, -1, 0);
    CHECK(is_zero(pages, EARLY));
    pid_t child = fork();
    if (child) return await_success(child);
    fill(map(LATE), LATE, 1);
    _exit(!is_zero(pages, EARLY));
}

static volatile sig_atomic_t is_told;
static void on_signal(int number) { is_told = number; }

/* Prints its id, and waits for SIGUSR1 in the way that its argument names. Then prints how many of
 * its pages are in memory. */
CASE(waits) {
    char text[SENT];
    struct epoll_event event;
    sigset_t told, none;
    begin();
    sigemptyset(&none), sigemptyset(&told), sigaddset(&told, SIGUSR1);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal}, 0) == 0);
    if (is("suspend") || is("write")) sigprocmask(SIG_BLOCK, &told, 0);
    dprintf(1, "%d\n", getpid());
    if (is("suspend")) CHECK(sigsuspend(&none) == -1);
    if (is("sleep")) CHECK(nanosleep(&(struct timespec){1000, 0}, 0) == -1);
    if (is("epoll")) CHECK(epoll_wait(epoll_create1(0), &event, 1, -1) == -1);
    if (is("write")) CHECK(write(2, memset(text, '\n', SENT), SENT) == SENT && sigsuspend(&none) == -1);
    double sum = 0;
    for (long count = 1; is("spin") && !is_told; count++) CHECK((sum += 0.5) * 2 == count);
    CHECK(is_told);
    check_early();
    dprintf(1, "%zu\n", early_resident());
}
