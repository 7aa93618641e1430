// The scheduler behind cuda_runtime.h, and a C interface to the searches for ctypes.
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#include <ucontext.h>

#include <cstring>
#include <memory>
#include <numeric>
#include <random>

#include "cuda/launch.cu"

alignas(16) double ssvm::cuda::shared_memory[emulator::kSharedLimit / sizeof(double)];

namespace emulator {
namespace {

constexpr std::size_t kStack = 1 << 17;
constexpr unsigned kWarp = 32, kMostThreads = 1024;

// Where a coroutine goes on: at `start` the first time, and then at `jump`.
struct Context {
  ucontext_t start;
  void* jump[5];
  bool begun;
};

struct Thread {
  Context context;
  std::unique_ptr<char[]> stack;
  double offered, received;
  int partner;
  bool idle;  // it has finished its last block
};

Thread threads[kMostThreads];
Context scheduler;
const void* scheduler_stack;
std::size_t scheduler_stack_size;
const std::function<void()>* body;
std::vector<unsigned> ready[kMostThreads / kWarp], at_shuffle[kMostThreads / kWarp], at_barrier;
unsigned finished, seed, last_grid;
bool dry;
std::map<void*, int> allowances;

// AddressSanitizer has to be told of each change of stack.
void leave_for([[maybe_unused]] const void* stack, [[maybe_unused]] std::size_t size) {
#if defined(__SANITIZE_ADDRESS__)
  __sanitizer_start_switch_fiber(nullptr, stack, size);
#endif
}

void arrive([[maybe_unused]] bool from_scheduler) {
#if defined(__SANITIZE_ADDRESS__)
  __sanitizer_finish_switch_fiber(nullptr, from_scheduler ? &scheduler_stack : nullptr,
                                  from_scheduler ? &scheduler_stack_size : nullptr);
#endif
}

// swapcontext would make a system call each time, and have AddressSanitizer clear a whole stack.
[[gnu::noinline, gnu::no_sanitize_address]] void resume(Context& to) {
  if (to.begun) __builtin_longjmp(to.jump, 1);
  setcontext(&to.start);
}

[[gnu::noinline, gnu::no_sanitize_address]] void transfer(Context& from, Context& to) {
  from.begun = true;
  if (!__builtin_setjmp(from.jump)) resume(to);
}

void pause() {
  leave_for(scheduler_stack, scheduler_stack_size);
  transfer(threads[threadIdx.x].context, scheduler);
  arrive(true);
}

// A coroutine serves one block after another, since starting it takes system calls.
void enter() {
  arrive(true);
  for (;;) {
    threads[threadIdx.x].idle = false;
    (*body)();
    threads[threadIdx.x].idle = true;
    ++finished;
    pause();
  }
}

void start(Thread& thread) {
  if (!thread.stack) thread.stack.reset(new char[kStack]);
  ASAN_UNPOISON_MEMORY_REGION(thread.stack.get(), kStack);
  getcontext(&thread.context.start);
  thread.context.start.uc_stack = {thread.stack.get(), 0, kStack};
  makecontext(&thread.context.start, enter, 0);
  thread.context.begun = false;
}

void release(std::vector<unsigned>& waiting) {
  for (unsigned i : waiting) ready[i / kWarp].push_back(i);
  waiting.clear();
}

bool run_block() {
  std::minstd_rand random(seed + 1);
  finished = 0;
  at_barrier.clear();
  for (unsigned i = 0; i < blockDim.x; ++i) {
    if (!threads[i].idle) start(threads[i]);
    at_shuffle[i / kWarp].clear();
    ready[i / kWarp].push_back(i);
  }
  // A warp, once picked, runs for as long as any of its threads can.
  for (std::vector<unsigned> warps;; warps.clear()) {
    for (unsigned w = 0; w < blockDim.x / kWarp; ++w) {
      if (!ready[w].empty()) warps.push_back(w);
    }
    if (warps.empty()) return finished == blockDim.x;
    for (auto& queue = ready[warps[random() % warps.size()]]; !queue.empty();) {
      std::swap(queue[random() % queue.size()], queue.back());
      threadIdx.x = queue.back();
      queue.pop_back();
      leave_for(threads[threadIdx.x].stack.get(), kStack);
      transfer(scheduler, threads[threadIdx.x].context);
      arrive(false);
    }
  }
}

}  // namespace

void allow_shared(void* kernel, int bytes) { allowances[kernel] = bytes; }

cudaError_t run(const cudaLaunchConfig_t& config, void* kernel,
                const std::function<void()>& thread) {
  const std::size_t shared = config.dynamicSmemBytes, size = config.blockDim.x;
  if (config.gridDim.x == 0 || size == 0 || size > kMostThreads || size % kWarp)
    return "invalid configuration";
  if (shared > std::size_t(std::max(48 * 1024, allowances[kernel])))
    return "too much shared memory";
  body = &thread;
  blockDim = config.blockDim;
  char* memory = reinterpret_cast<char*>(ssvm::cuda::shared_memory);
  ASAN_POISON_MEMORY_REGION(memory, kSharedLimit);
  ASAN_UNPOISON_MEMORY_REGION(memory, shared);
  std::vector<unsigned> blocks(config.gridDim.x);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::shuffle(blocks.begin(), blocks.end(), std::minstd_rand(++seed));
  last_grid = config.gridDim.x;
  if (dry) return cudaSuccess;
  for (unsigned block : blocks) {
    blockIdx.x = block;
    std::memset(memory, 0xff, shared);  // NaN
    if (!run_block()) return "threads wait at a barrier or shuffle that others never reach";
  }
  return cudaSuccess;
}

}  // namespace emulator

void __syncthreads() {
  using namespace emulator;
  at_barrier.push_back(threadIdx.x);
  if (at_barrier.size() == blockDim.x) release(at_barrier);
  emulator::pause();
}

double shuffle(double x, int lanes) {
  using namespace emulator;
  Thread& self = threads[threadIdx.x];
  self.offered = x;
  self.partner = threadIdx.x ^ lanes;
  auto& warp = at_shuffle[threadIdx.x / kWarp];
  warp.push_back(threadIdx.x);
  if (warp.size() == kWarp) {
    for (unsigned i : warp) threads[i].received = threads[threads[i].partner].offered;
    release(warp);
  }
  emulator::pause();
  return self.received;
}

static std::vector<ssvm::cuda::Description> arrays;

extern "C" void describe(int group, const char* name, std::uintptr_t address, int dtype, int axes,
                         const ssvm::Index* shape) {
  arrays.emplace_back(group, name, address, dtype, std::vector(shape, shape + axes));
}

extern "C" unsigned last_blocks() { return emulator::last_grid; }

// With a dry run, the launches are checked but touch no memory.
extern "C" void set_dry(bool dry) { emulator::dry = dry; }

// Returns an error message, or null.
extern "C" const char* search(const char* space, const char* query, double margin, unsigned seed,
                              ssvm::Index room, std::uintptr_t (*allocate)(ssvm::Index)) {
  static std::string message;
  emulator::seed = seed;
  try {
    ssvm::cuda::search(space, query, std::exchange(arrays, {}), margin, {0, 0, room, allocate});
  } catch (const std::exception& error) {
    return (message = error.what()).c_str();
  }
  return nullptr;
}
