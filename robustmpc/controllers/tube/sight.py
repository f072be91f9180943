"""What the measurements of a tube with an observer may show, while all of its premises hold."""

import numpy as np

from lmi.arrays import Array
from lmi.precise import Precise
from robustmpc.proofs.response import largest_effect, support
from robustmpc.proofs.tube import Errors, Observer
from robustmpc.systems.successors import ROUNDING


class Sight:
    """Bounds on signals that the controller knows, where x̂ is the estimate and z the planned state.

    The signals are y - C·x̂, y - C·z, x̂ - z and the correction K·(x̂ - z), each with both signs. Each is a row on the
    errors (x - x̂, x̂ - z), plus noise, so it has a largest value just as a limit's tightening does.
    """

    def __init__(self, observer: Observer, errors: Errors) -> None:
        self.observer = observer
        C, K = observer.C, observer.K
        (count, own), n = C.shape, K.shape[1]
        seen = np.pad(C, ((0, 0), (0, n - own)))
        on_y = np.vstack([np.eye(count), np.eye(count), np.zeros((n + len(K), count))])
        on_estimate = np.vstack([-seen, 0 * seen, np.eye(n), K])
        on_nominal = np.vstack([0 * seen, -seen, -np.eye(n), -K])
        signals = np.hstack([on_y, on_estimate, on_nominal])
        self._rows = np.vstack([signals, -signals])
        self._terms = ROUNDING * np.abs(self._rows)

        on_noise = self._rows[:, :count]
        on_errors = np.hstack([on_noise @ C, -self._rows[:, count + n :]])
        from_noise = support(on_noise, observer.noise)
        self._at_first = from_noise + support(on_errors[:, :own], observer.first)
        self._ever = from_noise + largest_effect(Precise(on_errors), errors.loop, errors.sources, errors.start)

    def allows(self, y: Array, estimate: Array, nominal: Array, *, is_first: bool) -> bool:
        """Return whether a measurement fits the bounds on the noise, the disturbance and the first estimate."""
        known = np.concatenate((y, estimate, nominal))
        largest = self._at_first if is_first else self._ever
        return bool((self._rows @ known <= largest + self._terms @ np.abs(known)).all())
