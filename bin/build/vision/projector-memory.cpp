// libmtmd answers this with a C++ map, which cannot cross to JavaScript.
#include "mtmd.h"

// Up to v0.4.0 the answer is the map itself. Later it is a struct that holds the map.
using ByDevice = std::map<ggml_backend_dev_t, size_t>;
static ByDevice by_device(const ByDevice &usage) { return usage; }
template <class Usage> static ByDevice by_device(const Usage &usage) { return usage.backend_mem_usage; }

extern "C" MTMD_API size_t berth_projector_memory(const char *path, mtmd_context_params params) {
  size_t total = 0;
  for (const auto &[device, bytes] : by_device(mtmd_get_memory_usage(path, params))) total += bytes;
  return total;
}
