"""Where the test functions of a traced curve change sign."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxeco._bifurcation.continuation.arclength import Point, between, locate

# Each is eight times closer to the end of a curve than the last.
_CLOSER_LOOKS = 5
# A jump or a pole changes sign too, but only at a zero does a test fall to this share of its size.
_VANISHED = 1e-3


@dataclasses.dataclass(eq=False)
class Zero:
    """A sign change of one test function, in the step that follows point `index` of the curve."""

    test: int
    index: int
    offset: float
    point: Point
    before: Point
    after: Point
    converged: bool = True
    gap: float = np.inf  # to a second zero within the same step

    @property
    def place(self) -> tuple[int, float]:
        return self.index, self.offset


def find_zeros(points: list[Point], precision: float) -> list[Zero]:
    """The zeros in order along the curve, each located to `precision` in arclength.

    Two zeros within one step leave no sign change, so wherever a test function dips towards zero
    its least size is sought as well.
    """
    if len(points) < 2:
        return []
    values = np.array([point.tests for point in points])
    zeros = []
    for test, column in enumerate(values.T):
        signed = np.flatnonzero(np.abs(column) > 0).tolist()
        for left, right in itertools.pairwise(signed):
            if np.sign(column[left]) == np.sign(column[right]):
                continue
            if right == left + 1:
                ends = points[left], _ahead(points, left)
                zeros.append(_locate(points, left, test, *ends, precision))
            else:
                middle = (left + right) // 2
                exact = right == left + 2 and column[middle] == 0
                zeros.append(
                    Zero(test, middle, 0.0, points[middle], points[left], points[right], exact)
                )
        for end, inner in ((0, 1), (len(points) - 1, len(points) - 2)):
            if column[end] == 0 and abs(column[inner]) > 0:
                zeros.append(Zero(test, end, 0.0, points[end], points[inner], points[inner]))
                zeros += _beside_end(points, end, test, precision)
        if test and np.array_equal(column, values[:, test - 1]):
            continue
        for index in _dips(points, column):
            if (inside := _other_sign(points[index], _ahead(points, index), test)) is not None:
                brackets = (points[index], inside), (inside, _ahead(points, index))
                one, other = (_locate(points, index, test, *ends, precision) for ends in brackets)
                one.gap = other.gap = other.offset - one.offset
                zeros += [one, other]
    return sorted(zeros, key=lambda zero: zero.place)


def _ahead(points: list[Point], index: int) -> Point:
    ahead = points[index].ahead
    assert ahead is not None
    ahead.tests = points[index + 1].tests
    return ahead


def _beside_end(points: list[Point], end: int, test: int, precision: float) -> list[Zero]:
    """A zero within the first or last step, whose sign change is hidden by one on the very end."""
    index = max(end - 1, 0)
    base, ahead = points[index], _ahead(points, index)
    edge, inner = (ahead, base) if end else (base, ahead)
    for _ in range(_CLOSER_LOOKS):
        offset = (7 * base.offset(edge) + base.offset(inner)) / 8
        left, right = sorted((edge, inner), key=base.offset)
        found = between(base, left, right, offset)
        if found is None or not abs(found.tests[test]) > 0:
            break
        if found.tests[test] * inner.tests[test] < 0:
            left, right = sorted((found, inner), key=base.offset)
            return [_locate(points, index, test, left, right, precision)]
        inner = found
    return []


def _locate(
    points: list[Point], index: int, test: int, left: Point, right: Point, precision: float
) -> Zero:
    base = points[index]
    best = locate(base, left, right, lambda point: point.tests[test], precision)
    span = max(abs(left.tests[test]), abs(right.tests[test]))
    converged = abs(best.tests[test]) <= _VANISHED * span
    return Zero(test, index, base.offset(best), best, left, right, converged)


def _dips(points: list[Point], column: np.ndarray) -> Iterator[int]:
    """The steps in which the function may touch zero, judged by the slopes beside them."""
    size, sign = np.abs(column), np.sign(column)
    steps = np.array([point.offset(point.ahead) for point in points[:-1] if point.ahead])
    slopes = np.diff(size) / steps
    falling = np.append(-np.abs(slopes[:2]).max(), slopes[:-1])
    rising = np.append(slopes[1:], np.abs(slopes[-2:]).max())
    reach = 1.5 * steps
    # A convex function lies above the lines through its neighbouring steps.
    suspect = (sign[:-1] * sign[1:] > 0) & (falling < 0) & (rising > 0)
    suspect &= size[:-1] / -falling + size[1:] / rising < reach
    yield from np.flatnonzero(suspect).tolist()


def _other_sign(base: Point, ahead: Point, test: int) -> Point | None:
    """A point of the step where the test has the other sign, by search for its least size."""
    sign = np.sign(base.tests[test])
    known = [base, ahead]
    offset = base.offset(ahead) / 2
    for _ in range(16):
        offsets = [base.offset(point) for point in known]
        slot = int(np.searchsorted(offsets, offset))
        found = between(base, known[slot - 1], known[slot], offset)
        # A touch, as on the side branch of a pitchfork, must not pass for two crossings.
        if found is None or not abs(found.tests[test]) > 1e-8 * abs(base.tests[test]):
            return None
        if base.normal @ (found.tangent - base.tangent) < -0.2:
            return None
        if sign * found.tests[test] < 0:
            return found
        known.insert(slot, found)
        offsets.insert(slot, offset)
        sizes = [sign * point.tests[test] for point in known]
        least = int(np.argmin(sizes))
        middle = min(max(least, 1), len(known) - 2)
        (a, b, c), (fa, fb, fc) = offsets[middle - 1 : middle + 2], sizes[middle - 1 : middle + 2]
        first, second = (fb - fa) / (b - a), (fc - fb) / (c - b)
        if sizes[least] > 2 * max(abs(first), abs(second)) * max(b - a, c - b) or second <= first:
            return None
        offset = (a + b) / 2 - first * (c - a) / (2 * (second - first))
        if not a < offset < c:
            return None
        if abs(offset - b) < 1e-3 * (c - a):
            offset = b + 0.05 * (c - b if c - b > b - a else a - b)
    return None
