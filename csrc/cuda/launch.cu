// Chooses a kernel and its shape, and launches it.
#include "cuda/ctc.cuh"
#include "cuda/graph.cuh"
#include "cuda/kernels.cuh"
#include "cuda/launch.h"
#include "cuda/segments.cuh"
#include "cuda/structures.cuh"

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

// use.template operator()<T, kMode>(), for the call's dtype and query.
template <class Use>
void with_mode(const Call& call, Use use) {
  const bool single = call.in_float32();
  if (call.query == Query::kCovariance) return use.template operator()<double, Mode::kCovariance>();
  if (call.query == Query::kTotal) {
    return single ? use.template operator()<float, Mode::kTotal>()
                  : use.template operator()<double, Mode::kTotal>();
  }
  require(call.query == Query::kBest || call.query == Query::kCounts,
          "this query has no CUDA kernel");
  single ? use.template operator()<float, Mode::kBest>()
         : use.template operator()<double, Mode::kBest>();
}

template <template <class, Mode> class Kind>
void dispatch(const Call& call, const Device& device) {
  with_mode(call, [&]<class T, Mode kMode>() { run<Kind, T, kMode>(call, device); });
}

template <class Kind, class T, Mode kMode>
void run_structures(const Call& call, const Device& device) {
  const Problem<T> problem(call, Kind::layout(call));
  const Answers answers(call, problem.positions);
  const Index parallel = std::max(2 * problem.most.length, problem.most.width);
  if (kMode == Mode::kBest && call.query == Query::kCounts)
    return launch(structure_count_kernel<Kind, T>, device, problem.batch, parallel, 0, problem,
                  answers);
  const bool backward = !call.gradients.empty();
  const Index bytes = (structure_bytes<Kind, kMode>(problem, backward) + 15) / 16 * 16;
  launch(structure_kernel<Kind, kMode, T>, device, problem.batch, parallel,
         Block::kScratch * sizeof(double), problem, answers, backward,
         allocate(device, problem.batch * bytes), bytes);
}

template <class S>
void run_picks(const structures::Picks<S>& picks, const Device& device) {
  constexpr Index kRows = kMostThreads / kWarp;
  if (picks.rows)
    launch(pick_kernel<S>, device, (picks.rows + kRows - 1) / kRows, kMostThreads, 0, picks);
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
  if (call.scores.size("emissions", 0) == 0) return;
  // The caller goes back to its earlier device. Doing that here would make a context on it.
  check(cudaSetDevice(device.index));
  if (space == "picks")
    return structures::with_picks(call, [&](const auto& x) { run_picks(x, device); });
  const bool answered =
      structures::with_kind(space, call, [&]<class Kind>(std::type_identity<Kind>) {
        with_mode(call,
                  [&]<class T, Mode kMode>() { run_structures<Kind, T, kMode>(call, device); });
      });
  if (answered) return;
  if (space == "segments") return dispatch<SegmentSearch>(call, device);
  if (space == "ctc") return dispatch<CtcSearch>(call, device);
  // Without either, ArcTable would read the arcs here to count the states.
  const bool counted = call.scores.has("start") || call.scores.has("end");
  require(space == "arcs" && counted && !call.structure.has("times"),
          "this space has no CUDA kernel");
  dispatch<GraphSearch>(call, device);
}

}  // namespace ssvm::cuda
