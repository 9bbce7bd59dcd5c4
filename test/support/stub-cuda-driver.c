// A stand-in for NVIDIA's libcuda.so.1 that lists cards and does nothing else.
//
// CUDA_STUB_VERSION is the CUDA version, such as 13000, and CUDA_STUB_CARDS the compute capabilities, such as "86 75".
// cuInit returns CUDA_STUB_STATUS, and writes the name of the library that called it to the file CUDA_STUB_LOG.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

enum { NOT_SUPPORTED = 801 };

// The number at an index of a variable's list, or 0.
static int number(const char *name, int index) {
    char *rest = getenv(name);
    int value = 0;
    while (rest && index-- >= 0) value = strtol(rest, &rest, 10);
    return value;
}

int cuInit(unsigned flags) {
    Dl_info caller = {0};
    dladdr(__builtin_return_address(0), &caller);
    FILE *log = getenv("CUDA_STUB_LOG") ? fopen(getenv("CUDA_STUB_LOG"), "a") : NULL;
    if (log) fprintf(log, "%s\n", caller.dli_fname), fclose(log);
    return number("CUDA_STUB_STATUS", 0);
}

int cuDriverGetVersion(int *version) { return *version = number("CUDA_STUB_VERSION", 0), 0; }
int cuDeviceGet(int *device, int index) { return *device = index, 0; }

int cuDeviceGetCount(int *count) {
    for (*count = 0; number("CUDA_STUB_CARDS", *count);) ++*count;
    return 0;
}

// Attribute 75 is the major part of the compute capability, and 76 the minor.
int cuDeviceGetAttribute(int *value, int attribute, int device) {
    int capability = number("CUDA_STUB_CARDS", device);
    return *value = attribute == 75 ? capability / 10 : attribute == 76 ? capability % 10 : 0, 0;
}

static int refuse(void) { return NOT_SUPPORTED; }

// NVIDIA's runtime finds every other function through this one.
int cuGetProcAddress_v2(const char *name, void **found, int version, unsigned long flags, int *status) {
    void *self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
    *found = dlsym(self, name) ?: (void *) refuse;
    if (status) *status = 0;
    return 0;
}

int cuGetProcAddress(const char *name, void **found, int version, unsigned long flags) {
    return cuGetProcAddress_v2(name, found, version, flags, NULL);
}

// Those that llama.cpp's backend links to.
#define REFUSED(name) int name(void) { return NOT_SUPPORTED; }
REFUSED(cuGetErrorString)
REFUSED(cuMemAddressFree)
REFUSED(cuMemAddressReserve)
REFUSED(cuMemCreate)
REFUSED(cuMemGetAllocationGranularity)
REFUSED(cuMemMap)
REFUSED(cuMemRelease)
REFUSED(cuMemSetAccess)
REFUSED(cuMemUnmap)
