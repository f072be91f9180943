"""A recorded day as the losses of time that it brought, so that other controllers can meet them."""

import numpy as np

from lmi.arrays import Array
from robustmpc.studies.clock.records import Records
from robustmpc.studies.clock.simulator import Weather, timetabled_between
from robustmpc.systems.service import Service

#: A departure within this many seconds of the least headway may have waited for its signal.
AT_A_SIGNAL = 2.0
#: A train that left a terminal less late than this may have had layover to spare.
_ON_TIME = 30.0


def recorded_days(service: Service, records: Records, count: int) -> list[Weather]:
    """Return the first days. Each loss goes to the departure from its station that is nearest in time."""
    losses, days = _losses(service, records), []
    for day in np.unique(records.day)[:count]:
        own = records.day == day
        station, since = records.station[own], records.scheduled[own] - service.offsets[records.station[own]]
        phase = np.angle(np.exp(2j * np.pi * since / service.headway).sum()) / (2 * np.pi)
        trip = np.round(since / service.headway - phase).astype(int)
        times = service.timetabled(trip, station)
        trips, runs = timetabled_between(service, times.min(), times.max())
        usual = service.loss.mean()
        placed = np.full(runs.shape, usual)
        np.add.at(placed, (trip - trips[0], station), losses[own] - usual)
        # Adding and taking away the usual loss must not move one that is at its bound across it.
        days.append(Weather(trips, runs, placed.round(6), np.broadcast_to(service.rates.mean(axis=1), runs.shape)))
    return days


def _losses(service: Service, records: Records) -> Array:
    """A signal or a layover may have hidden a loss. There the usual one is taken, unless it was surely less."""
    delay, layover = records.delay, service.layover[records.station]
    # The day's first train follows one on time. Any other with no record of the train ahead keeps its distance.
    order = np.lexsort((records.scheduled, records.station, records.day))
    _, firsts = np.unique((records.day * service.stations + records.station)[order], return_index=True)
    ahead = np.where(records.ahead >= 0, delay[records.ahead], delay)
    ahead[order[firsts]] = 0
    extra_boarding = service.boarding_time * service.rates.mean(axis=1)[records.station] * (delay - ahead)
    losses = delay - _last_delays(service, records) - extra_boarding + np.where(delay >= 0, layover, 0)
    gap = np.where(records.ahead >= 0, records.actual - records.actual[records.ahead], np.inf)
    is_hidden = (gap <= service.min_headway + AT_A_SIGNAL) | ((layover > 0) & (delay >= 0) & (delay < _ON_TIME))
    return np.where(is_hidden, np.minimum(losses, service.loss.mean()), losses)


def _last_delays(service: Service, records: Records) -> Array:
    """A train starts on time. Across a few missing rows, its last recorded delay stands in."""
    delay = records.delay
    steps = np.diff(records.station) % service.stations if service.is_loop else np.diff(records.station)
    seconds = np.diff(records.scheduled)
    goes_on = (np.diff(records.day) == 0) & (steps > 0) & (seconds > 0) & (seconds < 3 * steps * service.usual_travel)
    last = np.append(0, np.where(goes_on, delay[:-1] + (steps - 1) * service.loss.mean(), 0))
    return np.where(records.before >= 0, delay[records.before], last)
