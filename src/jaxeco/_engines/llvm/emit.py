"""Scalar graphs as LLVM instructions on vectors, one member in each lane."""

import struct
from collections.abc import Iterable, Sequence

from jaxeco._engines import philox
from jaxeco._engines.fused.program import KernelLayout
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.lookups import Column, Table

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint", "fma": "fma"}

# Times are mostly evenly spaced, so the row that this implies is tried before the rows are halved.
_RANK = """
define internal double @{name}(ptr %rows, i64 %stride, i64 %last, double %key) noinline {{
entry:
  %count = add i64 %last, 1
  %end = mul i64 %last, %stride
  %at_end = getelementptr double, ptr %rows, i64 %end
  %least = load double, ptr %rows
  %most = load double, ptr %at_end
  %is_past_first = fcmp {below} double %least, %key
  %is_past_last = fcmp {below} double %most, %key
  %is_inside = xor i1 %is_past_first, %is_past_last
  %outside = select i1 %is_past_last, i64 %count, i64 0
  br i1 %is_inside, label %guess, label %exit
guess:
  %rise = fsub double %key, %least
  %span = fsub double %most, %least
  %share = fdiv double %rise, %span
  %gaps = sitofp i64 %last to double
  %place = fmul double %share, %gaps
  %is_sane = fcmp olt double %place, %gaps
  %sane = select i1 %is_sane, double %place, double 0.0
  %is_positive = fcmp ogt double %sane, 0.0
  %positive = select i1 %is_positive, double %sane, double 0.0
  %guessed = fptosi double %positive to i64
  br label %try
try:
  %low = phi i64 [0, %guess], [%new_low, %narrow]
  %high = phi i64 [%last, %guess], [%new_high, %narrow]
  %row = phi i64 [%guessed, %guess], [%next, %narrow]
  %offset = mul i64 %row, %stride
  %at_row = getelementptr double, ptr %rows, i64 %offset
  %value = load double, ptr %at_row
  %is_past = fcmp {below} double %value, %key
  %new_low = select i1 %is_past, i64 %row, i64 %low
  %new_high = select i1 %is_past, i64 %high, i64 %row
  %width = sub i64 %new_high, %new_low
  %is_open = icmp sgt i64 %width, 1
  br i1 %is_open, label %narrow, label %exit
narrow:
  %way = select i1 %is_past, i64 1, i64 -1
  %neighbour = add i64 %row, %way
  %half = lshr i64 %width, 1
  %middle = add i64 %new_low, %half
  %was_guessed = icmp eq i64 %row, %guessed
  %next = select i1 %was_guessed, i64 %neighbour, i64 %middle
  br label %try
exit:
  %rank = phi i64 [%outside, %entry], [%new_high, %try]
  %result = sitofp i64 %rank to double
  ret double %result
}}"""


def symbol(table: Table) -> str:
    """The name under which a kernel is linked to a table of constants."""
    return f"table_{table.key}"


class Module:
    """What the functions of one kernel share."""

    def __init__(self, layout: KernelLayout, lanes: int) -> None:
        self.layout, self.lanes = layout, lanes
        self.floats, self.truths = f"<{lanes} x double>", f"<{lanes} x i1>"
        self.integers, self.pointers = f"<{lanes} x i64>", f"<{lanes} x ptr>"
        self.declarations: dict[str, None] = {}
        self.names = 0

    def declare(self, signature: str) -> None:
        self.declarations[f"declare {signature}"] = None


