/* stir CGROUP ROOT PROGRAM...: runs a program in a cgroup, and reads the cgroup's figures each
 * millisecond. That undoes two effects of a small job under an emulator, which a large one on real
 * hardware does not have. The change of process empties the emulator's vast TLB, behind which no
 * accessed bit would be set again. And the reading renews the list sizes that reclaim goes by, which
 * would otherwise be up to two seconds old. */
#include <fcntl.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int count, char **words) {
    if (count < 4 || chdir(words[1])) return 2;
    int members = open("cgroup.procs", O_WRONLY), figures = open("memory.stat", O_RDONLY), status;
    if (chroot(words[2]) || chdir("/jobs")) return 2;
    if (!fork()) {
        if (write(members, "0", 1) == 1) execv(words[3], words + 3);
        return 2;
    }
    for (char first; !waitpid(-1, &status, WNOHANG); usleep(1000))
        if (pread(figures, &first, 1, 0) < 0) return 2;
    return status != 0;
}
