# Run from the root by `make native`, on x86-64 Linux.
OUT := build/native
CPU := $(wildcard csrc/cpu/*.cpp) tests/native/check_kernels.cpp
CUDA := $(wildcard csrc/cuda/*.cu)
SOURCES := $(shell find csrc tests/native -type f)
FLAGS := -std=c++17 -Wall -Wextra -Werror -ffp-contract=off -fno-trapping-math -fno-math-errno -pthread
ARCHITECTURES := 75 80 90 100 120

.PHONY: all sanitizers arm old-x86 new-x86 nvcc
all: sanitizers arm old-x86 new-x86 nvcc

# The CPU kernels, and the CUDA kernels' own source on an emulated grid of three blocks.
sanitizers: $(OUT)/sanitized
	$<

arm: $(OUT)/arm
	qemu-aarch64 $< neon

# A processor with AVX but not AVX2, and one with nothing beyond the x86-64 baseline.
old-x86: $(OUT)/x86
	qemu-x86_64 -cpu SandyBridge $< portable 2>/dev/null
	qemu-x86_64 -cpu qemu64 $< portable

# The VNNI microkernels' own source, whatever this processor has.
new-x86: $(OUT)/simde
	$< avx512-vnni

nvcc: $(OUT)/libcuda_kernels.so

$(OUT)/sanitized: $(SOURCES) | $(OUT)
	$(CXX) $(FLAGS) -O1 -g -fsanitize=address,undefined,float-cast-overflow \
	  -fno-sanitize-recover=all -DLCC_EMULATE_CUDA -DLCC_MAX_BLOCKS=3 -Itests/native -Wno-unknown-pragmas \
	  $(CPU) -x c++ $(CUDA) -o $@

$(OUT)/arm: $(SOURCES) | $(OUT)
	aarch64-linux-gnu-g++ $(FLAGS) -O3 -static $(CPU) -o $@

$(OUT)/x86: $(SOURCES) | $(OUT)
	$(CXX) $(FLAGS) -O3 $(CPU) -o $@

$(OUT)/simde: $(SOURCES) | $(OUT)
	$(CXX) $(FLAGS) -Wno-psabi -O1 -DLCC_EMULATE_X86 -Itests/native/simde $(CPU) -o $@

# A register spill or any use of local memory is an error.
$(OUT)/libcuda_kernels.so: $(SOURCES) | $(OUT)
	nvcc -std=c++17 -O3 --fmad=false -shared -Xcompiler -fPIC -Xlinker --no-undefined -Werror all-warnings \
	  -Xptxas --warn-on-spills,--warn-on-local-memory-usage,--warning-as-error \
	  $(foreach a,$(ARCHITECTURES),-gencode arch=compute_$(a),code=sm_$(a)) $(CUDA) -o $@

$(OUT):
	mkdir -p $@
