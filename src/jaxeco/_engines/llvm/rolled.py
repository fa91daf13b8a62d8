"""The LLVM text of a `Schedule`: a loop for each form, and one for matrix products."""

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._engines.fused.program import lowered
from jaxeco._engines.llvm.emit import Block, Module
from jaxeco._engines.llvm.schedule import Form, Run, Schedule, Scheduler
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import Matrix

# A form with fewer trees than this is written out, which is quicker to compile and to run.
_FEWEST_IN_A_LOOP = 4
# LLVM's time grows faster than a function's length, so none has more lines than about this.
_LONGEST_FUNCTION = 2000

_PASSED = "ptr %frame, ptr %scalars, ptr %table, i64 %table_last"
_TAKEN = _PASSED.replace("ptr %", "ptr noalias %")

_LOOP = """
define internal void @{name}({taken}, ptr %rows, i64 %count) noinline #0 {{
entry:
  br label %body
body:
  %i = phi i64 [0, %entry], [%next, %body]
  %row = phi ptr [%rows, %entry], [%next_row, %body]
  {body}
  %next_row = getelementptr i32, ptr %row, i64 {width}
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %body, label %exit
exit:
  ret void
}}"""

# A block of rows is summed in registers, and the matrix is read once, in the order of `packing`.
_PRODUCT = """
define internal void @{name}(ptr %frame, ptr %matrix, ptr %vector, i64 %columns, ptr %results,
    i64 %blocks) noinline #0 {{
entry:
  br label %block
block:
  %i = phi i64 [0, %entry], [%next_i, %summed]
  %first = phi ptr [%matrix, %entry], [%next_entries, %summed]
  %row = phi ptr [%results, %entry], [%next_row, %summed]
  br label %column
column:
  %j = phi i64 [0, %block], [%next_j, %column]
  %entries = phi ptr [%first, %block], [%next_entries, %column]
  {sums}
  %next_entries = getelementptr double, ptr %entries, i64 {stride}
  %next_j = add i64 %j, 1
  %more_columns = icmp slt i64 %next_j, %columns
  br i1 %more_columns, label %column, label %summed
summed:
  {stores}
  %next_row = getelementptr i32, ptr %row, i64 {height}
  %next_i = add i64 %i, 1
  %more_blocks = icmp slt i64 %next_i, %blocks
  br i1 %more_blocks, label %block, label %exit
exit:
  ret void
}}"""


