"""The processor that kernels are compiled for."""

import dataclasses
import functools
import os

import llvmlite.binding as llvm


@dataclasses.dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str

    @property
    def architecture(self) -> str:
        return self.triple.split("-")[0]

    @property
    def vector_width(self) -> int:
        """The float64 values in one register."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2

    def lanes(self, slots: int) -> int:
        """Several registers a value hide latency, while the lanes' data fit the first-level cache."""
        if os.environ.get("LANES"):
            return int(os.environ["LANES"])
        registers = 4 if slots <= 64 or self.vector_width == 2 else 2
        return max(8, registers * self.vector_width)

    def machine(self) -> llvm.TargetMachine:
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=2, jit=True
        )


@functools.cache
def host() -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell; the processor's name then implies them.
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
