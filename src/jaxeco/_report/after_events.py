"""What the long-run analyses of a model with events or pulses are about."""

import dataclasses

import numpy as np

import jaxeco
from jaxeco._core import InputError
from jaxeco._core.clashes import as_computed
from jaxeco._core.folding import unfolded
from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._report.page import shown
from jaxeco._report.recipes import Made, source
from jaxeco._report.subject import Subject
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.dated import last_change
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


def _last_change(subject: Subject) -> float | None:
    return last_change(bind(subject.model, None, parameters_only=True), subject.t0)


def last_intervention(subject: Subject) -> float | None:
    dates = last_date(subject.model), _last_change(subject)
    return max((own for own in dates if own is not None), default=None)


def settled(subject: Subject) -> Subject:
    """With the rates alone: from the state after the last event or change, if there is a last one."""
    model, start, change = subject.model, subject.start, _last_change(subject)
    if not (model.events or model.pulses) and change is None:
        return subject
    caveat, is_over = f"the rates alone, without the {jumps_of(model)}", False
    if (last := last_date(model)) is not None or not jumps_of(model):
        is_change = change is not None and (last is None or change > last)
        last = max(last_intervention(subject) or 0, subject.t0)
        end = last + abs(last) * (_JUST_AFTER - 1) + 1e-20
        run = unfolded(
            jaxeco.simulate(model, start, end, t0=subject.t0, outputs=[], **subject.where)
        )
        if is_over := jaxeco.Status(as_computed(run)["status"].item()) == jaxeco.Status.OK:
            start = {name: run[name].item() for name in model.states}
            what = "change in the rates" if is_change else "event" if model.events else "pulse"
            caveat = f"what follows the last {what}, at time {shown(last, 5 if is_change else 6)}"
    own, code = model.without_events(), "model" + ".without_events()" * bool(jumps_of(model))
    if change is not None:
        own, code = own.frozen_at(change), f"{code}.frozen_at({source(change)})"
        caveat = (
            caveat if is_over else f"the rates alone, as they are from time {shown(change, 5)} on"
        )
    made = Made(own.with_start(start), f"{code}.with_start({source(start)})", subject.made.setup)
    lacks = bool(jumps_of(model)) and not is_over
    return dataclasses.replace(
        subject, made=made.named("model"), start=start, caveat=caveat, lacks_events=lacks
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
