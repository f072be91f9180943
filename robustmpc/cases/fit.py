"""A case with the delay rate and the losses that recorded departures show."""

import os
import re
import tomllib
import warnings
from pathlib import Path

from lmi.errors import InputError, InputNote
from robustmpc.cases.base import quoted
from robustmpc.cases.catalogue import locate
from robustmpc.cases.incident import line_of
from robustmpc.cases.loading import MAX_BYTES
from robustmpc.cases.loop import LoopCase
from robustmpc.files import output, text
from robustmpc.studies.clock.fitting import Fit, fitted
from robustmpc.studies.clock.records import read_records
from robustmpc.systems.service import Service


def fit(
    departures: str | os.PathLike[str],
    case: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Fit:
    """Estimate a line's delay rate and its everyday loss of time from recorded departures.

    Parameters
    ----------
    departures : str or path
        A CSV file with the columns date, train, station, scheduled and actual.
    case : name or path
        A loop or an open line, which gives the stations and their order.
    out : str or path, optional
        Write a copy of the case with the estimates. Its arrival rates stay, and its boarding time is set to suit them.
    overwrite : bool
        Replace an existing file.

    Returns
    -------
    Fit
    """
    output.require_free([] if out is None else [Path(out)], overwrite)
    line = line_of(case, "fit")
    service = line.service()
    found = fitted(service, read_records(Path(departures), service))
    if out is not None:
        has_a_bound = isinstance(line, LoopCase) and line.controller.w_bounds is not None
        content = _fitted_case(locate(case), Path(out), service, found, has_a_bound=has_a_bound)
        output.write(Path(out), content, overwrite)
    return found


def _fitted_case(source: Path, out: Path, service: Service, found: Fit, *, has_a_bound: bool) -> str:
    """Without `w_bounds`, the tube and an incident take the simulated disturbance as their bound."""
    if found.delay_rate <= 0 or not service.rates.any():
        cause = "the case has no passengers" if found.delay_rate > 0 else "as if delays died away by themselves"
        raise InputError(f"no case is written, since the delay rate is {found.delay_rate:.3g}, and {cause}")
    boarding_time = float(f"{found.delay_rate / service.rates.mean():.4g}")
    if boarding_time * service.rates.max() >= 1:
        raise InputError("no case is written: at this delay rate, the busiest station's queue would never clear")
    low, high = found.delay_rate_interval
    if (
        service.is_loop
        and not boarding_time * service.rates.min() <= low <= high <= boarding_time * service.rates.max()
    ):
        warnings.warn("the case's range of demand is narrower than the delay rate's interval", InputNote, stacklevel=3)
    rate = f"{boarding_time}  # FITTED: the mean delay rate is {found.delay_rate:.4g} ({low:.4g} to {high:.4g})"
    loss = (
        f"{list(found.w_bounds)}  # FITTED: it covers {int(1000 * found.coverage) / 10:g}% of the recorded departures"
    )
    changes = {("line", "boarding_time"): rate, ("simulation", "disturbance" if service.is_loop else "noise"): loss}
    if has_a_bound:
        changes["controller", "w_bounds"] = loss
    content = _moved(text.decode(text.read_bytes(source, MAX_BYTES), source), source.parent, out.parent)
    for (section, key), value in changes.items():
        content = _with_key(content, section, key, value, source)
    return "# Fitted to recorded departures, which include what the dispatchers did.\n" + content


def _moved(content: str, old: Path, new: Path) -> str:
    """Let the files that a case names be found from its new folder."""

    def named(match: re.Match[str]) -> str:
        if not os.path.isfile(old / match[2]):
            return match[0]
        return quoted(Path(os.path.relpath(old / match[2], new)).as_posix() + match[3])

    return re.sub(r"""(["'])([^"'\n]+\.\w{3,4})((?::[\w.]+)?)\1""", named, content)


def _with_key(content: str, section: str, key: str, value: str, source: Path) -> str:
    """Set one key, and keep all else as it is typed, with its comments."""
    wanted = tomllib.loads(content)
    wanted.setdefault(section, {})[key] = tomllib.loads(f"value = {value}")["value"]
    lines, line = content.rstrip("\n").split("\n"), f"{key} = {value}"
    header = next((k for k, own in enumerate(lines) if re.match(rf"\s*\[\s*{section}\s*\]", own)), None)
    tries = [[*lines, "", f"[{section}]", line]]
    if header is not None:
        start = next((k for k in range(header, len(lines)) if re.match(rf"\s*{key}\s*=", lines[k])), len(lines))
        # A value may take several lines, so each end is tried.
        tries = [[*lines[:start], line, *lines[end:]] for end in range(start + 1, min(start + 600, len(lines)) + 1)]
        tries.append([*lines[: header + 1], line, *lines[header + 1 :]])
    for edited in tries:
        try:
            if tomllib.loads(changed := "\n".join(edited) + "\n") == wanted:
                return changed
        except tomllib.TOMLDecodeError:
            continue
    raise InputError(f"{source}: {key} cannot be set, since the case does not have it under a heading [{section}]")
