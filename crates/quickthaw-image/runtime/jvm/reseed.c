// Gives each clone of a JVM random numbers of its own. Every JVM loads it as a native agent.
//
// The guest's agent signals the process just before a snapshot; its `reseed.rs` describes that. A
// thread then searches the heap for the JDK's generators. In each clone it fills their state with
// bytes from the kernel. JNI may write private fields, so no class has to be changed or opened.
//
// It links against nothing, so it loads with any C library. It calls JNI and JVMTI by the numbers
// that their specifications give each function, so it builds without a JDK.

#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { GetEnv = 6, AttachCurrentThreadAsDaemon = 7 };
enum {
    FindClass = 6,
    ExceptionClear = 17,
    PushLocalFrame = 19,
    PopLocalFrame = 20,
    IsSameObject = 24,
    NewLocalRef = 25,
    GetFieldID = 94,
    GetObjectField = 95,
    GetLongField = 101,
    SetBooleanField = 105,
    SetIntField = 109,
    SetLongField = 110,
    GetStaticFieldID = 144,
    GetStaticObjectField = 145,
    GetArrayLength = 171,
    SetByteArrayRegion = 208,
    NewWeakGlobalRef = 226,
    DeleteWeakGlobalRef = 227,
};
enum {
    GetAllThreads = 3,
    GetCurrentThread = 17,
    Deallocate = 46,
    GetClassSignature = 47,
    GetLoadedClasses = 77,
    SuspendThreadList = 91,
    ResumeThreadList = 92,
    ForceGarbageCollection = 107,
    IterateOverInstancesOfClass = 111,
    GetObjectsWithTags = 113,
    AddCapabilities = 141,
};
enum { JVMTI_VERSION_1_2 = 0x30010200, JVMTI_HEAP_OBJECT_EITHER = 3, JVMTI_ITERATION_CONTINUE = 1 };

// A JavaVM, a JNIEnv or a jvmtiEnv. All arguments and results that are used here fit a register.
typedef intptr_t (*const **Interface)(void *self, ...);
#define CALL(interface, function, ...) (*(interface))[function](interface, ##__VA_ARGS__)

// A reference to an object or a class, or the id of a field.
typedef intptr_t Handle;

#define ATOMIC_LONG "Ljava/util/concurrent/atomic/AtomicLong;"

// Undoes one step of a generator, and gives the seed that would have led straight to `*state`.
typedef int64_t Rewind(uint64_t *state);

static int64_t rewind_random(uint64_t *state) {
    const uint64_t multiplier = 0x5DEECE66D, inverse = 0xDFE05BCB1365, mask = (1ULL << 48) - 1;
    int64_t seed = (int64_t)((*state ^ multiplier) << 16) >> 16;
    *state = (*state - 11) * inverse & mask;
    return seed;
}

static int64_t rewind_splittable(uint64_t *state) {
    int64_t seed = *state;
    *state -= 0x9E3779B97F4A7C15;
    return seed;
}

// Where the JDK keeps random state. A field that a version lacks is passed over.
static const struct place {
    const char *class_prefix, *field, *type;
    int is_static;
    Rewind *rewind;
} PLACES[] = {
    {"Ljava/util/Random;", "seed", ATOMIC_LONG, 0, rewind_random},
    {"Ljava/util/Random;", "seedUniquifier", ATOMIC_LONG, 1},
    {"Ljava/util/SplittableRandom;", "seed", "J", 0, rewind_splittable},
    {"Ljava/util/SplittableRandom;", "defaultGen", ATOMIC_LONG, 1},
    {"Ljava/lang/Thread;", "threadLocalRandomSeed", "J"},
    {"Ljava/util/concurrent/ThreadLocalRandom;", "seeder", ATOMIC_LONG, 1},
    // The generators of `java.util.random`, before and since Java 22.
    {"Ljdk/random/", "x0", "I"},
    {"Ljdk/random/", "x0", "J"},
    {"Ljdk/random/", "defaultGen", ATOMIC_LONG, 1},
    {"Ljdk/internal/random/", "x0", "I"},
    {"Ljdk/internal/random/", "x0", "J"},
    {"Ljdk/internal/random/", "defaultGen", ATOMIC_LONG, 1},
    // SHA1PRNG, and the three kinds of DRBG. New instances take their seeds from one of these.
    {"Lsun/security/provider/SecureRandom;", "state", "[B"},
    {"Lsun/security/provider/SecureRandom;", "remainder", "[B"},
    {"Lsun/security/provider/HashDrbg;", "v", "[B"},
    {"Lsun/security/provider/HashDrbg;", "c", "[B"},
    {"Lsun/security/provider/HmacDrbg;", "v", "[B"},
    {"Lsun/security/provider/HmacDrbg;", "k", "[B"},
    {"Lsun/security/provider/CtrDrbg;", "v", "[B"},
    {"Lsun/security/provider/CtrDrbg;", "k", "[B"},
};

