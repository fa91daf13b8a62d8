"""The fused engine's loops as scalar graphs, which LLVM or XLA then compiles."""
