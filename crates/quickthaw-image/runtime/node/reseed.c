// The addon of reseed.cjs. It makes OpenSSL take every random byte from the kernel, so that no state
// is left for clones to share, and exports the guest's generation as an ArrayBuffer.
//
// It links against nothing, and finds these functions in the process, with any C library.

#include <fcntl.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/syscall.h>

struct rand_method {
    int (*seed)(const void *bytes, int count);
    int (*bytes)(unsigned char *bytes, int count);
    void (*cleanup)(void);
    int (*add)(const void *bytes, int count, double entropy);
    int (*pseudorand)(unsigned char *bytes, int count);
    int (*status)(void);
};

long syscall(long number, ...);
int RAND_set_rand_method(const struct rand_method *method);
int napi_create_external_arraybuffer(void *env, void *data, size_t length, void *finalize,
                                     void *hint, void **result);

static int fill(unsigned char *bytes, int count) {
    // The kernel always gives this many whole, even if a signal comes.
    const long most = 256;
    for (long done = 0; done < count; done += most) {
        long wanted = count - done < most ? count - done : most;
        if (syscall(SYS_getrandom, bytes + done, wanted, 0L) != wanted) return 0;
    }
    return 1;
}

static int seed(const void *bytes, int count) { return 1; }
static int add(const void *bytes, int count, double entropy) { return 1; }
static int status(void) { return 1; }

static const struct rand_method kernel = {seed, fill, NULL, add, fill, status};

// Runs once in each thread of Node.js. The file stays open: that tells the agent of this process.
void *napi_register_module_v1(void *env, void *exports) {
    static long file = -1;
    if (file < 0 && RAND_set_rand_method(&kernel)) {
        file = syscall(SYS_open, "/run/quickthaw-generation", (long)(O_RDONLY | O_CLOEXEC));
    }
    void *generation = (void *)syscall(SYS_mmap, 0L, 4L, (long)PROT_READ, (long)MAP_SHARED, file, 0L);
    if (generation != MAP_FAILED) {
        napi_create_external_arraybuffer(env, generation, 4, NULL, NULL, &exports);
    }
    return exports;
}
