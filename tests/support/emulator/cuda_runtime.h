// Stands in for CUDA's header, so that the kernels' own source compiles and runs on the host.
//
// Each thread of a block is a coroutine. It runs until it meets a barrier or a shuffle, and then
// another goes on, picked at random among those that may. So one warp can run far ahead of the
// next, and a missing barrier shows as a wrong result. Threads that wait for ever are an error.
// Blocks run one after another, in a shuffled order.
#pragma once

#include <cstddef>
#include <functional>
#include <utility>

#define __global__
#define __device__
#define __shared__
#define __grid_constant__
#define __launch_bounds__(...)

struct dim3 {
  unsigned x;
  dim3(unsigned x = 1) : x(x) {}
};
inline dim3 threadIdx, blockIdx, blockDim;

using cudaError_t = const char*;
using cudaStream_t = void*;
inline constexpr cudaError_t cudaSuccess = nullptr;
inline constexpr cudaError_t cudaErrorInsufficientDriver = "old driver",
                             cudaErrorCallRequiresNewerDriver{}, cudaErrorSystemDriverMismatch{},
                             cudaErrorCompatNotSupportedOnDevice{}, cudaErrorStubLibrary{},
                             cudaErrorNoDevice{}, cudaErrorNoKernelImageForDevice{},
                             cudaErrorInvalidDeviceFunction{}, cudaErrorUnsupportedPtxVersion{},
                             cudaErrorInvalidPtx{}, cudaErrorJitCompilerNotFound{},
                             cudaErrorJitCompilationDisabled{};
enum cudaDeviceAttr { cudaDevAttrMaxSharedMemoryPerBlockOptin, cudaDevAttrMultiProcessorCount };
enum { cudaFuncAttributeMaxDynamicSharedMemorySize };

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  std::size_t dynamicSmemBytes;
  cudaStream_t stream;
};

namespace emulator {
inline constexpr int kSharedLimit = 64 * 1024;  // as on a Turing GPU
inline constexpr int kProcessors = 2;
void allow_shared(void* kernel, int bytes);
cudaError_t run(const cudaLaunchConfig_t& config, void* kernel,
                const std::function<void()>& thread);
}  // namespace emulator

void __syncthreads();
double shuffle(double x, int lanes);

template <class T>
T __shfl_xor_sync(unsigned, T x, int lanes) {
  return T(shuffle(x, lanes));
}

template <class T>
T atomicAdd(T* place, T x) {
  return std::exchange(*place, *place + x);
}

inline const char* cudaGetErrorString(cudaError_t error) { return error; }
inline cudaError_t cudaSetDevice(int device) {
  return device == 0 ? cudaSuccess : "invalid device";
}
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr name, int) {
  return *value = name == cudaDevAttrMultiProcessorCount ? emulator::kProcessors
                                                         : emulator::kSharedLimit,
         cudaSuccess;
}

template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel* kernel, int, int bytes) {
  emulator::allow_shared(reinterpret_cast<void*>(kernel), bytes);
  return bytes <= emulator::kSharedLimit ? cudaSuccess : "invalid value";
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               const Arguments&... arguments) {
  return emulator::run(*config, reinterpret_cast<void*>(kernel), [&] { kernel(arguments...); });
}
