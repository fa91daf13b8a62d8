"""The catalogue: five published predator-prey models, and their variants. Each takes a preset."""

from jaxeco.models._braza import braza, braza_dimensional, braza_reduced, holling_tanner
from jaxeco.models._greenhalgh import greenhalgh
from jaxeco.models._hsieh import hsieh
from jaxeco.models._mustapha import mustapha, mustapha_seasonal
from jaxeco.models._stage_structured import stage_structured

__all__ = [
    "braza",
    "braza_dimensional",
    "braza_reduced",
    "greenhalgh",
    "holling_tanner",
    "hsieh",
    "mustapha",
    "mustapha_seasonal",
    "stage_structured",
]
