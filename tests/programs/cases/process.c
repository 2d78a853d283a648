#include "cases.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <poll.h>
#include <setjmp.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/uio.h>

static void through_a_file(int flags) {
    char *out = map(100), *in = map(100);
    fill(out, 100, 1), fill(in, 100, 2), churn();
    int file = open(arguments[2], O_RDWR | O_CREAT | O_TRUNC | flags, 0600);
    if (file < 0 && errno == EINVAL) file = open(arguments[2], O_RDWR | O_CREAT, 0600);
    CHECK(write(file, out, 100 * PAGE) == 100 * PAGE && pread(file, in, 100 * PAGE, 0) == 100 * PAGE);
    churn();
    CHECK(holds(in, 100, 1));
}

CASE(system_calls_use_evicted_buffers) {
    through_a_file(0);
    char *out = mixed(1), *in = mixed(2);
    int ends[2];
    churn();
    CHECK(pipe(ends) == 0 && write(ends[1], out, 8 * PAGE) == 8 * PAGE && read(ends[0], in, 8 * PAGE) == 8 * PAGE);
    CHECK(holds(in, 8, 1));
}

CASE(a_device_writes_to_evicted_buffers) { through_a_file(O_DIRECT); }

CASE(closes_every_descriptor) {
    char *pages = mixed(1);
    printf("first free descriptor %d\n", dup(0));
    CHECK(syscall(SYS_close_range, 3, ~0u, 0) == 0 && close(0) == 0 && chdir("/") == 0 && clearenv() == 0);
    churn();
    CHECK(holds(pages, 32, 1) && holds(mixed(2), 32, 2));
    fflush(stdout);
    pid_t child = fork();
    if (!child) _exit(!holds(pages, 32, 1));
    await_success(child);
    CHECK(wait(0) < 0 && errno == ECHILD);
}

static sigjmp_buf recovery;
static char *guarded, *ticks;
static volatile sig_atomic_t tick_count;

static void on_segv(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    churn();
    siglongjmp(recovery, info->si_addr == guarded ? 1 : 2);
}

static void on_alarm(int number) { ((volatile char *)ticks)[tick_count++ % 32 * PAGE] += number / SIGALRM; }

CASE(handles_its_own_signals) {
    stack_t stack = {.ss_sp = malloc(16 * PAGE), .ss_size = 16 * PAGE};
    struct sigaction segv = {.sa_sigaction = on_segv, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    struct sigaction alarm = {.sa_handler = on_alarm, .sa_flags = SA_RESTART | SA_ONSTACK};
    CHECK(sigaltstack(&stack, 0) == 0 && sigaction(SIGSEGV, &segv, 0) == 0 && sigaction(SIGALRM, &alarm, 0) == 0);
    guarded = mixed(1), ticks = map(32);
    CHECK(mprotect(guarded, PAGE, PROT_READ) == 0);
    churn();
    int caught = sigsetjmp(recovery, 1);
    if (!caught) *(volatile char *)guarded = 0;
    CHECK(caught == 1);
    for (int round = 0; round < 40; round++) {
        setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 50 + 20 * round}, 0);
        while (tick_count <= round) CHECK(holds(guarded, 32, 1) && munmap(map(1), PAGE) == 0);
    }
    int sum = 0;
    for (int page = 0; page < 32; page++) sum += ticks[page * PAGE];
    CHECK(sum == 40);
}

static void *fault_for_ever(void *unused) {
    for (;;) churn();
    return unused;
}

/* Ends as the second argument says, while another thread is in a fault. */
CASE(ends_abruptly) {
    pthread_t thread;
    CHECK(pthread_create(&thread, 0, fault_for_ever, 0) == 0);
    churn(), churn();
    if (!strcmp(arguments[2], "exit")) _exit(7);
    if (!strcmp(arguments[2], "crash")) *(volatile char *)8 = 0;
    raise(strcmp(arguments[2], "kill") ? 40 : SIGKILL);
}

