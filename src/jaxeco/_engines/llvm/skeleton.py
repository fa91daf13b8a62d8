"""The LLVM text of a kernel: the lane loop around a program's step.

Each lane holds one member. When a member is done, scalar code copies its results out and the next
member in, so no lane waits for another.
"""

import operator

from jaxeco._engines.fused.program import Program
from jaxeco._engines.llvm.emit import Block, Module
from jaxeco._engines.llvm.rolled import Roller

# Subnormal numbers double the cost of a step, so they are flushed to zero, inside the kernel only.
_FLUSH = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        """%mode = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %mode)
%old_mode = load i32, ptr %mode
%new_mode = or i32 %old_mode, 32832
store i32 %new_mode, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
        "store i32 %old_mode, ptr %mode\ncall void @llvm.x86.sse.ldmxcsr(ptr %mode)",
    )
}

# A column is four i64: its address, the bytes from one row to the next, its slot, and the address
# of each member's row. If that is 0, the rows are the members.
_COPY = """
define internal void @{name}(ptr %lane, ptr %columns, i64 %count, i64 %member) {{
entry:
  %none = icmp eq i64 %count, 0
  br i1 %none, label %exit, label %copy
copy:
  %i = phi i64 [0, %entry], [%next, %move]
  %at_address = getelementptr [4 x i64], ptr %columns, i64 %i, i64 0
  %at_stride = getelementptr [4 x i64], ptr %columns, i64 %i, i64 1
  %at_slot = getelementptr [4 x i64], ptr %columns, i64 %i, i64 2
  %address = load ptr, ptr %at_address
  %stride = load i64, ptr %at_stride
  %slot = load i64, ptr %at_slot
  %at_rows = getelementptr [4 x i64], ptr %columns, i64 %i, i64 3
  %rows = load ptr, ptr %at_rows
  %is_direct = icmp eq ptr %rows, null
  br i1 %is_direct, label %move, label %pick
pick:
  %at_row = getelementptr i64, ptr %rows, i64 %member
  %picked = load i64, ptr %at_row
  br label %move
move:
  %row = phi i64 [%member, %copy], [%picked, %pick]
  %offset = mul i64 %stride, %row
  %outside = getelementptr i8, ptr %address, i64 %offset
  %inside = getelementptr [{lanes} x double], ptr %lane, i64 %slot
  %value = load double, ptr %{source}
  store double %value, ptr %{target}
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %copy, label %exit
exit:
  ret void
}}
"""

_KERNEL = """
declare i64 @llvm.cttz.i64(i64, i1)

define void @kernel(ptr noalias %frame, ptr noalias %scalars, ptr %loads, i64 %load_count,
    ptr %stores, i64 %store_count, i64 %begin, i64 %end, ptr %table, i64 %table_last,
    ptr %records, i64 %last_row, ptr %cancelled) #0 {{
entry:
  %members = alloca [{lanes} x i64], align 64
  %staged = alloca [{staged_count} x [{lanes} x double]], align 64
  %rows = alloca [{lanes} x i64], align 64
  {flush}
  {per_call}
  br label %next_lane

next_lane:
  %waiting = phi i64 [{all_lanes}, %entry], [%finished, %stepped], [%others, %filled], [%others, %emptied]
  %busy = phi i64 [0, %entry], [%active, %stepped], [%with_lane, %filled], [%without_lane, %emptied]
  %queued = phi i64 [%begin, %entry], [%head, %stepped], [%following, %filled], [%queued, %emptied]
  %served = icmp eq i64 %waiting, 0
  br i1 %served, label %all_served, label %serve
serve:
  %lane = call i64 @llvm.cttz.i64(i64 %waiting, i1 true)
  %bit = shl i64 1, %lane
  %others = xor i64 %waiting, %bit
  %cell = getelementptr double, ptr %frame, i64 %lane
  %at_member = getelementptr i64, ptr %members, i64 %lane
  %was_busy = and i64 %busy, %bit
  %has_result = icmp ne i64 %was_busy, 0
  br i1 %has_result, label %unload, label %unloaded
unload:
  %member = load i64, ptr %at_member
  call void @store_member(ptr %cell, ptr %stores, i64 %store_count, i64 %member)
  br label %unloaded
