/* Preloaded into a client, this makes its disk behave as the variable ODD_DISK says. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int has(const char *oddity) {
    const char *oddities = getenv("ODD_DISK");
    return oddities && strstr(oddities, oddity);
}

static int fail(int error) {
    errno = error;
    return -1;
}

int flock(int file, int operation) {
    if (has("local locks")) return 0;
    if (has("no locks")) return fail(ENOSYS);
    return syscall(SYS_flock, file, operation);
}

int fsync(int file) {
    struct stat found;
    int is_folder = fstat(file, &found) == 0 && S_ISDIR(found.st_mode);
    if (is_folder && has("EINVAL on folders")) return fail(EINVAL);
    if (is_folder && has("EBADF on folders")) return fail(EBADF);
    return syscall(SYS_fsync, file);
}

int linkat(int from_folder, const char *from, int to_folder, const char *to, int flags) {
    if (has("no links")) return fail(EPERM);
    return syscall(SYS_linkat, from_folder, from, to_folder, to, flags);
}
