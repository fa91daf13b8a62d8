"""The processor that kernels are compiled for."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from jaxeco._engines.fused.program import Program
from jaxeco._engines.llvm import cache

_OPTIONS: dict[str, Any] = {"opt": 2, "jit": True}


class JitError(Exception):
    """This machine does not make or run the code, as where executable memory is forbidden."""


@contextlib.contextmanager
def needing_the_jit() -> Iterator[None]:
    """Not around the parsing of a kernel's text, where a failure is a fault of ours."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise JitError(f"LLVM cannot run a kernel here ({error})") from error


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

    @property
    def lanes(self) -> int:
        """Members in flight. Two registers a value hide latency; more only spill."""
        return max(8, 2 * self.vector_width)

    def lanes_for(self, program: Program) -> int:
        """AVX has only 16 registers, which a series fills with one for each value."""
        is_short = self.vector_width == 4 and program.overlaps and not program.is_rolled
        return self.vector_width if is_short else self.lanes

    def compiled(self, text: str) -> bytes:
        """An object file, which is kept on disk."""

        def make() -> bytes:
            module = llvm.parse_assembly(text)
            module.verify()
            with needing_the_jit():
                return self.machine().emit_object(module)

        return cache.kept(
            f"{self} {_OPTIONS} {llvmlite.__version__} {llvm.llvm_version_info}\n{text}", make
        )

    def machine(self) -> llvm.TargetMachine:
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, **_OPTIONS
        )


@functools.cache
def host() -> Target:
    with needing_the_jit():
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell; the processor's name then implies them.
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
