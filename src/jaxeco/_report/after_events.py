"""What the long-run analyses of a model with events or pulses are about."""

import dataclasses

import numpy as np

import jaxeco
from jaxeco._core import InputError
from jaxeco._core.clashes import as_computed
from jaxeco._core.folding import unfolded
from jaxeco._core.model import Model
from jaxeco._report.page import shown
from jaxeco._report.recipes import Made, source
from jaxeco._report.subject import Subject
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.traits import LONG_RUN, require

# A run to this multiple of an event's time is past that event.
_JUST_AFTER = 1 + 1e-9


def last_date(model: Model) -> float | None:
    """The time after which no event or pulse can happen, if all have fixed times."""
    found, pulsed = triggers(model._equations), [t for pulse in model.pulses for t in pulse.times]
    if (model.events and not found.are_dated) or (pulsed and model.period is not None):
        return None
    if not model.events:
        return max(pulsed, default=None)
    margins = [c.margin for c in found.comparisons if c.margin is not None]
    params = list(zip(found.params.values(), model.params.values(), strict=True))
    now, later = (np.array(in_jax(margins, (found.t, t), *params), float) for t in (0.0, 1.0))
    with np.errstate(all="ignore"):
        times = now / (now - later)
    return float(times[np.isfinite(times)].max(initial=max(pulsed, default=0)))


def settled(subject: Subject) -> Subject:
    """With the rates alone: from the state after the last event, if there is a last one."""
    model, start, last = subject.model, subject.start, last_date(subject.model)
    if not (model.events or model.pulses):
        return subject
    caveat, is_over = f"the rates alone, without the {jumps_of(model)}", False
    if last is not None:
        run = jaxeco.simulate(model, start, last * _JUST_AFTER + 1e-20, outputs=[], **subject.where)
        run = unfolded(run)
        if is_over := jaxeco.Status(as_computed(run)["status"].item()) == jaxeco.Status.OK:
            start = {name: run[name].item() for name in model.states}
            caveat = f"what follows the last {'event' if model.events else 'pulse'}, at time {shown(last)}"
    code = f"model.without_events().with_start({source(start)})"
    made = Made(model.without_events().with_start(start), code, subject.made.setup).named("model")
    return dataclasses.replace(
        subject, made=made, start=start, caveat=caveat, lacks_events=not is_over
    )


def jumps_of(model: Model) -> str:
    return " and ".join(["events"] * bool(model.events) + ["pulses"] * bool(model.pulses))


def jumps_last(subject: Subject) -> bool:
    """Whether it has events or pulses, and a long run with them."""
    if not jumps_of(subject.model):
        return False
    try:
        require(subject.space, "report", LONG_RUN)
    except InputError:
        return False
    return True