def _block_height(matrix: Matrix) -> int:
    """Four rows hide a multiply-add's latency, and six fill AVX2's registers."""
    return min((6, 5, 4), key=lambda height: -(-matrix.rows // height) * (height + 0.5))


def _padded_rows(matrix: Matrix) -> np.ndarray:
    height = _block_height(matrix)
    rows = np.arange(-(-matrix.rows // height) * height).clip(max=matrix.rows - 1)
    return rows.reshape(-1, height)


def packing(matrix: Matrix) -> np.ndarray:
    """The positions of its entries, in the order that a kernel reads them."""
    columns = np.arange(matrix.columns)[:, None]
    return (_padded_rows(matrix)[:, None] * matrix.columns + columns).ravel()


class Roller:
    """Adds functions to a module. Constants, and the matrices that all members share, are put after
    the layout's scalars; and members' `own` matrices after its slots."""

    def __init__(self, module: Module, matrices: Sequence[Matrix], own: Collection[Matrix]) -> None:
        self._module, layout = module, module.layout
        self.scalar_count, self.slot_count = len(layout.scalars), layout.exchange
        self.places: dict[Matrix, int] = {}
        for matrix in matrices:
            self.places[matrix] = self.slot_count if matrix in own else self.scalar_count
            self.slot_count += len(packing(matrix)) * (matrix in own)
            self.scalar_count += len(packing(matrix)) * (matrix not in own)
        self._own, self.constants = own, dict[Node, int]()
        self._first_free = self.slot_count
        # The offsets in bytes that the loops read, and the text of the functions.
        self.offsets, self.functions = list[int](), dict[str, str]()

    def compute(
        self,
        block: Block,
        outputs: Sequence[Node],
        *,
        stored: bool = False,
        given: Mapping[Node, int] | None = None,
    ) -> list[int]:
        """Add code for `outputs`, which are among the layout's if `stored`. Gives their slots.

        With `given`, the slots of earlier outputs, all those are left as they are.
        """
        layout, first_free = self._module.layout, self.slot_count if given else self._first_free
        scheduler = Scheduler(layout.slots | dict(given or {}), layout.scalars, first_free)
        schedule = scheduler(outputs, outputs if stored else ())
        self.slot_count = max(self.slot_count, schedule.slot_count)
        self._add(block, schedule)
        return schedule.outputs

    def copy(
        self, block: Block, moves: Sequence[tuple[int, int]], to_scalars: bool = False
    ) -> None:
        if not moves:
            return
        size = self._module.lanes * 8
        body, name = Block(self._module), "copy_to_scalars" if to_scalars else "copy"
        kind = "double" if to_scalars else self._module.floats
        value = body.add(f"load {kind}, ptr {_place(body, '%frame', '%row', 0)}")
        target = _place(body, "%scalars" if to_scalars else "%frame", "%row", 1)
        body.lines.append(f"store {kind} {value}, ptr {target}")
        self.functions[name] = _LOOP.format(name=name, taken=_TAKEN, body=body.text, width=2)
        self._call(block, name, np.multiply(moves, (size, 8 if to_scalars else size)))

    def copy_lane(self, block: Block, lane: str, slots: Sequence[int], target: str) -> None:
        """Write one lane of these slots to consecutive places."""
        body = Block(self._module)
        value = body.add(f"load double, ptr {_place(body, '%frame', '%row', 0)}")
        place = body.add("getelementptr double, ptr %scalars, i64 %i")
        body.lines.append(f"store double {value}, ptr {place}")
        self.functions["copy_lane"] = _LOOP.format(
            name="copy_lane", taken=_TAKEN, body=body.text, width=1
        )
        source = block.add(f"getelementptr double, ptr %frame, i64 {lane}")
        passed = _PASSED.replace("%frame", source).replace("%scalars", target)
        self._call(block, "copy_lane", np.multiply(slots, self._module.lanes * 8), passed)

    def _table(self, offsets: Any) -> str:
        first = len(self.offsets)
        self.offsets += np.ravel(offsets).tolist()
        return f"ptr getelementptr (i32, ptr @OFFSETS, i64 {first})"

    def _call(self, block: Block, name: str, rows: Any, passed: str = _PASSED) -> None:
        block.lines.append(f"call void @{name}({passed}, {self._table(rows)}, i64 {len(rows)})")

    def _add(self, caller: Block, schedule: Schedule) -> None:
        rows_of: dict[Any, list[list[Any]]] = collections.defaultdict(list)
        for run in schedule.runs:
            rows_of[run.form] += run.rows
        loops = {
            form: self._loop(form, rows)
            for form, rows in rows_of.items()
            if isinstance(form, Form) and len(rows) >= _FEWEST_IN_A_LOOP
        }
        block = Block(self._module)
        for run in schedule.runs:
            if isinstance(run.form, Matrix):
                self._product(block, run.form, run.rows[0])
            elif run.form in loops:
                name, columns = loops[run.form]
                self._call(
                    block, name, [[self._offset(row[i]) for i in columns] for row in run.rows]
                )
            else:
                self._write_out(block, run)
            if len(block.lines) > _LONGEST_FUNCTION or run is schedule.runs[-1]:
                name = f"part{len(self.functions)}"
                header = f"define internal void @{name}({_TAKEN}) noinline #0"
                self.functions[name] = f"{header} {{\n{block.text}\nret void\n}}"
                caller.lines.append(f"call void @{name}({_PASSED})")
                block = Block(self._module)

    def _offset(self, operand: int | Node) -> int:
        if not isinstance(operand, Node):
            return operand * self._module.lanes * 8
        if not operand.is_constant:
            return self._module.layout.scalars[operand] * 8
        return (self.scalar_count + self.constants.setdefault(operand, len(self.constants))) * 8

    def _write_out(self, block: Block, run: Run) -> None:
        assert isinstance(run.form, Form)
        for *operands, result in run.rows:
            nodes = [_fixed(block, *pair) for pair in zip(run.form.leaves(), operands, strict=True)]
            block.store(result, _value(block, run.form, nodes))
            # What has been computed is not kept in a register across the calls that follow.
            block.values.clear()

    def _loop(self, form: Form, rows: list[list[Any]]) -> tuple[str, list[int]]:
        """A function, and the columns of the rows that its table has. Others are the same in all."""
        block, floats = Block(self._module), self._module.floats
        nodes, columns, seen = [], [], {}
        for i, (leaf, column) in enumerate(
            zip(form.leaves(), zip(*rows, strict=True), strict=False)
        ):
            if column.count(column[0]) == len(column):
                nodes.append(_fixed(block, leaf, column[0]))
                continue
            if column not in seen:
                base = "%frame" if leaf.op == "slot" else "%scalars"
                place, seen[column] = _place(block, base, "%row", len(columns)), graph.variable()
                block.values[seen[column]] = (
                    block.add(f"load {floats}, ptr {place}, align 64")
                    if leaf.op == "slot"
                    else block.splat(block.add(f"load double, ptr {place}"))
                )
                columns.append(i)
            nodes.append(graph.as_truth(seen[column]) if leaf.value else seen[column])
        value = _value(block, form, nodes)
        target = _place(block, "%frame", "%row", len(columns))
        block.lines.append(f"store {floats} {value}, ptr {target}, align 64")
        name, width = f"loop{len(self.functions)}", len(columns) + 1
        self.functions[name] = _LOOP.format(name=name, taken=_TAKEN, body=block.text, width=width)
        return name, [*columns, -1]

    def _product(self, block: Block, matrix: Matrix, slots: list[int]) -> None:
        is_own, rows, lanes = matrix in self._own, _padded_rows(matrix), self._module.lanes
        name = f"product{rows.shape[1]}{'_own' * is_own}"
        if name not in self.functions:
            self.functions[name] = self._product_text(name, rows.shape[1], is_own)
        vector, results = np.split(np.multiply(slots, lanes * 8), [matrix.columns])
        base, first = ("%frame", lanes) if is_own else ("%scalars", 1)
        entries = block.add(f"getelementptr double, ptr {base}, i64 {first * self.places[matrix]}")
        block.lines.append(
            f"call void @{name}(ptr %frame, ptr {entries}, {self._table(vector)}, "
            f"i64 {matrix.columns}, {self._table(results[rows])}, i64 {len(rows)})"
        )

    def _product_text(self, name: str, height: int, is_own: bool) -> str:
        module, floats = self._module, self._module.floats
        sums, stores = Block(module), Block(module)
        sums.lines += [
            f"%sum{i} = phi {floats} [zeroinitializer, %block], [%new{i}, %column]"
            for i in range(height)
        ]
        item = sums.add(f"load {floats}, ptr {_place(sums, '%frame', '%vector', '%j')}, align 64")
        kind = floats if is_own else "double"
        for i in range(height):
            entry = sums.add(
                f"load {kind}, ptr {sums.add(f'getelementptr {kind}, ptr %entries, i64 {i}')}"
            )
            term = sums.add(
                f"fmul contract {floats} {entry if is_own else sums.splat(entry)}, {item}"
            )
            sums.lines.append(f"%new{i} = fadd contract {floats} %sum{i}, {term}")
            target = _place(stores, "%frame", "%row", i)
            stores.lines.append(f"store {floats} %new{i}, ptr {target}, align 64")
        stride = height * (module.lanes if is_own else 1)
        return _PRODUCT.format(
            name=name, sums=sums.text, stores=stores.text, stride=stride, height=height
        )


def _place(block: Block, base: str, table: str, index: int | str) -> str:
    offset = block.add(f"load i32, ptr {block.add(f'getelementptr i32, ptr {table}, i64 {index}')}")
    return block.add(f"getelementptr i8, ptr {base}, i64 {block.add(f'zext i32 {offset} to i64')}")


def _fixed(block: Block, leaf: Form, operand: int | Node) -> Node:
    if isinstance(operand, Node) and operand.is_constant:
        return operand
    # With the scalar itself, a tree could be the very node that is stored, and be read, not computed.
    node = graph.variable()
    if isinstance(operand, Node):
        (block.values[node],) = block.evaluate_as_floats([operand])
    else:
        block.values[node] = block.load(operand)
    return graph.as_truth(node) if leaf.value else node


def _value(block: Block, form: Form, operands: list[Node]) -> str:
    return block.evaluate_as_floats(lowered([form.filled(iter(operands))]))[0]
