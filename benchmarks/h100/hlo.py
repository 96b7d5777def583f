"""What one call of a compiled GPU program does, read from its optimised, scheduled HLO."""

import math
import re
from collections import Counter
from typing import NamedTuple


class Op(NamedTuple):
    """One line of HLO."""

    name: str
    shape: str
    kind: str
    operands: list[str]
    rest: str  # The attributes.
    root: bool


_LINE = re.compile(r"\s*(ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b([a-z]+)(\d*)\w*\[([\d,]*)\]")
_GEMM = re.compile(r'custom_call_target="__cublas\$(gemm|lt\$matmul)')
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency", "async-done", "async-update", "copy-done", "fusion-done"}
_PARTIAL = {"slice", "dynamic-slice", "gather"}  # They read only as much as they give.


def parse(text: str) -> tuple[dict[str, dict[str, Op]], str]:
    """The computations by name, and the name of the entry."""
    computations, entry, ops = {}, "", None
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            ops = computations[head[2]] = {}
            entry = head[2] if head[1] else entry
        elif ops is not None and (m := _LINE.match(line)):
            operands = re.findall(r"%([\w.-]+)", m[5]) if m[4] != "parameter" else [m[5]]
            ops[m[2]] = Op(m[2], m[3], m[4], operands, m[6] or "", bool(m[1]))
    return computations, entry


def _elements(shape: str) -> int:
    return sum(math.prod(map(int, re.findall(r"\d+", m[3]))) for m in _ARRAY.finditer(shape))


def size(shape: str) -> int:
    """Bytes in an array or a tuple."""
    return sum(_elements(m[0]) * max(int(m[2] or 8) // 8, 1) for m in _ARRAY.finditer(shape))


def _called(op: Op, key: str) -> list[str]:
    found = re.search(rf"\b(?:{key})=(\{{[^}}]*\}}|%[\w.-]+)", op.rest)
    return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _fusion_bytes(ops: dict[str, Op]) -> int:
    """Each input once, or the slices taken of it; each output once, or the part that is updated."""
    users: dict[str, list[Op]] = {name: [] for name in ops}
    for op in ops.values():
        for name in op.operands if op.kind != "parameter" else ():
            users[name].append(op)

    def updated(op: Op) -> int:
        update = op.operands[1 if op.kind == "dynamic-update-slice" else -1]
        return min(size(ops[update].shape), size(op.shape))

    needed: dict[str, int] = {}  # Elements, worked out from the outputs back.
    for op in reversed(ops.values()):
        whole = _elements(op.shape)
        total = whole * op.root
        for user in users[op.name]:
            first = user.operands[0] == op.name
            if first and user.kind in ("dynamic-update-slice", "scatter"):
                continue  # Updated in place.
            in_step = (first and user.kind in _PARTIAL) or _elements(user.shape) == whole
            total += needed[user.name] if in_step and user.kind != "reduce-window" else whole
        needed[op.name] = min(total, whole)

    def read(op: Op) -> int:
        return size(op.shape) * needed[op.name] // max(_elements(op.shape), 1)

    def written(op: Op) -> int:
        if op.kind in ("tuple", "bitcast"):
            return sum(written(ops[name]) for name in op.operands)
        return updated(op) if op.kind in ("dynamic-update-slice", "scatter") else size(op.shape)

    inputs = sum(read(op) for op in ops.values() if op.kind == "parameter")
    return inputs + sum(written(op) for op in ops.values() if op.root)


def kernels(text: str, unknown_trips: int = 1):
    """Yield (times, event, op, bytes); an event is "launch", "while", "conditional" or "callback".

    A loop of unknown length counts as `unknown_trips` turns, a conditional as its busiest branch.
    """
    computations, entry = parse(text)

    def walk(name: str, times: int):
        ops = computations[name]
        for op in ops.values():
            if op.kind in _FREE:
                continue
            if op.kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', op.rest)
                trips = int(known[1]) if known else unknown_trips
                yield from walk(*_called(op, "body"), times * trips)
                if not known:  # XLA skips the condition of a counted loop.
                    yield from walk(*_called(op, "condition"), times * (trips + 1))
                    yield times * (trips + 1), "while", op, 0
            elif op.kind == "conditional":
                names = _called(op, "branch_computations")
                names += _called(op, "true_computation") + _called(op, "false_computation")
                branches = [list(walk(branch, times)) for branch in names]
                yield from max(branches, key=lambda events: sum(e[0] for e in events))
                yield times, "conditional", op, 0
            elif op.kind in ("call", "async-start"):
                yield from walk(*_called(op, "to_apply|calls"), times)
            elif op.kind in ("fusion", "fusion-start"):
                yield times, "launch", op, _fusion_bytes(computations[_called(op, "calls")[0]])
            elif op.kind == "custom-call" and "callback" in op.rest.partition(",")[0]:
                yield times, "callback", op, 0
            else:
                moved = size(op.shape) + sum(size(ops[name].shape) for name in op.operands)
                yield times, "launch", op, moved

    return walk(entry, 1)


def _precision(op: Op) -> str:
    algorithm = re.search(r'algorithm(?:=|":")(?!ALG_UNSET)((?:ALG_)?dot_\w+)', op.rest, re.I)
    asked = re.search(r'operand_precision(?:=\{|":\[")(\w+)', op.rest)
    how = algorithm or asked
    return f"{_ARRAY.search(op.shape)[0].partition('[')[0]}:{how[1].lower() if how else 'default'}"


def count(text: str, unknown_trips: int = 1) -> dict:
    """What one call does. A library call, a sort or a copy counts as one launch.

    Returns:
        launches: Kernels and device copies, with loops multiplied out.
        bytes: Read and written by them. Some of it would stay in the 50 MB L2 cache.
        host_waits: Times that the host must read a value from the device, and `waits` by cause.
            A conditional that XLA puts in a CUDA graph needs no wait, so their count is a bound.
        matmuls: Matrix products by "type:precision"; "f32:default" is TF32 on an H100.
        libraries: Calls to cuBLAS, cuSOLVER, CUB and the like, by name.
        float_scatters: Scatter-adds of floats to indices not known to be unique.
    """
    launches, moved, waits, libraries = 0, 0, Counter(), Counter()
    for times, event, op, amount in kernels(text, unknown_trips):
        if event != "launch":
            waits[event] += times
            continue
        launches, moved = launches + times, moved + times * amount
        if op.kind == "custom-call":
            libraries[re.search(r'custom_call_target="(.*?)"', op.rest)[1]] += times
    computations = parse(text)[0]
    everything = [op for ops in computations.values() for op in ops.values()]
    products = (op for op in everything if op.kind == "dot" or _GEMM.search(op.rest))
    scatters = [
        op
        for op in everything
        if op.kind == "scatter"
        and re.match(r"\(?b?f\d", op.shape)
        and "unique_indices=true" not in op.rest
        and any(o.kind == "add" for o in computations[_called(op, "to_apply")[0]].values())
    ]
    return dict(
        launches=launches,
        bytes=moved,
        host_waits=waits.total(),
        waits=dict(waits),
        matmuls=dict(Counter(map(_precision, products))),
        libraries=dict(libraries),
        float_scatters=len(scatters),
    )