// One field to fill after a restore. The reference to its owner is weak.
struct slot {
    Handle owner, field;
    char type;
    struct slot *next;
};

static Interface vm, jni, jvmti;
static int signals[2];
static const volatile uint32_t *generation;
static struct slot *slots;
static Handle atomic_value;

// The JVM does not note which generators were given a seed. But going back from one that was soon
// leads to a small seed, which a random state does about once in 100,000 times.
static int was_given_a_seed(Rewind *rewind, uint64_t state) {
    for (int64_t steps = 1; steps <= 65536; steps++) {
        int64_t seed = rewind(&state), most = (1 << 27) / steps;
        if (-most < seed && seed < most) return 1;
    }
    return 0;
}

static Handle find_field(int function, Handle class, const char *name, const char *type) {
    Handle field = CALL(jni, function, class, name, type);
    CALL(jni, ExceptionClear);
    return field;
}

// Returns whether it has added the slot.
static int add_slot(const struct place *place, Handle owner, Handle field, char type) {
    if (!owner) return 0;
    if (type == 'J') {
        uint64_t state = CALL(jni, GetLongField, owner, field);
        // A thread that has never drawn will take its seed from the seeder.
        if (place->rewind ? was_given_a_seed(place->rewind, state) : state == 0) return 0;
    }
    struct slot *slot = malloc(sizeof *slot);
    if (!slot) abort();
    *slot = (struct slot){CALL(jni, NewWeakGlobalRef, owner), field, type, slots};
    slots = slot;
    return 1;
}

static int32_t set_tag(int64_t class_tag, int64_t size, int64_t *tag, void *wanted) {
    *tag = *(int64_t *)wanted;
    return JVMTI_ITERATION_CONTINUE;
}

// These two return 0, or an error of JVMTI.
static int32_t search_class(const struct place *place, Handle class) {
    int getter = place->is_static ? GetStaticFieldID : GetFieldID;
    Handle field = find_field(getter, class, place->field, place->type);
    if (!field) return 0;
    if (place->is_static) {
        add_slot(place, CALL(jni, GetStaticObjectField, class, field), atomic_value, 'J');
        return 0;
    }
    // `nextGaussian` makes its values in pairs.
    Handle has_gaussian = find_field(GetFieldID, class, "haveNextNextGaussian", "Z");
    static int64_t tag;
    tag++;
    int32_t count = 0;
    Handle *objects = NULL;
    int32_t error =
        CALL(jvmti, IterateOverInstancesOfClass, class, JVMTI_HEAP_OBJECT_EITHER, set_tag, &tag);
    if (!error) error = CALL(jvmti, GetObjectsWithTags, 1, &tag, &count, &objects, NULL);
    for (int32_t index = 0; index < count; index++) {
        Handle object = objects[index];
        if (*place->type != 'L') {
            add_slot(place, object, field, *place->type);
        } else if (add_slot(place, CALL(jni, GetObjectField, object, field), atomic_value, 'J')) {
            if (has_gaussian) CALL(jni, SetBooleanField, object, has_gaussian, 0);
        }
    }
    CALL(jvmti, Deallocate, objects);
    return error;
}

static int32_t search_heap(void) {
    const uint32_t can_tag_objects[4] = {1};
    Handle atomic_long = CALL(jni, FindClass, "java/util/concurrent/atomic/AtomicLong");
    atomic_value = find_field(GetFieldID, atomic_long, "value", "J");

    int32_t count = 0;
    Handle *classes = NULL;
    int32_t error = CALL(jvmti, AddCapabilities, can_tag_objects);
    // Without it, each clone would also reseed all the generators that are garbage.
    if (!error) error = CALL(jvmti, ForceGarbageCollection);
    if (!error) error = CALL(jvmti, GetLoadedClasses, &count, &classes);
    for (int32_t index = 0; index < count && !error; index++) {
        char *name = NULL;
        error = CALL(jvmti, GetClassSignature, classes[index], &name, NULL);
        const struct place *end = PLACES + sizeof PLACES / sizeof *PLACES;
        for (const struct place *place = PLACES; place < end && !error; place++) {
            if (strncmp(name, place->class_prefix, strlen(place->class_prefix)) == 0) {
                error = search_class(place, classes[index]);
            }
        }
        CALL(jvmti, Deallocate, name);
    }
    CALL(jvmti, Deallocate, classes);
    return error;
}

static size_t unused_bytes;

