"""The terminal set of a tube, or of tracking: each limit's chain grows until the set implies its next link."""

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import SolverError
from robustmpc.proofs import polytope
from robustmpc.proofs.polytope import Rows
from robustmpc.proofs.tube import Tightening
from robustmpc.systems.faces import Implier
from robustmpc.systems.sets import Multipliers

#: The default cap on the rows of such a set, which are not pruned.
MAX_ROWS = 20_000


def chain_lengths(tightening: Tightening, most: int, deadline: Deadline) -> tuple[Array, Multipliers | None]:
    """Return the lengths, and the multipliers that prove them. A link once implied stays so: the set only shrinks."""
    lengths, growing = np.ones(len(tightening.room), int), np.arange(len(tightening.room))
    while lengths.sum() <= most:
        region, links = tightening.region(lengths), tightening.next_links(lengths)
        if region is None:
            return lengths, None
        implier = Implier(region, deadline)
        growing = growing[[not _is_implied(implier, Rows(*(part[[k]] for part in links))) for k in growing]]
        if not len(growing):
            return lengths, implier.multipliers(*links)
        lengths[growing] += (lengths[growing] + 1) // 2
    raise SolverError(
        f"the terminal set did not close within {most:,} rows; raise max_faces, sample less finely, or limit every "
        "state on both sides"
    )


def _is_implied(implier: Implier, link: Rows) -> bool:
    return bool(polytope.margins(implier.region, link, implier.multipliers(*link))[0] >= -polytope.TOLERANCE / 10)