/* Prints its process id, then checks its pages until its input ends or it is killed. */
CASE(runs_until_told) {
    char *pages = map(100), byte;
    fill(pages, 100, 0);
    printf("%d\n", getpid());
    fflush(stdout);
    fcntl(0, F_SETFL, O_NONBLOCK);
    for (uint64_t round = 0; read(0, &byte, 1) != 0; round++) {
        CHECK(holds(pages, 100, round));
        fill(pages, 100, round + 1);
    }
}

CASE(writes_to_its_copy_of_a_file) {
    int file = open("scratch", O_RDWR | O_CREAT, 0600);
    CHECK(ftruncate(file, 32 << 20) == 0);
    churn();
    memset(mmap(0, 32 << 20, RW, MAP_PRIVATE, file, 0), 1, 32 << 20);
}

CASE(limits_its_address_space) {
    char *pages = mixed(1);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){256 << 20, 256 << 20}) == 0);
    fill(malloc(64 << 20), 32, 2);
    check_in_a_child(pages, 1);
}

CASE(can_open_no_more_files) {
    char *pages = mixed(1);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
    check_in_a_child(pages, 1);
}

CASE(is_not_dumpable) {
    char *pages = mixed(1);
    CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
    check_in_a_child(pages, 1);
    pid_t child = fork();
    if (!child) _exit(prctl(PR_GET_DUMPABLE));
    await_success(child);
}

CASE(a_child_may_only_read_write_and_exit) {
    char *pages = mixed(1);
    for (int breaks_the_rule = 0; breaks_the_rule < 2; breaks_the_rule++) {
        int status;
        if (!fork()) {
            CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0);
            if (breaks_the_rule) syscall(SYS_getpid);
            syscall(SYS_exit, !holds(pages, 32, 1));
        }
        CHECK(wait(&status) > 0 && (status != 0) == breaks_the_rule);
    }
}

CASE(a_filter_kills_a_childs_only_thread) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_getppid, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_THREAD),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    int status;
    churn();
    if (!fork()) {
        CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
        CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, steps}) == 0);
        signal(SIGSYS, _exit), getppid(), _exit(0);
    }
    CHECK(wait(&status) > 0 && WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS);
}

/* Natively such a signal is dropped before it can interrupt anything. */
static pid_t start_ignored_signals(void) {
    churn(), churn();
    signal(SIGUSR1, SIG_IGN);
    pid_t parent = getpid(), child = fork();
    CHECK(child >= 0);
    while (!child && getppid() == parent) kill(parent, SIGUSR1), kill(parent, SIGWINCH), usleep(3000);
    if (!child) _exit(0);
    return child;
}

CASE(waits_through_ignored_signals) {
    struct epoll_event event;
    pid_t child = start_ignored_signals();
    CHECK(epoll_wait(epoll_create(1), &event, 1, 100) == 0 && usleep(30000) == 0);
    CHECK(kill(child, SIGKILL) == 0 && wait(0) == child);
}

CASE(transfers_through_ignored_signals) {
    enum { PAGES = 200, BYTES = PAGES * PAGE };
    char *bytes = map(PAGES), word[8];
    int ends[2];
    struct timeval patience = {100, 0};
    pid_t pest = start_ignored_signals();
    CHECK(getrandom(bytes, BYTES, 0) == BYTES);
    CHECK(read(open("/dev/urandom", O_RDONLY), bytes, BYTES) == BYTES);

    fill(bytes, PAGES, 1);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    pid_t peer = fork();
    if (!peer) {
        memset(bytes, 0, BYTES), usleep(30000);
        CHECK(recv(ends[1], bytes, BYTES, MSG_WAITALL) == BYTES && holds(bytes, PAGES, 1));
        for (char *part = "abcdefghijkl"; *part; part += 4) usleep(30000), CHECK(write(ends[1], part, 4) == 4);
        _exit(0);
    }
    CHECK(write(ends[0], bytes, BYTES) == BYTES);
    CHECK(recv(ends[0], word, 8, MSG_WAITALL) == 8 && !memcmp(word, "abcdefgh", 8));
    CHECK(setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) == 0);
    CHECK(preadv2(ends[0], &(struct iovec){word, 8}, 1, -1, 0) == 4);
    await_success(peer);
    CHECK(kill(pest, SIGKILL) == 0 && wait(0) == pest);
}

