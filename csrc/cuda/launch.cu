// Chooses a kernel and its shape, and launches it.
#include "cuda/ctc.cuh"
#include "cuda/graph.cuh"
#include "cuda/kernels.cuh"
#include "cuda/launch.h"
#include "cuda/segments.cuh"

namespace ssvm::cuda {
namespace {

void check(cudaError_t status) {
  if (status != cudaSuccess)
    throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

class DeviceGuard {
 public:
  explicit DeviceGuard(int index) {
    check(cudaGetDevice(&before_));
    check(cudaSetDevice(index));
  }
  ~DeviceGuard() { cudaSetDevice(before_); }

 private:
  int before_ = 0;
};

template <class Search>
Index shared_bytes(Index cache_bytes) {
  Carver measure;
  Shared<Search>(measure, cache_bytes);
  return measure.size();
}

int shared_limit(const Device& device) {
  int limit = 0;
  check(cudaDeviceGetAttribute(&limit, cudaDevAttrMaxSharedMemoryPerBlockOptin, device.index));
  return limit;
}

// One block a sequence, of whole warps, with a thread for each of `parallel` items if it can.
template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), const Device& device, Index batch, Index parallel,
            Index shared, const Arguments&... arguments) {
  require_range("the batch size", batch, 1, std::numeric_limits<int>::max());
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(batch);
  config.blockDim =
      dim3(std::clamp<Index>((parallel + kWarp - 1) / kWarp * kWarp, kWarp, kMostThreads));
  config.dynamicSmemBytes = shared;
  config.stream = reinterpret_cast<cudaStream_t>(device.stream);
  if (shared > 48 * 1024) {  // what a kernel may use without asking
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                               shared_limit(device)));
  }
  check(cudaLaunchKernelEx(&config, kernel, arguments...));
}

template <template <class, Mode> class Kind, class T, Mode kMode>
void run(const Call& call, const Device& device) {
  using Search = Kind<T, kMode>;
  const typename Search::Scores scores(call);
  const Index batch = scores.frames.batch;
  Shape shape = call.result_shape();
  Results results = {};
  results.count = shape.size() > 1 ? shape[1] : 1;
  results.totals = call.results.get<double>("totals", shape);
  if (call.query == Query::kCounts) results.weights = call.results.get<double>("weights", shape);
  shape.push_back(scores.frames.width);
  if (const Index size = batch * scores.frames.mask_memory())
    results.kept = reinterpret_cast<Index*>(device.allocate(size * sizeof(Index)));
  if constexpr (kMode == Mode::kBest) {
    results.paths = call.results.get<Index>("paths", shape);
    if (call.query == Query::kCounts) {
      return launch(count_kernel<Search>, device, batch, scores.frames.width,
                    shared_bytes<Search>(0), scores, results);
    }
    results.labels = call.results.get<Index>("labels", shape);
    results.starts = call.results.get<bool>("starts", shape);
  }
  require(results.count == 1, "the CUDA kernels find one path a sequence");
  const bool backward = !call.gradients.empty();
  Carver workspace;
  typename Search::Tables(scores, backward, workspace);
  Index cache = Search::cache_bytes(scores);
  if (shared_bytes<Search>(cache) > shared_limit(device)) cache = 0;
  char* memory = reinterpret_cast<char*>(device.allocate(batch * workspace.size()));
  launch(search_kernel<Search, kMode>, device, batch, Search::parallel(scores),
         shared_bytes<Search>(cache), scores, results, backward, memory, workspace.size(), cache);
}

template <template <class, Mode> class Kind>
void dispatch(const Call& call, const Device& device) {
  const bool single = call.scores.at("emissions").dtype == Dtype::kFloat32;
  if (call.query == Query::kCovariance) {
    run<Kind, double, Mode::kCovariance>(call, device);
  } else if (call.query == Query::kTotal) {
    (single ? run<Kind, float, Mode::kTotal> : run<Kind, double, Mode::kTotal>)(call, device);
  } else {
    require(call.query == Query::kBest || call.query == Query::kCounts,
            "this query has no CUDA kernel");
    (single ? run<Kind, float, Mode::kBest> : run<Kind, double, Mode::kBest>)(call, device);
  }
}

}  // namespace

void search(const std::string& space, const std::string& query,
            const std::vector<Description>& arrays, double margin, const Device& device) {
  Call call{parse_query(query), {}, {}, {}, {}, {}, margin, 1};
  const std::vector<Arrays*> groups = {&call.scores, &call.structure, &call.directions,
                                       &call.gradients, &call.results};
  for (const auto& [group, name, address, dtype, shape] : arrays) {
    groups.at(group)->set(
        name, {reinterpret_cast<void*>(address), Dtype(dtype), Shape(shape.data(), shape.size())});
  }
  if (call.structure.size("lengths", 0) == 0) return;
  const DeviceGuard guard(device.index);
  if (space == "segments") return dispatch<SegmentSearch>(call, device);
  if (space == "ctc") return dispatch<CtcSearch>(call, device);
  // Without either, ArcTable would read the arcs here to count the states.
  const bool counted = call.scores.has("start") || call.scores.has("end");
  require(space == "arcs" && counted && !call.structure.has("times"),
          "this space has no CUDA kernel");
  dispatch<GraphSearch>(call, device);
}

}  // namespace ssvm::cuda