unloaded:
  %has_more = icmp slt i64 %queued, %end
  br i1 %has_more, label %filled, label %emptied
filled:
  call void @load_member(ptr %cell, ptr %loads, i64 %load_count, i64 %queued)
  store i64 %queued, ptr %at_member
  %following = add i64 %queued, 1
  %with_lane = or i64 %busy, %bit
  br label %next_lane
emptied:
  %without_lane = xor i64 %busy, %was_busy
  br label %next_lane

all_served:
  %is_idle = icmp eq i64 %busy, 0
  br i1 %is_idle, label %exit, label %prepare
prepare:
  %active = add i64 %busy, 0
  %head = add i64 %queued, 0
  {per_member}
  br label %poll
poll:
  %flag = load volatile i32, ptr %cancelled
  %goes_on = icmp eq i32 %flag, 0
  br i1 %goes_on, label %step, label %exit
step:
  {step}
stepped:
  %any_finished = icmp ne i64 %finished, 0
  br i1 %any_finished, label %next_lane, label %poll

exit:
  {restore}
  ret void
}}

attributes #0 = {{ nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
"""

# Rows are copied lane by lane: few lanes record in any one step, and scatters are slow.
_RECORD = """
  %none_wanted = icmp eq i64 {wanted}, 0
  br i1 %none_wanted, label %stepped, label %stage
stage:
  {stage}
  br label %record
record:
  %unrecorded = phi i64 [{wanted}, %stage], [%still_unrecorded, %record]
  %source = call i64 @llvm.cttz.i64(i64 %unrecorded, i1 true)
  %lower = sub i64 %unrecorded, 1
  %still_unrecorded = and i64 %unrecorded, %lower
  %at_row = getelementptr i64, ptr %rows, i64 %source
  %row = load i64, ptr %at_row
  {copy}
  %all_recorded = icmp eq i64 %still_unrecorded, 0
  br i1 %all_recorded, label %{then}, label %record
