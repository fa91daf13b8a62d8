"""An axis of time, with real dates where a result has a calendar."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from jaxeco._core.dates import Calendar
from jaxeco._plots.drawing import style


def _calendar(result: xr.Dataset) -> Calendar | None:
    meaning = json.loads(result.attrs.get("meanings", "{}")).get("t", "")
    return Calendar.described_by(style.settings_of(result).get("clock") or meaning)


def places(result: xr.Dataset, times: Any) -> np.ndarray:
    calendar, times = _calendar(result), np.asarray(times)
    return calendar.dates(times) if calendar else times


def label(ax: Axes, result: xr.Dataset) -> None:
    if not _calendar(result):
        ax.set_xlabel("time")
        ax.locator_params(axis="x", steps=[1, 2, 5, 10])
        return
    ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    ax.set_xlabel("date")
