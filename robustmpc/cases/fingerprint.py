"""The digest by which a journal knows its study. It is stored data: a study has one digest in every release.

A key that format 1 did not have counts only where it is not at its default, so adding one changes no digest.
"""

import hashlib
import json
from dataclasses import fields, is_dataclass
from typing import Any

from pydantic import BaseModel

from robustmpc.files.output import plain

#: The keys of format 1, under the class that declares them. Never add to this: a new key needs only a default.
_FORMAT_1 = {
    "Case": "format model description state simulation line controller system phases power",
    "Simulation": "steps seed",
    "TerminalKeys": "terminal_set terminal_cost terminal_gain",
    "StationKeys": "table sheet encoding names arrival_rate demand_scale",
    "LoopKeys": "stations trains boarding_time",
    "LoopControllerKeys": "uncertainty gamma Q R u_bounds solver time_limit horizon",
    "LoopSimulation": "disturbance terminus_margin",
    "ChainControllerKeys": "horizon Q R soft",
    "ChainSimulation": "disturbances noise through_dynamics",
    "StageDisturbance": "stage seconds",
    "OpenLineKeys": "alighting_share run_time dwell stages_per_rate boarding_time headway min_headway load_margin "
    "u_bounds flow_bounds",
    "OpenControllerKeys": "headway_weight first_difference",
    "HeadwayKeys": "alighting_share delay_rate headway_bounds load_bounds u_bounds",
    "SegmentKeys": "run_time min_dwell min_separation platform capacity boarding_rate",
    "DwellKeys": "trains demand delta",
    "DelaySimulation": "delay delayed_platform noise",
    "PhaseKeys": "demands",
    "DirectionKeys": "run_time min_run_time dwell min_dwell acceleration first_departure",
    "TwoWayKeys": "up down names headway min_interval run_bounds dwell_bounds window terminal_pairs",
    "StrategyKeys": "direction horizon Q headway_weight R overlap_weight count_weight time_limit",
    "PowerKeys": "substations peak threshold",
    "TwoWaySimulation": "disturbances known other_direction run_shape run_scale dwell_shape dwell_scale preset_run "
    "preset_dwell",
    "VertexKeys": "A B Bw",
    "ChannelKeys": "H Cx Cu Cw",
    "SystemKeys": "vertices channels",
    "StageKeys": "preview",
    "RobustKeys": "Q R gamma u_bounds u_norm x_bounds output y_bounds y_norm set_point performance_output lyapunov "
    "solver time_limit horizon",
    "ConstraintKeys": "x u x_next lower upper name",
    "QPKeys": "Q R horizon u_bounds x_bounds difference_weight difference_bounds constraints first_difference cost_on "
    "soft",
    "UniformSimulation": "disturbance",
    "StationTable": "names run_time dwell arrival_rate alighting_share",
    "Certificate": "specification state u design",
    "Specification": "vertices channels Q R Cz x_centre u_centre gamma limits per_vertex gain",
    "Channels": "H Cx Cu Cw p_sizes q_sizes",
    "Limit": "name signal C lower upper euclidean",
    "Design": "K lyapunov level gamma multipliers limit_multipliers",
}


def fingerprint(*parts: Any) -> str:
    """Return a digest of everything that decides a study's results."""
    return hashlib.sha256(json.dumps(settings(parts), sort_keys=True, default=str).encode()).hexdigest()


def settings(value: Any) -> Any:
    """Return a value as JSON's types, without the later keys that are at their defaults."""
    if isinstance(value, BaseModel):
        defaults = {name: field.default for name, field in type(value).model_fields.items()}
    elif is_dataclass(value):
        defaults = {field.name: field.default for field in fields(value)}
    elif isinstance(value, dict):
        return {str(key): settings(item) for key, item in value.items()}
    elif isinstance(value, list | tuple):
        return [settings(item) for item in value]
    else:
        return plain(value)
    always = {key for kind in type(value).__mro__ for key in _FORMAT_1.get(kind.__name__, "").split()}
    found = {name: settings(getattr(value, name)) for name in defaults}
    return {name: item for name, item in found.items() if name in always or item != settings(defaults[name])}
