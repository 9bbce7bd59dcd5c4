// A ggml backend whose GPUs count bytes and compute nothing. counting-gpu.ts builds and drives it.
//
// GGML_COUNTING_GPUS lists the devices as KIND:TOTAL_MIB:FREE_MIB, where KIND is gpu, igpu, or iread for an
// integrated one without mmap_support. Built with ABORTS, it aborts at its first graph. In GGML_COUNTING_DIR:
//   log              each allocation, as "DEVICE granted|refused BYTES BYTES_IN_USE_AFTER"
//   taken.DEVICE     MiB that another program holds
//   hidden.DEVICE    MiB that is reported as free but cannot be had
//   delay            milliseconds that each graph takes
//   pace.step        microseconds that a graph takes on a card that works beside the host; set before the start
//   pace.token       what each of its tokens adds to that
//   graphs           each graph at that pace, as "TOKENS SHARE_OF_THE_WEIGHTS START_US COST_US"
//   used.DEVICE.ID   bytes that one process holds, for as long as it keeps the file locked
#include "ggml-backend-impl.h"

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>
#include <vector>

namespace {

constexpr long MIB = 1 << 20;

struct Gpu {
    ggml_backend_device device;
    ggml_backend_buffer_type type;
    char name[16], address[16];
    bool integrated, unmapped;
    long total, free, used;
    int ledger;
} gpus[8];
size_t count;
const char * folder;
ggml_backend_reg registry;
ggml_backend_buffer_type pinned;

Gpu & gpu_of(ggml_backend_dev_t device) { return *(Gpu *) device->context; }

int open_file(const char * prefix, const char * name, int flags) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s%s", folder, prefix, name);
    return open(path, flags | O_CLOEXEC, 0644);
}

long number_in(const char * prefix, const char * name, bool only_if_locked = false) {
    char text[32] = {};
    int file = open_file(prefix, name, O_RDONLY);
    if (file < 0) return 0;
    bool stale = only_if_locked && flock(file, LOCK_SH | LOCK_NB) == 0;
    long value = !stale && read(file, text, sizeof text - 1) > 0 ? atol(text) : 0;
    close(file);
    return value;
}

long in_use(Gpu & gpu) {
    char prefix[32];
    int length = snprintf(prefix, sizeof prefix, "used.%s.", gpu.name);
    long bytes = 0;
    DIR * entries = opendir(folder);
    while (dirent * entry = readdir(entries))
        if (strncmp(entry->d_name, prefix, length) == 0) bytes += number_in("", entry->d_name, true);
    closedir(entries);
    return bytes;
}

long free_on(Gpu & gpu) {
    long bytes = gpu.free - number_in("taken.", gpu.name) * MIB - in_use(gpu);
    return bytes > 0 ? bytes : 0;
}

void charge(Gpu & gpu, long bytes) {
    char text[4096];
    if (!gpu.ledger) {
        snprintf(text, sizeof text, "%s/used.%s.XXXXXX", folder, gpu.name);
        flock(gpu.ledger = mkostemp(text, O_CLOEXEC), LOCK_EX);
    }
    if (pwrite(gpu.ledger, text, snprintf(text, sizeof text, "%20ld", gpu.used += bytes), 0) < 0) abort();
}

// Logits are noise, and anything else, such as the experts that a token chose, is zero.
void read_tensor(ggml_backend_buffer_t, const ggml_tensor * tensor, void * data, size_t, size_t size) {
    memset(data, 0, size);
    if (tensor->type == GGML_TYPE_F32)
        for (size_t index = 0; index < size / sizeof(float); index++) ((float *) data)[index] = drand48();
}

// A paced card queues its graphs, and only a read or a synchronisation waits for them.
struct {
    long step, token, busy_until;
    double most_weights;
    int log;
} pace;

long microseconds() {
    timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

void wait_for_card(ggml_backend_t = nullptr) {
    timespec until = {pace.busy_until / 1000000, pace.busy_until % 1000000 * 1000};
    while (microseconds() < pace.busy_until) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, nullptr);
}

