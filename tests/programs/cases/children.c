/* Children that start, share memory or end in unusual ways. */
#include "cases.h"

#include <dlfcn.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/time.h>
#include <sys/uio.h>

/* It passes only under the pager, with k at 24 or less. */
CASE(is_paged) {
    char *pages = map(100);
    fill(pages, 100, 1);
    CHECK(resident(pages, 100) <= 24 && holds(pages, 100, 1));
}

/* So does this. */
CASE(children_are_paged_however_they_start) {
    char *words[] = {arguments[0], "is_paged", 0}, *line, *crowded[701] = {0}, **empty = crowded + 700;
    for (int at = 0; at < 700; at++) crowded[at] = "NAME=value";
    CHECK(asprintf(&line, "exec '%s' is_paged", words[0]) > 0 && clearenv() == 0);
    CHECK(system(line) == 0 && pclose(popen(line, "w")) == 0);
    for (int way = 0; way < 4; way++) {
        pid_t child = way < 3 ? fork() : bare(SYS_clone, CLONE_UNTRACED | SIGCHLD, 0, 0, 0, 0);
        if (!child && way == 0) fexecve(open(words[0], O_RDONLY), words, empty);
        if (!child && way == 1) syscall(SYS_execveat, AT_FDCWD, words[0], words, empty, 0);
        if (!child && way > 1) bare(SYS_execve, (long)words[0], (long)words, (long)crowded, 0, 0);
        if (!child) _exit(97);
        await_success(child);
    }
}

CASE(forks_through_a_second_c_library) {
    char *pages = mixed(1);
    pid_t (*other_fork)(void) = dlsym(dlmopen(LM_ID_NEWLM, "libc.so.6", RTLD_NOW), "fork");
    pid_t child = other_fork();
    if (!child) _exit(!holds(pages, 32, 1));
    await_success(child);
}

static pthread_t helper;

static void *fault_and_allocate(void *unused) {
    usleep(20000);
    churn(), free(malloc(1 << 20));
    return unused;
}

static void join_helper(void) { pthread_join(helper, 0); }

CASE(a_fork_handler_waits_for_a_thread) {
    char *pages = mixed(1);
    CHECK(pthread_atfork(join_helper, 0, 0) == 0 && pthread_create(&helper, 0, fault_and_allocate, 0) == 0);
    check_in_a_child(pages, 1);
}

static void *fork_twice(void *id) {
    char *own = map(1);
    for (int round = 0; round < 2; round++) {
        fill(own, 1, (long)id + round);
        pid_t child = fork();
        if (!child) _exit(!holds(own, 1, (long)id + round));
        await_success(child);
    }
    return 0;
}

CASE(many_threads_fork_at_once) { churn(), in_threads(32, fork_twice); }

static void *drop_for_ever(void *unused) {
    for (char *pages = map(8);; madvise(pages, 8 * PAGE, MADV_DONTNEED)) fill(pages, 8, 1);
    return unused;
}

CASE(children_exit_while_their_threads_drop_pages) {
    churn();
    for (int round = 0; round < 12; round++) {
        pid_t child = fork();
        for (int at = 0; !child && at < 3; at++) CHECK(pthread_create(&helper, 0, drop_for_ever, 0) == 0);
        if (!child) usleep(300 * round), _exit(0);
        await_success(child);
    }
}

static char *shared;

static int refill(void *unused) {
    (void)unused;
    fill(shared, 32, 2);
    syscall(SYS_exit_group, 0);
    return 1;
}

CASE(a_child_that_shares_memory_exits) {
    shared = mixed(1);
    await_success(clone(refill, map(16) + 16 * PAGE, CLONE_VM | SIGCHLD, 0));
    CHECK(holds(shared, 32, 2));
}

static _Atomic pid_t doomed;

static void *kill_the_doomed(void *unused) {
    for (pid_t child;; usleep(1500))
        if ((child = atomic_exchange(&doomed, 0))) kill(child, SIGKILL);
    return unused;
}

static int map_for_ever(void *unused) {
    for (doomed = syscall(SYS_getpid); !unused;) {
        char *page = map(1);
        fill(page, 1, 1), munmap(page, PAGE);
    }
    return 0;
}

static int exec_for_ever(void *unused) {
    for (doomed = syscall(SYS_getpid); !unused;) execl("/nowhere", "nothing", (char *)0);
    return 0;
}

CASE(children_that_share_memory_are_killed) {
    char *pages = mixed(1), *stack = map(16) + 16 * PAGE;
    CHECK(pthread_create(&helper, 0, kill_the_doomed, 0) == 0);
    for (int round = 0; round < 16; round++) {
        pid_t child = clone(round % 2 ? map_for_ever : exec_for_ever, stack, CLONE_VM | SIGCHLD | (round & 2 ? CLONE_VFORK : 0), 0);
        CHECK(child > 0 && wait(0) == child && is_zero(map(1), 1) && holds(pages, 32, 1));
    }
}

/* Says when it is under way, and goes on until it is killed. */
CASE(forks_until_killed) {
    char *pages = mixed(1);
    churn();
    for (dprintf(1, "%d\n", getpid());; wait(0))
        if (!fork()) CHECK(holds(pages + 16 * PAGE, 1, 1 + 16 * WORDS)), _exit(0);
}

