"""The shapes of the arrays that pass between layers."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

PerState = Float[np.ndarray, " state"]
StateFlags = Bool[np.ndarray, " state"]
PerMember = Float[np.ndarray, " member"]
MemberFlags = Bool[np.ndarray, " member"]
Indices = Int[np.ndarray, " member"]
States = Float[np.ndarray, "member state"]
StatesFlags = Bool[np.ndarray, "member state"]
Jacobians = Float[np.ndarray, "member state state"]
# A row for each conserved total: the states' weights, and then the total.
Laws = Float[np.ndarray, "member law state+1"]

# These are NumPy's arrays on the host, and JAX's, for one member, inside an engine.
Scalar = Float[Any, ""]
Truth = Bool[Any, ""]
Vector = Float[Any, " state"]
Numbers = Float[Any, "*member"]
Vectors = Float[Any, "*member state"]