/* Natively the write that is cut short raises no SIGPIPE, and a reset is reported before any EPIPE. */
CASE(loses_its_peer_through_ignored_signals) {
    enum { BYTES = 100 * PAGE };
    pid_t pest = start_ignored_signals();
    sigset_t signals;
    sigemptyset(&signals), sigaddset(&signals, SIGPIPE);
    for (int turn = 0; turn < 3; turn++) {
        int is_reset = turn == 1;
        if (turn == 2) sigprocmask(SIG_BLOCK, &signals, 0);
        struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
        int door = socket(AF_INET, SOCK_STREAM, 0), near = socket(AF_INET, SOCK_STREAM, 0);
        setsockopt(door, SOL_SOCKET, SO_RCVBUF, &(int){PAGE}, 4), setsockopt(near, SOL_SOCKET, SO_SNDBUF, &(int){PAGE}, 4);
        CHECK(bind(door, (void *)&address, sizeof address) == 0 && listen(door, 1) == 0);
        CHECK(getsockname(door, (void *)&address, &(socklen_t){sizeof address}) == 0);
        CHECK(connect(near, (void *)&address, sizeof address) == 0);
        int far = accept(door, 0, 0);
        pid_t peer = fork();
        if (!peer) {
            CHECK(poll(&(struct pollfd){far, POLLIN, 0}, 1, -1) == 1), usleep(200000);
            _exit(is_reset ? close(far) : shutdown(near, SHUT_WR));
        }
        if (is_reset) close(far);
        char *bytes = map(100);
        ssize_t count = write(near, bytes, BYTES);
        CHECK(count < BYTES && (count > 0 || is_reset));
        if (is_reset) CHECK((count < 0 || write(near, bytes, 1) < 0) && errno == ECONNRESET);
        await_success(peer);
    }
    CHECK(sigpending(&signals) == 0 && !sigismember(&signals, SIGPIPE));
    CHECK(kill(pest, SIGKILL) == 0 && wait(0) == pest);
}

static volatile sig_atomic_t broken_pipes;
static void on_broken_pipe(int number) { broken_pipes += number / SIGPIPE; }

CASE(gets_sigpipe_after_a_send_that_raised_none) {
    enum { PAGES = 200, BYTES = PAGES * PAGE };
    char *bytes = map(PAGES);
    signal(SIGPIPE, on_broken_pipe);
    pid_t pest = start_ignored_signals();
    for (int is_pipe = 0; is_pipe < 2; is_pipe++) {
        int ends[2];
        CHECK((is_pipe ? pipe(ends) : socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) == 0);
        pid_t peer = fork();
        if (!peer) {
            CHECK(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, -1) == 1), usleep(200000);
            _exit(is_pipe ? 0 : shutdown(ends[1], SHUT_WR));
        }
        if (is_pipe) close(ends[0]);
        ssize_t count = is_pipe ? write(ends[1], bytes, BYTES) : send(ends[1], bytes, BYTES, MSG_NOSIGNAL);
        CHECK(count > 0 && count < BYTES && broken_pipes == is_pipe);
        await_success(peer);
        if (!is_pipe) CHECK(kill(pest, SIGKILL) == 0 && wait(0) == pest);
    }
}

/* Leaves a daemon that takes its time over SIGTERM, or with `deaf` ignores it. */
CASE(leaves_a_daemon) {
    sigset_t ending;
    char *pages = mixed(1);
    sigemptyset(&ending), sigaddset(&ending, SIGTERM), sigprocmask(SIG_BLOCK, &ending, 0);
    CHECK(daemon(1, 1) == 0);
    printf("%d\n", getpid());
    fflush(stdout);
    while (sigwaitinfo(&ending, 0) < 0 || arguments[2]) {}
    usleep(1500000);
    CHECK(holds(pages, 32, 1));
}
