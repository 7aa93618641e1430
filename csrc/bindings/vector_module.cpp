// The vectorised searches. Compiled once for each instruction set, as the module SSVM_MODULE.
#include "bindings/beam.h"
#include "bindings/beam_stream.h"
#include "bindings/searches.h"

// One more expansion, so that NB_MODULE pastes the name and not the macro.
#define SSVM_DEFINE_MODULE(name) NB_MODULE(name, module)

SSVM_DEFINE_MODULE(SSVM_MODULE) {
  ssvm::bind_beam_search(module);
  ssvm::bind_beam_stream(module);
  ssvm::bind_mixtures(module);
  ssvm::bind_searches(module);
}
