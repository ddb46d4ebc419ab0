"""The unit of time, which is a label: no value is ever converted."""

import math

import libsbml

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS |= {"month": 2629800, "year": 31557600}


def time_unit_of(model: libsbml.Model) -> str:
    """The name of a model's unit of time. A model that states none is taken to run in days."""
    name = model.getTimeUnits() or "time"
    definition = model.getUnitDefinition(name)
    if definition is None:
        return name if name in _SECONDS else "day"
    if definition.getNumUnits() == 1 and (unit := definition.getUnit(0)).isSecond():
        seconds = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 99)
        for known, length in _SECONDS.items():
            if math.isclose(seconds, length, rel_tol=0.02):
                return known
    return "time unit"


def set_time_unit(model: libsbml.Model, name: str) -> None:
    """State the unit of time, if it is one that has a length in seconds."""
    if name in _SECONDS and name != "second":
        definition = model.createUnitDefinition()
        definition.setId(name)
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(libsbml.UNIT_KIND_SECOND)
        unit.setMultiplier(_SECONDS[name])
    if name in _SECONDS:
        model.setTimeUnits(name)
