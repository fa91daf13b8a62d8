"""Floquet multipliers from the transfer matrices of a cycle's intervals.

The monodromy matrix itself is useless for a long or very unstable cycle: its largest entries drown
the multipliers near the unit circle. So the direction of flow, and then each huge multiplier, is
projected out of every factor before they are multiplied.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import numpy as np

from jaxeco._bifurcation.cycles import mesh

_AT_RADAU, _SLOPE_AT_RADAU = mesh.basis(mesh.RADAU), mesh.basis_slope(mesh.RADAU)


def stiff_transfers(scaled_jacobians: np.ndarray, decay: bool = True) -> tuple[np.ndarray, ...]:
    """Transfer matrices by Radau collocation, which damps fast decay as the flow does.

    It would damp fast growth too, so that is taken out, and returned as the log of a factor.
    With `decay`, so is a decay that all directions share.
    """
    n = scaled_jacobians.shape[-1]
    leading = np.linalg.eigvals(scaled_jacobians[:, mesh.DEGREE // 2]).real.max(1)
    shifts = np.where((np.abs(leading) if decay else leading) > 2, leading, 0)
    shifted = scaled_jacobians - shifts[:, None, None, None] * np.eye(n)
    matrices = mesh.collocation_matrices(shifted, _AT_RADAU, _SLOPE_AT_RADAU)
    return -np.linalg.solve(matrices[..., n:], matrices[..., :n])[:, -n:], shifts


def without(transfers: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The transfer matrices across `directions`, a vector at each edge that they carry along."""
    mirror = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    mirror[:, 0] += np.where(mirror[:, 0] < 0, -1, 1)
    frames = (
        np.eye(mirror.shape[1]) - mirror[:, :, None] * (mirror / np.abs(mirror[:, :1]))[:, None]
    )
    return np.roll(frames, -1, axis=0)[:, 1:] @ transfers @ frames[..., 1:]


def within(transfers: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The transfer matrices within planes that they keep, given by some `normals` at each edge."""
    lengths = np.linalg.norm(normals, axis=2, keepdims=True)
    _, values, frames = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1))
    frames = frames[:, (values > 1e-10).sum(axis=1).max() :]
    return np.roll(frames, -1, axis=0) @ transfers @ frames.mT


def flow_within(
    transfers: np.ndarray, pieces: np.ndarray, at_edges: np.ndarray, rough: np.ndarray
) -> np.ndarray:
    """The direction of flow at each piece of each interval, carried on from the interval's start.

    Where the cycle repels, the carried direction strays, and the `rough` one is the better.
    """
    flow, first = rough / np.linalg.norm(rough, axis=1, keepdims=True), np.cumsum(pieces) - pieces
    flow[first] = at_edges
    for piece in range(1, pieces.max()):
        rows = first[pieces > piece] + piece
        moved = (transfers[rows - 1] @ flow[rows - 1, :, None])[..., 0]
        moved /= np.linalg.norm(moved, axis=1, keepdims=True)
        close = np.abs(moved - flow[rows]).max(1) < 1e-2
        flow[rows[close]] = moved[close]
    return flow


def multipliers(transfers: np.ndarray, log_factors: np.ndarray | float = 0.0) -> np.ndarray:
    """The eigenvalues of the matrices' product by falling modulus, which is kept within e**±300."""
    if not transfers.shape[-1]:
        return np.zeros(0, complex)
    product, log_size = _product(transfers)
    if not np.isfinite(product).all():
        return np.full(len(product), np.nan + 0j)
    values, vectors = np.linalg.eig(product)
    order = np.argsort(-np.abs(values))
    values = values[order] * np.exp(np.clip(log_size + np.sum(log_factors), -300, 300)) + 0j
    if len(values) > 1 and abs(values[0]) > 1e5 and values[0].imag == 0:
        leading = carried(transfers, vectors[:, order[0]].real)[0]
        values[1:] = multipliers(without(transfers, leading), log_factors)
    return values


def log_radius(transfers: np.ndarray, log_factors: np.ndarray) -> float:
    """The log of the largest multiplier's modulus, however far from 1 that is."""
    product, log_size = _product(transfers)
    radius = np.abs(np.linalg.eigvals(product)).max()
    return float(np.log(radius + 1e-300) + log_size + log_factors.sum())


def carried(transfers: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the log of the length of `vector` at each interval's start."""
    directions, lengths = np.empty(transfers.shape[:2]), np.empty(len(transfers))
    for index, matrix in enumerate(transfers):
        lengths[index] = np.linalg.norm(vector)
        directions[index] = vector / lengths[index]
        vector = matrix @ directions[index]
    return directions, np.cumsum(np.log(lengths))


def neutral_vector(transfers: np.ndarray, log_factors: np.ndarray) -> np.ndarray:
    """The eigenvector of the matrices' product whose multiplier is nearest 1."""
    product, log_size = _product(transfers)
    values, vectors = np.linalg.eig(product)
    vector = vectors[:, np.abs(np.log(np.abs(values)) + log_size + log_factors.sum()).argmin()].real
    return vector * np.sign(vector.sum())


def eigenvector(transfers: np.ndarray, multiplier: float) -> np.ndarray:
    """At each interval's start, the solution that one period multiplies by `multiplier`."""
    from scipy import sparse
    from scipy.sparse import linalg

    size, n, _ = transfers.shape
    following = sparse.eye_array(size * n, k=n) + sparse.eye_array(size * n, k=n - size * n) * (
        multiplier * (1 + 1e-9)
    )
    diagonal = sparse.bsr_array((transfers, np.arange(size), np.arange(size + 1)))
    factors = linalg.splu(sparse.csc_array(following - diagonal))
    vector = np.cos(np.arange(size * n) ** 2.0)
    for _ in range(2):
        # The matrix is not normal, so inverse iteration needs its transpose too.
        vector = factors.solve(factors.solve(vector / np.linalg.norm(vector), "T"))
    return vector.reshape(size, n) / np.abs(vector).max()


def _product(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    log_size = 0.0
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        paired = matrices[1:even:2] @ matrices[:even:2]
        sizes = np.abs(paired).max((1, 2), keepdims=True) + 1e-300
        log_size += np.log(sizes).sum()
        matrices = np.concatenate([paired / sizes, matrices[even:]])
    return matrices[0], float(log_size)