// A graph that reads only some of the weights, as a draft head's does, costs that share of a step.
ggml_status queue_graph(ggml_backend_t, ggml_cgraph * graph) {
    long tokens = 0, start = std::max(microseconds(), pace.busy_until);
    double weights = 0;
    for (int index = 0; index < ggml_graph_n_nodes(graph); index++) {
        const ggml_tensor * node = ggml_graph_node(graph, index);
        if (node->op != GGML_OP_MUL_MAT || !strstr(node->src[0]->name, ".weight") || ggml_is_empty(node)) continue;
        tokens = std::max<long>(tokens, ggml_nrows(node->src[1]));
        weights += ggml_nbytes(node->src[0]);
    }
    double share = weights / (pace.most_weights = std::max({1.0, pace.most_weights, weights}));
    long cost = share * (pace.step + pace.token * tokens);
    pace.busy_until = start + cost;
    dprintf(pace.log, "%ld %.3f %ld %ld\n", tokens, share, start, cost);
    return GGML_STATUS_SUCCESS;
}

// Each row of logits is a low noise, in which a few tokens past the special ones stand out. Making it takes the
// host little longer than a copy does.
void read_paced(ggml_backend_t, const ggml_tensor * tensor, void * data, size_t, size_t size) {
    constexpr size_t FIRST_WORD = 1000, LIKELY = 8;
    const size_t width = tensor->ne[0];
    if (strcmp(tensor->name, "result_output") != 0) return (void) memset(data, 0, size);
    static std::vector<float> noise;
    while (noise.size() < width) noise.push_back(4 * (drand48() + drand48() + drand48()) - 6);
    for (float * row = (float *) data; row < (float *) data + size / sizeof(float); row += width) {
        memcpy(row, noise.data(), width * sizeof(float));
        for (size_t rank = 0; rank < LIKELY; rank++) row[FIRST_WORD + lrand48() % (width - FIRST_WORD)] = 24 - rank;
    }
}

