/* Preloaded into a server, this kills it just before the write that KILL_AT_WRITE counts from 1. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    static atomic_long writes;
    if (++writes == atol(getenv("KILL_AT_WRITE"))) raise(SIGKILL);
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

ssize_t pwrite(int file, const void *bytes, size_t count, off_t offset) {
    return pwrite64(file, bytes, count, offset);
}