// The kernel always gives 256 bytes whole, and no field is longer.
static const void *draw(size_t length) {
    static _Alignas(8) char bytes[256];
    length = (length + 7) / 8 * 8;
    if (length > unused_bytes) unused_bytes = syscall(SYS_getrandom, bytes, sizeof bytes, 0L);
    unused_bytes -= length;
    return bytes + unused_bytes;
}

static void fill(const struct slot *slot) {
    Handle owner = CALL(jni, NewLocalRef, slot->owner);
    if (!owner) return;
    if (slot->type == '[') {
        Handle array = CALL(jni, GetObjectField, owner, slot->field);
        int32_t length = array ? CALL(jni, GetArrayLength, array) : 0;
        if (length > 256) length = 256;
        if (length) CALL(jni, SetByteArrayRegion, array, 0, length, draw(length));
    } else {
        int setter = slot->type == 'J' ? SetLongField : SetIntField;
        CALL(jni, setter, owner, slot->field, *(const int64_t *)draw(8));
    }
}

static void forget_slots(void) {
    for (struct slot *next; slots; slots = next) {
        next = slots->next;
        CALL(jni, DeleteWeakGlobalRef, slots->owner);
        free(slots);
    }
}

// Returns how many of `threads` it has suspended, which are moved to the front. Every timer is due
// after a restore, and its thread would otherwise draw before its generator has been filled.
static int32_t suspend_others(Handle *threads, int32_t count, int32_t *results) {
    const uint32_t can_suspend[4] = {1 << 20};
    Handle own = 0;
    // A debugger has this capability to itself.
    if ((int32_t)CALL(jvmti, AddCapabilities, can_suspend)) return 0;
    CALL(jvmti, GetCurrentThread, &own);
    int32_t others = 0;
    for (int32_t index = 0; index < count; index++) {
        int is_own = (uint8_t)CALL(jni, IsSameObject, threads[index], own);
        if (!is_own) threads[others++] = threads[index];
    }
    CALL(jvmti, SuspendThreadList, others, threads, results);
    return others;
}

static void wait_and_fill(int answers) {
    int32_t count = 0;
    Handle *threads = NULL;
    CALL(jvmti, GetAllThreads, &count, &threads);
    int32_t *results = calloc(count, sizeof *results);
    count = suspend_others(threads, count, results);

    uint32_t seen = *generation;
    dprintf(answers, "%d ready\n", getpid());
    // Nobody wakes this. Stopping the process interrupts it, and the kernel then compares anew.
    while (*generation == seen) syscall(SYS_futex, generation, FUTEX_WAIT_PRIVATE, seen, NULL);
    unused_bytes = 0;
    for (const struct slot *slot = slots; slot; slot = slot->next) fill(slot);

    CALL(jvmti, ResumeThreadList, count, threads, results);
    CALL(jvmti, Deallocate, threads);
    free(results);
}

static void pass_through_snapshot(int answers) {
    dprintf(answers, "%d began\n", getpid());
    int32_t error = CALL(vm, AttachCurrentThreadAsDaemon, &jni, NULL);
    if (!error && !jvmti) error = CALL(vm, GetEnv, &jvmti, JVMTI_VERSION_1_2);
    if (!error) {
        forget_slots();
        // A local reference outside a frame would keep its object alive for good.
        CALL(jni, PushLocalFrame, 16);
        error = search_heap();
        if (!error) wait_and_fill(answers);
        CALL(jni, PopLocalFrame, NULL);
    }
    if (error) dprintf(answers, "%d its heap cannot be searched: error %d\n", getpid(), error);
}

static void *serve_agent(void *unused) {
    for (char byte;;) {
        if (read(signals[0], &byte, 1) != 1) continue;
        // It cannot be opened once the agent has stopped waiting.
        int answers = open("/run/quickthaw-answers", O_WRONLY | O_NONBLOCK | O_CLOEXEC);
        if (answers < 0) continue;
        pass_through_snapshot(answers);
        // The agent holds requests back until now.
        close(answers);
    }
    return NULL;
}

static void on_signal(int number) { syscall(SYS_write, signals[1], "", 1L); }

// After a failure the JVM runs on, and the guest's agent does not count on it.
int32_t Agent_OnLoad(Interface java_vm, char *options, void *reserved) {
    vm = java_vm;
    // The file stays open: that tells the guest's agent of this process.
    int file = open("/run/quickthaw-generation", O_RDONLY | O_CLOEXEC);
    generation = mmap(NULL, sizeof *generation, PROT_READ, MAP_SHARED, file, 0);
    pthread_t thread;
    if (generation != MAP_FAILED && syscall(SYS_pipe2, signals, (long)O_CLOEXEC) == 0 &&
        pthread_create(&thread, NULL, serve_agent, NULL) == 0) {
        struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
        sigaction(SIGSTKFLT, &action, NULL);
    }
    return 0;
}
