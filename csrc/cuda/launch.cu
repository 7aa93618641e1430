// Chooses a kernel and its shape, and launches it.
#include "cuda/ctc.cuh"
#include "cuda/graph.cuh"
#include "cuda/kernels.cuh"
#include "cuda/launch.h"
#include "cuda/segments.cuh"

namespace ssvm::cuda {
namespace {

void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  for (cudaError_t obstacle :
       {cudaErrorInsufficientDriver, cudaErrorCallRequiresNewerDriver,
        cudaErrorSystemDriverMismatch, cudaErrorCompatNotSupportedOnDevice, cudaErrorStubLibrary,
        cudaErrorNoDevice, cudaErrorNoKernelImageForDevice, cudaErrorInvalidDeviceFunction,
        cudaErrorUnsupportedPtxVersion, cudaErrorInvalidPtx, cudaErrorJitCompilerNotFound,
        cudaErrorJitCompilationDisabled}) {
    if (status == obstacle) throw Unlaunchable(cudaGetErrorString(status));
  }
  throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

template <class Search>
Index shared_bytes(Index cache_bytes) {
  Carver measure;
  Shared<Search>(measure, cache_bytes);
  return measure.size();
}

int attribute(const Device& device, cudaDeviceAttr name) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, name, device.index));
  return value;
}

int shared_limit(const Device& device) {
  return attribute(device, cudaDevAttrMaxSharedMemoryPerBlockOptin);
}

char* allocate(const Device& device, Index bytes) {
  return reinterpret_cast<char*>(device.allocate(bytes));
}

// Blocks of whole warps, with a thread for each of `parallel` items if they can.
template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), const Device& device, Index blocks, Index parallel,
            Index shared, const Arguments&... arguments) {
  require_range("the batch size", blocks, 1, std::numeric_limits<int>::max());
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(blocks);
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

template <class Search, Mode kMode>
void search_by_blocks(const typename Search::Scores& scores, const Results& results, bool backward,
                      const Device& device) {
  const Index batch = scores.frames.batch;
  Carver workspace;
  typename Search::Tables(scores, backward, workspace);
  Index cache = Search::cache_bytes(scores);
  if (shared_bytes<Search>(cache) > shared_limit(device)) cache = 0;
  char* memory = allocate(device, batch * workspace.size());
  launch(search_kernel<Search, kMode>, device, batch, Search::parallel(scores),
         shared_bytes<Search>(cache), scores, results, backward, memory, workspace.size(), cache);
}

// For `count` graphs or sequences with this much `work` a step. A launch takes about as long as
// eight rounds of a block, so less than that stays in one block, which needs no further launch.
Crew choose_crew(const Device& device, Index count, Index work) {
  const Index wanted = (work + kMostThreads - 1) / kMostThreads;
  const Index filling = (4 * attribute(device, cudaDevAttrMultiProcessorCount) + count - 1) / count;
  return {unsigned(wanted <= 8 ? 1 : std::min(wanted, filling))};
}

template <class T>
char* sort_arcs(const ArcScores<T>& scores, const Device& device) {
  const ArcTable& table = scores.table;
  const Index graphs = table.same_for_all() ? 1 : scores.frames.batch,
              work = std::max(table.count, table.states());
  char* memory = allocate(device, graphs * SortedArcs::bytes(table));
  const Crew crew = choose_crew(device, graphs, work);
  const int together = crew.blocks == 1 ? SortedArcs::kStages : 1;
  for (int stage = 0; stage < SortedArcs::kStages; stage += together)
    launch(sort_kernel<T>, device, graphs * crew.blocks, work, 0, scores, memory, crew, stage,
           stage + together);
  return memory;
}

// To stay within the device's room, it first keeps fewer rows, and then takes the batch in parts.
template <class Search, Mode kMode>
void search_graph(const typename Search::Scores& scores, const Results& results, bool backward,
                  const Device& device) {
  const Index batch = scores.frames.batch, nodes = Search::most_nodes(scores);
  require(std::max({nodes, scores.table.count, scores.frames.width}) < 1 << 30,
          "the graph is too large for the CUDA kernels");
  const int frames = scores.frames.width;
  GraphPlan plan = {};
  plan.schedule = {frames, frames + 1,
                   kMode == Mode::kBest ? Schedule::kTracing
                   : backward           ? Schedule::kSumming
                                        : Schedule::kNever};
  auto measure = [&] {
    Carver memory;
    typename Search::Tables(scores, plan.schedule, nullptr, memory);
    return plan.workspace_bytes = memory.size();
  };
  if (batch * measure() > device.room) plan.schedule.span = int(std::sqrt(frames)) + 1;
  const Index part = std::clamp<Index>(device.room / measure(), 1, batch);
  plan.sorted = sort_arcs(scores, device);
  plan.workspace = allocate(device, part * plan.workspace_bytes);
  const Index work = std::max(nodes, scores.table.count * (scores.text.width() + 1) / 4);
  for (; plan.first < batch; plan.first += part) {
    const Index count = std::min(part, batch - plan.first);
    plan.crew = choose_crew(device, count, work);
    for (Step step{Step::kOpen}, stop; step.kind != Step::kDone; step = stop) {
      stop = plan.crew.blocks == 1 ? Step{Step::kDone} : plan.schedule.after(step);
      launch(graph_kernel<Search>, device, count * plan.crew.blocks, work, shared_bytes<Search>(0),
             scores, results, plan, step, stop);
    }
  }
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
  if constexpr (std::is_same_v<Search, GraphSearch<T, kMode>>) {
    search_graph<Search, kMode>(scores, results, backward, device);
  } else {
    search_by_blocks<Search, kMode>(scores, results, backward, device);
  }
}

template <template <class, Mode> class Kind>
void dispatch(const Call& call, const Device& device) {
  const bool single = call.in_float32();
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
  // The caller goes back to its earlier device. Doing that here would make a context on it.
  check(cudaSetDevice(device.index));
  if (space == "segments") return dispatch<SegmentSearch>(call, device);
  if (space == "ctc") return dispatch<CtcSearch>(call, device);
  // Without either, ArcTable would read the arcs here to count the states.
  const bool counted = call.scores.has("start") || call.scores.has("end");
  require(space == "arcs" && counted && !call.structure.has("times"),
          "this space has no CUDA kernel");
  dispatch<GraphSearch>(call, device);
}

}  // namespace ssvm::cuda
