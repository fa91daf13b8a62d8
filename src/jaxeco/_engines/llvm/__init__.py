"""The fused engine on a CPU: its loops as LLVM vector code."""
