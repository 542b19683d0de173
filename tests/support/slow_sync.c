/* Preloaded into a client, this has SIGTERM arrive during a slow sync of its output's draft. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/.veilsum")) {
        kill(getpid(), SIGTERM);
        for (int tenth = 0; tenth < 10; tenth++) usleep(100000);
    }
    return syscall(SYS_fsync, file);
}
