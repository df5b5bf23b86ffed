// Launching on the caller's device and stream, with every runtime call checked.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "kernels.h"

// The tests lower this, so that small inputs make blocks loop as huge ones do.
#ifndef LCC_MAX_BLOCKS
#define LCC_MAX_BLOCKS 65536
#endif

namespace lcc::cuda {

constexpr int kThreads = 256;

inline void check(cudaError_t status) {
  if (status != cudaSuccess) {
    throw std::runtime_error(std::string("CUDA error: ") + cudaGetErrorString(status));
  }
}

inline cudaStream_t stream_of(const Context& context) {
  return static_cast<cudaStream_t>(context.stream);
}

class DeviceGuard {
 public:
  explicit DeviceGuard(const Context& context) {
    check(cudaGetDevice(&previous_));
    changed_ = previous_ != context.device;
    if (changed_) check(cudaSetDevice(context.device));
  }
  DeviceGuard(const DeviceGuard&) = delete;
  ~DeviceGuard() {
    if (changed_) cudaSetDevice(previous_);
  }

 private:
  int previous_;
  bool changed_;
};

inline int64_t blocks_for(int64_t entries) { return (entries + kThreads - 1) / kThreads; }

// The grid is capped, so kernels loop over their work with first_index() and grid_size().
template <class... Parameters, class... Arguments>
void launch(const Context& context, void (*kernel)(Parameters...), int64_t blocks,
            Arguments... arguments) {
  if (blocks == 0) return;
  const DeviceGuard guard(context);
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(static_cast<unsigned>(std::min<int64_t>(blocks, LCC_MAX_BLOCKS)));
  config.blockDim = dim3(kThreads);
  config.stream = stream_of(context);
  check(cudaLaunchKernelEx(&config, kernel, arguments...));
}

__device__ inline int64_t first_index() { return int64_t{blockIdx.x} * kThreads + threadIdx.x; }
__device__ inline int64_t grid_size() { return int64_t{gridDim.x} * kThreads; }

// Room on the device. It is freed in stream order, after the kernels that use it.
template <class T>
class DeviceArray {
 public:
  DeviceArray(const Context& context, size_t count) : stream_(stream_of(context)) {
    if (count) check(cudaMallocAsync(reinterpret_cast<void**>(&data_), count * sizeof(T), stream_));
  }
  DeviceArray(const DeviceArray&) = delete;
  ~DeviceArray() {
    if (data_) cudaFreeAsync(data_, stream_);
  }
  T* data() const { return data_; }

 private:
  cudaStream_t stream_;
  T* data_ = nullptr;
};

// A host vector copied to the device.
template <class T>
struct DeviceCopy : DeviceArray<T> {
  DeviceCopy(const Context& context, const std::vector<T>& values)
      : DeviceArray<T>(context, values.size()) {
    if (values.empty()) return;
    check(cudaMemcpyAsync(this->data(), values.data(), values.size() * sizeof(T),
                          cudaMemcpyHostToDevice, stream_of(context)));
  }
};

}  // namespace lcc::cuda