ggml_backend_buffer_t allocate(ggml_backend_buffer_type_t type, size_t size) {
    Gpu & gpu = gpu_of(type->device);
    bool granted = long(size) <= free_on(gpu) - number_in("hidden.", gpu.name) * MIB;
    if (granted) charge(gpu, size);
    int log = open_file("", "log", O_WRONLY | O_CREAT | O_APPEND);
    dprintf(log, "%s %s %zu %ld\n", gpu.name, granted ? "granted" : "refused", size, in_use(gpu));
    close(log);
    if (!granted) return nullptr;

    ggml_backend_buffer_i buffer = {};
    buffer.free_buffer = [](ggml_backend_buffer_t self) {
        munmap(self->context, self->size);
        charge(gpu_of(self->buft->device), -long(self->size));
    };
    buffer.get_base = [](ggml_backend_buffer_t self) { return self->context; };
    buffer.memset_tensor = [](ggml_backend_buffer_t, ggml_tensor *, uint8_t, size_t, size_t) {};
    buffer.set_tensor = [](ggml_backend_buffer_t, ggml_tensor *, const void *, size_t, size_t) {};
    buffer.get_tensor = read_tensor;
    if (pace.step)
        buffer.get_tensor = [](ggml_backend_buffer_t, const ggml_tensor * tensor, void * data, size_t at, size_t size) {
            wait_for_card();
            read_paced(nullptr, tensor, data, at, size);
        };
    buffer.clear = [](ggml_backend_buffer_t, uint8_t) {};
    void * base = mmap(nullptr, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return ggml_backend_buffer_init(type, buffer, base, size);
}

ggml_backend_t start(ggml_backend_dev_t device, const char *) {
    static ggml_guid guid = {0xc0, 0x07};
    auto * backend = new ggml_backend{&guid, {}, device, nullptr};
    backend->iface.get_name = [](ggml_backend_t self) -> const char * { return gpu_of(self->device).name; };
    backend->iface.free = [](ggml_backend_t self) { delete self; };
    backend->iface.graph_compute = [](ggml_backend_t, ggml_cgraph *) {
#ifdef ABORTS
        GGML_ABORT("CUDA error: no kernel image is available for execution on the device");
#endif
        if (long delay = number_in("", "delay")) usleep(delay * 1000);
        return GGML_STATUS_SUCCESS;
    };
    if (pace.step) {
        backend->iface.graph_compute = queue_graph;
        backend->iface.get_tensor_async = read_paced;
        backend->iface.synchronize = wait_for_card;
    }
    return backend;
}

void add(const char * kind, long total, long free) {
    Gpu & gpu = gpus[count];
    gpu = {{{}, &registry, &gpu}, {{}, &gpu.device, nullptr}, "", "", kind[0] == 'i', kind[1] == 'r', total * MIB, free * MIB};
    snprintf(gpu.name, sizeof gpu.name, "Count%zu", count);
    snprintf(gpu.address, sizeof gpu.address, "0000:%02zx:00.0", ++count);
    gpu.type.iface.get_name = [](ggml_backend_buffer_type_t self) -> const char * { return gpu_of(self->device).name; };
    gpu.type.iface.alloc_buffer = allocate;
    gpu.type.iface.get_alignment = [](ggml_backend_buffer_type_t) -> size_t { return 128; };

    using Device = ggml_backend_dev_t;
    auto & device = gpu.device.iface;
    device.get_name = [](Device self) -> const char * { return gpu_of(self).name; };
    device.get_description = [](Device) { return "Counting GPU"; };
    device.get_memory = [](Device self, size_t * free, size_t * total) {
        *free = free_on(gpu_of(self));
        *total = gpu_of(self).total;
    };
    device.get_type = [](Device self) {
        return gpu_of(self).integrated ? GGML_BACKEND_DEVICE_TYPE_IGPU : GGML_BACKEND_DEVICE_TYPE_GPU;
    };
    device.get_props = [](Device self, ggml_backend_dev_props * props) {
        *props = {gpu_of(self).name, "Counting GPU", 0, 0, self->iface.get_type(self), gpu_of(self).address, {}};
        self->iface.get_memory(self, &props->memory_free, &props->memory_total);
        props->caps.host_buffer = true;
        props->caps.mmap_support = !gpu_of(self).unmapped;
    };
    device.init_backend = start;
    device.get_buffer_type = [](Device self) { return &gpu_of(self).type; };
    // As with CUDA, having a type for pinned RAM keeps the weights that stay there mapped, and not repacked.
    device.get_host_buffer_type = [](Device) { return &pinned; };
    device.supports_op = [](Device, const ggml_tensor *) { return true; };
    device.supports_buft = [](Device self, ggml_backend_buffer_type_t type) { return type == &gpu_of(self).type; };
    // CUDA does this only for large batches. Doing it always spares the CPU from reading gigabytes of zeros.
    device.offload_op = [](Device, const ggml_tensor * op) { return op->op != GGML_OP_GET_ROWS; };
}

// llama.cpp reads the whole of a mapped file ahead, except on a NUMA machine.
void claim_numa() {
    auto & cpu = ggml_backend_reg_by_name("CPU")->iface;
    static auto real = cpu.get_proc_address;
    cpu.get_proc_address = [](ggml_backend_reg_t self, const char * name) {
        return strcmp(name, "ggml_backend_cpu_is_numa") == 0 ? (void *) +[] { return true; } : real(self, name);
    };
}

} // namespace

extern "C" ggml_backend_reg_t ggml_backend_init() {
    if (count > 0) return &registry;
    folder = getenv("GGML_COUNTING_DIR");
    pace = {number_in("pace.", "step"), number_in("pace.", "token")};
    if (pace.step) pace.log = open_file("", "graphs", O_WRONLY | O_CREAT | O_APPEND);
    char kind[8];
    long total, free;
    int length;
    for (const char * rest = getenv("GGML_COUNTING_GPUS"); sscanf(rest, " %7[a-z]:%ld:%ld%n", kind, &total, &free, &length) == 3; rest += length)
        add(kind, total, free);
    pinned = {ggml_backend_cpu_buffer_type()->iface, &gpus[0].device, nullptr};
    claim_numa();
    registry.api_version = GGML_BACKEND_API_VERSION;
    registry.iface.get_name = [](ggml_backend_reg_t) { return "Counting"; };
    registry.iface.get_device_count = [](ggml_backend_reg_t) { return count; };
    registry.iface.get_device = [](ggml_backend_reg_t, size_t index) { return &gpus[index].device; };
    return &registry;
}
