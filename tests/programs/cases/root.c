/* What services do that start as root. */
#include "cases.h"

#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/resource.h>

enum { NOBODY = 65534 };

CASE(changes_its_user) {
    char *pages = mixed(1);
    CHECK(setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
    check_in_a_child(pages, 1);
}

/* It passes only under the pager. The file is opened first, as its folder may be root's alone. */
CASE(runs_a_program_as_another_user) {
    int file = open(arguments[0], O_RDONLY);
    CHECK(setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
    fexecve(file, (char *[]){"cases", "is_paged", 0}, (char *[]){0});
    CHECK(!"returned");
}

/* For an ordinary user, whose pager may have the capability. */
CASE(cannot_take_up_a_capability) {
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct sets[2];
    CHECK(syscall(SYS_capget, &header, sets) == 0);
    sets[0].effective = sets[0].inheritable = sets[0].permitted;
    CHECK(syscall(SYS_capset, &header, sets) == 0 && syscall(SYS_capget, &header, sets) == 0);
    CHECK(!sets[0].effective && !sets[0].inheritable);
    CHECK(prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_SYS_PTRACE, 0, 0) < 0);
}

CASE(changes_its_root) {
    char *pages = mixed(1);
    CHECK(chroot(".") == 0);
    check_in_a_child(pages, 1);
}

CASE(enters_namespaces) {
    char *pages = mixed(1);
    int kinds[] = {CLONE_NEWNET, CLONE_NEWNS, CLONE_NEWPID, CLONE_NEWUSER};
    for (int at = 0; at < 4; at++) {
        pid_t child = fork();
        if (!child) CHECK(unshare(kinds[at]) == 0), check_in_a_child(pages, 1), _exit(0);
        await_success(child);
    }
}

CASE(locks_all_its_memory) {
    char *before = mixed(1);
    churn();
    CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    char *after = mixed(2);
    for (int round = 0; round < 100; round++) CHECK(munmap(map(1), PAGE) == 0);
    check_in_a_child(before, 1);
    CHECK(munlockall() == 0);
    check_in_a_child(after, 2);
}

CASE(may_start_no_more_processes) {
    char *pages = mixed(1);
    CHECK(setuid(NOBODY - 7) == 0 && setrlimit(RLIMIT_NPROC, &(struct rlimit){1, 1}) == 0);
    CHECK(fork() < 0 && errno == EAGAIN);
    churn();
    CHECK(holds(pages, 32, 1));
}

static void *map_for_ever(void *unused) {
    for (;;) munmap(mixed(1), 32 * PAGE);
    return unused;
}

/* The C library signals every thread to make the same change. */
CASE(changes_its_group_while_a_thread_maps) {
    pthread_t thread;
    churn();
    CHECK(pthread_create(&thread, 0, map_for_ever, 0) == 0);
    for (int round = 0; round < 60; round++) CHECK(setegid(round % 2) == 0);
}