"""


def kernel_text(program: Program, module: Module, architecture: str, roller: Roller | None) -> str:
    layout, lanes = module.layout, module.lanes
    declarations, flush, restore = _FLUSH.get(architecture, ("", "", ""))
    per_call, per_member = _rolled_setting_up(module, roller) if roller else _setting_up(module)
    kernel = _KERNEL.format(
        lanes=lanes,
        all_lanes=2**lanes - 1,
        staged_count=1 if roller else program.record_width,
        flush=flush,
        restore=restore,
        per_call=per_call.text,
        per_member=per_member.text,
        step=_rolled_step(program, module, roller) if roller else _step(program, module),
    )
    routines = (_subroutine(module, number) for number in range(len(layout.subroutines)))
    parts = [
        declarations,
        _COPY.format(name="load_member", lanes=lanes, source="outside", target="inside"),
        _COPY.format(name="store_member", lanes=lanes, source="inside", target="outside"),
        *(roller.functions.values() if roller else routines),
        kernel,
    ]
    return "\n".join([*module.declarations, *parts])


def _setting_up(module: Module) -> tuple[Block, Block]:
    layout = module.layout
    per_call = Block(module, layout.per_call)
    for n, value in zip(layout.per_call, per_call.evaluate_as_floats(layout.per_call), strict=True):
        per_call.store_scalar(layout.scalars[n], value)
    per_member = Block(module, layout.per_member)
    for n in layout.per_member:
        per_member.store(layout.slots[n], *per_member.evaluate_as_floats([n]))
    return per_call, per_member


def _rolled_setting_up(module: Module, roller: Roller) -> tuple[Block, Block]:
    layout, blocks = module.layout, (Block(module), Block(module))
    stored = (layout.per_call, layout.scalars), (layout.per_member, layout.slots)
    for block, (nodes, places) in zip(blocks, stored, strict=True):
        slots = roller.compute(block, nodes, stored=True)
        moves = [(slot, places[n]) for slot, n in zip(slots, nodes, strict=True)]
        roller.copy(block, moves, to_scalars=places is layout.scalars)
    return blocks


def _subroutine(module: Module, number: int) -> str:
    routine, first = module.layout.subroutines[number], module.layout.exchange
    block = Block(module)
    block.values = {n: block.load(first + i) for i, n in enumerate(routine.arguments)}
    for i, value in enumerate(block.evaluate(routine.lowered)):
        block.store(first + i, value)
    header = f"define internal void @subroutine{number}(ptr noalias %frame, ptr noalias %scalars)"
    return f"{header} noinline #0 {{\n{block.text}\nret void\n}}"


def _step(program: Program, module: Module) -> str:
    count = len(program.updated)
    outputs = module.layout.outputs
    block, stage, copy = Block(module), Block(module), Block(module)
    updated = block.evaluate_as_floats(outputs[:count])
    done, *rest = block.evaluate(outputs[count:])
    # Every old value has been read by now.
    for slot, value in enumerate(updated):
        block.store(slot, value)
    _finish(block, done, program)
    if samples := program.samples:
        given = [block.load(samples.cursor), *rest]
        block.values = dict(zip(samples.routine.arguments, given, strict=True))
        rest = block.evaluate(samples.routine.lowered[:1])
        stage.values = block.values
        row, cursor, *values = stage.evaluate(samples.routine.lowered[1:])
        stage.store(samples.cursor, cursor)
        rest += [row, *values]
    _staged(stage, copy, rest[2:])
    return _recording(program, block, stage, copy, rest[:2])


def _rolled_step(program: Program, module: Module, roller: Roller) -> str:
    block, stage, copy, count = Block(module), Block(module), Block(module), len(program.updated)
    is_same = dict(enumerate(map(operator.is_, program.updated, program.carried)))
    changed = [i for i in range(count) if not is_same.get(i)]
    slots = roller.compute(block, [program.updated[i] for i in changed] + program.outputs[count:])
    roller.copy(block, list(zip(slots, changed, strict=False)))
    done, *rest = slots[len(changed) :]

    def truth(slot: int) -> str:
        return block.add(f"fcmp one {module.floats} {block.load(slot)}, zeroinitializer")

    _finish(block, truth(done), program)
    if samples := program.samples:
        given = dict(zip(samples.routine.arguments, [samples.cursor, *rest], strict=True))
        rest = roller.compute(block, samples.routine.outputs[:1], given=given)
        row, cursor, *values = roller.compute(stage, samples.routine.outputs[1:], given=given)
        stage.store(samples.cursor, stage.load(cursor))
        rest += [row, *values]
    if not rest:
        return _recording(program, block, stage, copy, [])
    target = copy.add(f"getelementptr [{program.record_width} x double], ptr %records, i64 %row")
    roller.copy_lane(copy, "%source", rest[2:], target)
    return _recording(program, block, stage, copy, [truth(rest[0]), stage.load(rest[1])])


def _finish(block: Block, done: str, program: Program) -> None:
    block.lines.append(f"%finished = and i64 {_as_bits(block, done)}, %active")
    block.lines += ["br label %sample", "sample:"] if program.samples else []


def _recording(program: Program, block: Block, stage: Block, copy: Block, where: list[str]) -> str:
    """`where` is whether to record and in which row, if the program does."""
    if not where:
        return f"{block.text}\nbr label %stepped"
    wanted = block.add(f"and i64 {_as_bits(block, where[0])}, %active")
    rows = stage.whole_numbers(where[1], "%last_row")
    stage.lines.append(f"store {block.module.integers} {rows}, ptr %rows, align 64")
    then = "sample" if program.samples else "stepped"
    return block.text + _RECORD.format(wanted=wanted, stage=stage.text, copy=copy.text, then=then)


def _as_bits(block: Block, truths: str) -> str:
    lanes = block.module.lanes
    narrow = block.add(f"bitcast {block.module.truths} {truths} to i{lanes}")
    return block.add(f"zext i{lanes} {narrow} to i64")


def _staged(stage: Block, copy: Block, values: list[str]) -> None:
    module, width = stage.module, len(values)
    staged = f"getelementptr [{module.lanes} x double], ptr %staged"
    for i, value in enumerate(values):
        stage.lines.append(
            f"store {module.floats} {value}, ptr {stage.add(f'{staged}, i64 {i}')}, align 32"
        )
        scalar = copy.add(f"load double, ptr {copy.add(f'{staged}, i64 {i}, i64 %source')}")
        target = copy.add(f"getelementptr [{width} x double], ptr %records, i64 %row, i64 {i}")
        copy.lines.append(f"store double {scalar}, ptr {target}")