class Block:
    """Straight-line code. It reads `%frame`, `%scalars`, `%table` and `%table_last`."""

    def __init__(self, module: Module, computed: Iterable[Node] = ()) -> None:
        """`computed` lists the stored nodes that this block works out rather than loads."""
        self.module, self.layout = module, module.layout
        self.lines: list[str] = []
        self.values: dict[Node, str] = {}
        self._computed = set(computed)
        self._random_words: dict[tuple[str, ...], list[str]] = {}

    @property
    def text(self) -> str:
        return "\n".join(self.lines)

    def add(self, instruction: str) -> str:
        self.module.names += 1
        name = f"%v{self.module.names}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _slot(self, index: int) -> str:
        return self.add(f"getelementptr double, ptr %frame, i64 {index * self.module.lanes}")

    def load(self, slot: int) -> str:
        return self.add(f"load {self.module.floats}, ptr {self._slot(slot)}, align 32")

    def store(self, slot: int, value: str) -> None:
        # Volatile, or LLVM stores a value that may be unchanged under a mask, which AMD's cores do slowly.
        self.lines.append(
            f"store volatile {self.module.floats} {value}, ptr {self._slot(slot)}, align 32"
        )

    def store_scalar(self, index: int, value: str) -> None:
        first = self.add(f"extractelement {self.module.floats} {value}, i64 0")
        place = self.add(f"getelementptr double, ptr %scalars, i64 {index}")
        self.lines.append(f"store double {first}, ptr {place}")

    def splat(self, scalar: str, kind: str = "double") -> str:
        lanes = self.module.lanes
        vector = f"<{lanes} x {kind}>"
        first = self.add(f"insertelement {vector} poison, {kind} {scalar}, i64 0")
        zeros = f"<{lanes} x i32> zeroinitializer"
        return self.add(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def evaluate(self, outputs: Sequence[Node]) -> list[str]:
        for current in graph.in_order(outputs, self._is_at_hand):
            if current not in self.values:
                is_loaded = self._is_at_hand(current)
                self.values[current] = self._loaded(current) if is_loaded else self._emit(current)
        return [self.values[output] for output in outputs]

    def evaluate_as_floats(self, outputs: Sequence[Node]) -> list[str]:
        return self.evaluate([graph.as_float(output) for output in outputs])

    def _is_at_hand(self, n: Node) -> bool:
        is_stored = n in self.layout.slots or n in self.layout.scalars
        return n in self.values or (is_stored and n not in self._computed)

    def _loaded(self, n: Node) -> str:
        if n in self.layout.slots:
            value = self.load(self.layout.slots[n])
        else:
            place = self.add(f"getelementptr double, ptr %scalars, i64 {self.layout.scalars[n]}")
            value = self.splat(self.add(f"load double, ptr {place}"))
        if n.is_truth:
            return self.add(f"fcmp one {self.module.floats} {value}, zeroinitializer")
        return value

    def _emit(self, n: Node) -> str:
        floats, truths = self.module.floats, self.module.truths
        args = [self.values[arg] for arg in n.args]
        match n.op:
            case "const":
                return _float(n.value)
            case "truth":
                return f"splat (i1 {str(n.value).lower()})"
            case op if op in _ARITHMETIC:
                return self.add(f"{_ARITHMETIC[op]} contract {floats} {args[0]}, {args[1]}")
            case "neg":
                return self.add(f"fneg contract {floats} {args[0]}")
            case op if op in _COMPARISONS:
                return self.add(f"fcmp {_COMPARISONS[op]} {floats} {args[0]}, {args[1]}")
            case "and" | "or":
                return self.add(f"{n.op} {truths} {args[0]}, {args[1]}")
            case "not":
                return self.add(f"xor {truths} {args[0]}, splat (i1 true)")
            case "where":
                return self._select(*args)
            case "min" | "max":
                return self._extreme(n)
            case op if op in _INTRINSICS:
                name = f"@llvm.{_INTRINSICS[op]}.v{self.module.lanes}f64"
                self.module.declare(f"{floats} {name}({', '.join([floats] * len(args))})")
                return self.add(f"call {floats} {name}({', '.join(f'{floats} {a}' for a in args)})")
            case op if op in graph.FUNCTIONS:
                return self._lane_by_lane(op, args)
            case "call":
                return self._call(n, args)
            case "result":
                return args[0].split()[n.value]
            case "lookup":
                return self._lookup(args[0], "%table", "%table_last")
            case "entry":
                return self._lookup(args[0], self._address(n.value), str(n.value.size - 1))
            case op if op in philox.OPERATIONS:
                return self._uniform(philox.OPERATIONS.index(op), *args)
            case "rank":
                return self._rank(n.value, args[0])
        return self._on_bits(n.op, args)

    def _select(self, condition: str, if_true: str, if_false: str) -> str:
        floats, truths = self.module.floats, self.module.truths
        return self.add(f"select {truths} {condition}, {floats} {if_true}, {floats} {if_false}")

    def _extreme(self, n: Node) -> str:
        """A NaN wins, as in JAX. With a constant first, that takes one instruction."""
        first, second = sorted(n.args, key=lambda arg: not arg.is_constant)
        a, b, floats = self.values[first], self.values[second], self.module.floats
        wins = self.add(f"fcmp {'olt' if n.op == 'min' else 'ogt'} {floats} {a}, {b}")
        result = self._select(wins, a, b)
        if first.is_constant:
            return result
        return self._select(self.add(f"fcmp uno {floats} {a}, {a}"), a, result)

    def _lane_by_lane(self, name: str, args: list[str]) -> str:
        floats, result = self.module.floats, "poison"
        self.module.declare(f"double @{name}({', '.join(['double'] * len(args))})")
        for lane in range(self.module.lanes):
            scalars = (self.add(f"extractelement {floats} {arg}, i64 {lane}") for arg in args)
            value = self.add(f"call double @{name}({', '.join(f'double {s}' for s in scalars)})")
            result = self.add(f"insertelement {floats} {result}, double {value}, i64 {lane}")
        return result

    def _call(self, n: Node, args: list[str]) -> str:
        first = self.layout.exchange
        for i, arg in enumerate(args):
            self.store(first + i, arg)
        number = self.layout.subroutines.index(n.value)
        self.lines.append(f"call void @subroutine{number}(ptr %frame, ptr %scalars)")
        return " ".join(self.load(first + i) for i in range(len(n.value.outputs)))

    def whole_numbers(self, value: str, last: str) -> str:
        """`value` as an index from 0 to the i64 `last`. An idle lane may hold anything."""
        module = self.module
        shifted = self.add(f"fadd {module.floats} {value}, {_float(2.0**52)}")
        bits = self.add(f"bitcast {module.floats} {shifted} to {module.integers}")
        index = self.add(f"and {module.integers} {bits}, splat (i64 {2**52 - 1})")
        limit = self.splat(last, "i64")
        fits = self.add(f"icmp slt {module.integers} {index}, {limit}")
        integers = module.integers
        return self.add(f"select {module.truths} {fits}, {integers} {index}, {integers} {limit}")

    def _address(self, table: Table) -> str:
        if isinstance(table.key, Node):
            first = self.layout.scalars[table.key]
            return self.add(f"getelementptr double, ptr %scalars, i64 {first}")
        self.module.declarations[f"@{symbol(table)} = external global double"] = None
        return f"@{symbol(table)}"

    def _rank(self, search: Column, keys: str) -> str:
        floats, result = self.module.floats, "poison"
        name, test = ("rank_right", "ole") if search.is_right else ("rank_left", "olt")
        self.module.declarations[_RANK.format(name=name, below=test)] = None
        table = self._address(search.table)
        first = self.add(f"getelementptr double, ptr {table}, i64 {search.first}")
        for lane in range(self.module.lanes):
            key = self.add(f"extractelement {floats} {keys}, i64 {lane}")
            rows = f"ptr {first}, i64 {search.stride}, i64 {search.rows - 1}"
            rank = self.add(f"call double @{name}({rows}, double {key})")
            result = self.add(f"insertelement {floats} {result}, double {rank}, i64 {lane}")
        return result

    def _lookup(self, position: str, table: str, last: str) -> str:
        module, result = self.module, "poison"
        index = self.whole_numbers(position, last)
        for lane in range(module.lanes):
            offset = self.add(f"extractelement {module.integers} {index}, i64 {lane}")
            place = self.add(f"getelementptr double, ptr {table}, i64 {offset}")
            value = self.add(f"load double, ptr {place}")
            result = self.add(f"insertelement {module.floats} {result}, double {value}, i64 {lane}")
        return result

    def _on_integers(self, instruction: str, a: str, b: str | int) -> str:
        operand = b if isinstance(b, str) else f"splat (i64 {b})"
        return self.add(f"{instruction} {self.module.integers} {a}, {operand}")

    def _uniform(self, which: int, *args: str) -> str:
        floats, integers = self.module.floats, self.module.integers
        if args not in self._random_words:
            bits = (self.add(f"bitcast {floats} {arg} to {integers}") for arg in args)
            self._random_words[args] = philox.blocks(self._on_integers, *bits)
        words = self._random_words[args][2 * which : 2 * which + 2]
        value = philox.from_one_to_two(self._on_integers, *words)
        value = self.add(f"bitcast {integers} {value} to {floats}")
        return self.add(f"fsub {floats} {value}, {_float(philox.NEARLY_ONE)}")

    def _on_bits(self, op: str, args: list[str]) -> str:
        floats, integers = self.module.floats, self.module.integers
        bits = [self.add(f"bitcast {floats} {arg} to {integers}") for arg in args]
        combine = self._on_integers

        def as_floats(value: str) -> str:
            return self.add(f"bitcast {integers} {value} to {floats}")

        match op:
            case "low_bits_as_exponent":
                return as_floats(combine("shl", bits[0], 52))
            case "mantissa":
                return as_floats(combine("or", combine("and", bits[0], 2**52 - 1), 1023 << 52))
            case "exponent":
                shifted = as_floats(combine("or", combine("lshr", bits[0], 52), 1075 << 52))
                return self.add(f"fsub {floats} {shifted}, {_float(2.0**52 + 1023)}")
            case "negate_if_odd":
                sign = combine("shl", bits[1], 63)
                return as_floats(self.add(f"xor {integers} {bits[0]}, {sign}"))
        raise NotImplementedError(f"No instruction for {op}")


def _float(value: float) -> str:
    return f"splat (double 0x{struct.pack('>d', value).hex()})"
