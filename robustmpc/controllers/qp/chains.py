"""The terminal set of a tube, or of tracking: each limit's chain grows until the set implies its next link."""

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import SolverError
from robustmpc.proofs.polytope import TOLERANCE
from robustmpc.proofs.tube import Tightening
from robustmpc.proofs.tube_certificate import link_margins
from robustmpc.systems.faces import Implier
from robustmpc.systems.sets import Multipliers, Polytope

#: The default cap on the rows of such a set, which are not pruned.
MAX_ROWS = 20_000
_MOST_FAILURES = 4


def chain_lengths(tightening: Tightening, most: int, deadline: Deadline) -> tuple[Array, Multipliers | None]:
    """Return the lengths, and the multipliers that prove them. A link once implied stays so: the set only shrinks."""
    lengths, growing = np.ones(len(tightening.room), int), np.arange(len(tightening.room))
    failures = 0
    while lengths.sum() <= most:
        region, links = tightening.region(lengths), tightening.next_links(lengths)
        if region is None:
            return lengths, None
        implier = Implier(Polytope(region.A, region.b), deadline)
        growing = growing[[not implier.seems_implied(links.rows[k], links.room[k]) for k in growing]]
        if not len(growing):
            found = implier.multipliers(*links[:3])
            # A longer chain has more slack, from which to pay for its residual.
            growing, failures = np.flatnonzero(link_margins(tightening, lengths, found) < -TOLERANCE), failures + 1
            if not len(growing):
                return lengths, found
            if failures > _MOST_FAILURES:
                raise SolverError("the terminal set is undecided: its multipliers did not pass the check")
        lengths[growing] += (lengths[growing] + 1) // 2
    raise SolverError(
        f"the terminal set did not close within {most:,} rows; raise max_faces, sample less finely, or limit every "
        "state on both sides"
    )
