/* Preloaded into a server, this lists its writes and syncs of shard files, and its syncs of folders,
   in the file `calls` of the folder WATCHED_DISK. Other files in that folder cause faults:
   `hold` makes those syncs wait, `fail-sync` and `fail-truncate` give EIO, and with `full` a large
   write stops halfway for lack of space. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_shard_file(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && strstr(path, ".db-shards-");
}

static int open_own(const char *name, int flags) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("WATCHED_DISK"), name);
    return open(path, flags, 0600);
}

static int has(const char *fault) {
    int file = open_own(fault, O_RDONLY);
    return file >= 0 && close(file) == 0;
}

static void note(const char *call, size_t bytes) {
    int file = open_own("calls", O_WRONLY | O_APPEND | O_CREAT);
    dprintf(file, "%s %zu\n", call, bytes);
    close(file);
}

static int fail(int error) {
    errno = error;
    return -1;
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    if (is_shard_file(file)) {
        if (count > 4096 && has("full")) {
            syscall(SYS_pwrite64, file, bytes, count / 2, offset);
            return fail(ENOSPC);
        }
        note("write", count);
    }
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

int ftruncate64(int file, off64_t length) {
    if (is_shard_file(file) && has("fail-truncate")) return fail(EIO);
    return syscall(SYS_ftruncate, file, length);
}

static int watch_sync(long call, int file) {
    struct stat found;
    if (fstat(file, &found) == 0 && S_ISDIR(found.st_mode)) note("sync-folder", 0);
    if (is_shard_file(file)) {
        note("sync", 0);
        while (has("hold")) usleep(2000);
        if (has("fail-sync")) return fail(EIO);
    }
    return syscall(call, file);
}

int fsync(int file) { return watch_sync(SYS_fsync, file); }

int fdatasync(int file) { return watch_sync(SYS_fdatasync, file); }
