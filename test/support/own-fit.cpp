// Asks llama.cpp how it would fit a model itself, as llama-server does, with 4 sequences on shared cells, 1 GiB left
// free on each device and a least window of 4,096. own-fit.ts builds and runs it.
#include "fit.h"

#include <cstdio>

int main(int, char ** words) {
    llama_log_set([](ggml_log_level, const char *, void *) {}, nullptr);
    ggml_backend_load_all_from_path(words[1]);
    auto model = llama_model_default_params();
    auto context = llama_context_default_params();
    context.n_ctx = 0;
    context.n_seq_max = 4;
    context.kv_unified = true;
    context.swa_full = false;
    std::vector<float> split(llama_max_devices());
    std::vector<llama_model_tensor_buft_override> overrides(llama_max_tensor_buft_overrides());
    std::vector<size_t> margins(llama_max_devices(), 1 << 30);
    auto status = common_fit_params(words[2], &model, &context, split.data(), overrides.data(), margins.data(), 4096,
                                    nullptr, GGML_LOG_LEVEL_NONE);
    printf(R"({"window": %u, "layers": %d, "splitsLayers": %s})", context.n_ctx, model.n_gpu_layers,
           overrides[0].pattern ? "true" : "false");
    return status;
}