/* A child reads and then overwrites all of its parent's pages, each in one call. */
static void reach_into_the_parent(int is_traced) {
    char *pages = map(200), *own = mmap(0, 200 * PAGE, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    struct iovec near = {own, 200 * PAGE}, far = {pages, 200 * PAGE};
    fill(pages, 200, 1);
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    pid_t child = fork();
    if (!child) {
        CHECK(!is_traced || ptrace(PTRACE_TRACEME, 0, 0, 0) == 0);
        CHECK(process_vm_readv(getppid(), &near, 1, &far, 1, 0) == 200 * PAGE && holds(own, 200, 1));
        fill(own, 200, 2);
        _exit(process_vm_writev(getppid(), &near, 1, &far, 1, 0) != 200 * PAGE);
    }
    await_success(child);
    CHECK(holds(pages, 200, 2));
}

CASE(another_process_reads_and_writes_its_pages) { reach_into_the_parent(0); }

CASE(a_traced_process_reads_and_writes_its_pages) { reach_into_the_parent(1); }

/* Lets a child that is ours to trace run to its end. */
static void see_through(pid_t child) {
    int status;
    while (waitpid(child, &status, 0) == child && WIFSTOPPED(status)) CHECK(ptrace(PTRACE_CONT, child, 0, 0) == 0);
    CHECK(status == 0);
}

CASE(a_child_asks_to_be_traced) {
    char *pages = mixed(1);
    churn();
    pid_t child = fork();
    if (!child) {
        CHECK(ptrace(PTRACE_TRACEME, 0, 0, 0) == 0 && raise(SIGSTOP) == 0);
        check_in_a_child(pages, 1);
        execl(arguments[0], arguments[0], "started", (char *)0), _exit(97);
    }
    see_through(child);
}

CASE(attaches_to_children_that_have_stopped) {
    char *pages = mixed(1);
    for (int round = 0; round < 10; round++) {
        churn();
        pid_t child = fork();
        if (!child) raise(SIGSTOP), _exit(!holds(pages, 32, 1));
        CHECK(child > 0 && (round % 3 == 0 || waitpid(child, 0, WUNTRACED) == child));
        usleep(round % 2 * 2000);
        CHECK(ptrace(PTRACE_SEIZE, child, 0, 0) == 0);
        see_through(child);
    }
}

CASE(attaches_to_a_child) {
    char *pages = mixed(1), byte;
    int ends[2];
    churn();
    CHECK(pipe(ends) == 0);
    pid_t child = fork();
    if (!child) _exit(read(ends[0], &byte, 1) != 1 || !holds(pages, 32, 1) || !holds(mixed(2), 32, 2));
    CHECK(ptrace(PTRACE_ATTACH, child, 0, 0) == 0 && waitpid(child, 0, 0) == child);
    CHECK(ptrace(PTRACE_PEEKDATA, child, pages, 0) == *(long *)pages);
    CHECK(write(ends[1], "", 1) == 1 && ptrace(PTRACE_CONT, child, 0, 0) == 0);
    see_through(child);
}

static int rounds(int on_a_host) { return getenv("PAGEWARDEN_GUEST") ? on_a_host / 10 : on_a_host; }

CASE(new_children_are_stopped) {
    churn(), churn();
    for (int round = 0, status; round < rounds(60); round++) {
        pid_t child = fork();
        CHECK(child >= 0);
        while (!child) pause();
        CHECK(kill(child, SIGSTOP) == 0 && waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
        CHECK(kill(child, SIGKILL) == 0 && wait(0) == child);
    }
}

static void *fork_for_ever(void *unused) {
    for (;;)
        if (!fork()) _exit(0);
    return unused;
}

CASE(children_are_killed_as_they_fork) {
    churn(), churn();
    for (int round = 0; round < rounds(200); round++) {
        pthread_t thread;
        pid_t child = fork();
        if (child) {
            await_success(child);
            continue;
        }
        for (int at = 0; at < 3; at++) pthread_create(&thread, 0, fork_for_ever, 0);
        usleep(500 + round * 13);
        _exit(0);
    }
}

static volatile sig_atomic_t ticks;

/* Leaves time for the call to begin again, but not for the pager to copy its tables. */
static void tick(int number) {
    if (number && ++ticks < 300) setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 100}, 0);
}

/* The kernel begins a fork again if a signal is pending. */
CASE(forks_under_a_fast_timer) {
    sigset_t blocked;
    fill(map(rounds(20000)), rounds(20000), 1);
    signal(SIGALRM, tick), tick(1);
    pid_t child = fork();
    int ticks_before = ticks;
    CHECK(sigprocmask(SIG_BLOCK, 0, &blocked) == 0 && !sigismember(&blocked, SIGALRM));
    if (!child) _exit(0);
    ticks = 300;
    await_success(child);
    CHECK(ticks_before < 300 || getenv("PAGEWARDEN_GUEST"));
}

/* Each is likely to be loaded where the last one was. */
CASE(runs_libraries_in_turn) {
    for (char **name = arguments + 2; *name; name++) {
        void *library = dlopen(*name, RTLD_NOW);
        CHECK(library && ((int (*)(void))dlsym(library, "main"))() == 0 && dlclose(library) == 0);
    }
}
