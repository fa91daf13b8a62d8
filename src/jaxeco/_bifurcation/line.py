"""The cycles along one line of parameters, and the loops on which they end."""

from jaxeco._bifurcation.connections import loops, saddle_nodes
from jaxeco._bifurcation.continuation.arclength import End
from jaxeco._bifurcation.continuation.diagram import Diagram
from jaxeco._bifurcation.cycles.follower import Follower
from jaxeco._bifurcation.cycles.sightings import add_sighted_cycles


def add_cycles(
    diagram: Diagram, doublings: int, max_steps: int, *, seeks_others: bool = True
) -> None:
    """Those of its Hopf points; and if it `seeks_others`, those that runs find."""
    follower = Follower(diagram, doublings, max_steps)
    follower.from_hopf_points()
    if seeks_others:
        add_sighted_cycles(diagram.space, follower)
    endless = [
        (branch, side)
        for branch in diagram.branches
        for side, (end, _) in enumerate(branch.ends)
        if end is End.INFINITE_PERIOD
    ]
    if endless or diagram.space.angles.any():
        saddle_nodes.mark_saddle_nodes(diagram)
    for branch, side in endless:
        if not saddle_nodes.ends_on_one(diagram, branch.ends[side][1]):
            loops.mark_loop(diagram, branch, side)
