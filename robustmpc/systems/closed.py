"""A system under a gain, for python-control."""

from typing import Any

from robustmpc.systems import arguments
from robustmpc.systems.models import as_system, output_matrix


def closed_loop(system: Any, K: Any, *, vertex: int = 0, performance_output: Any = None) -> Any:
    """Return the loop under u = K·x as a python-control system.

    Parameters
    ----------
    system : system
    K : array_like
    vertex : int
        Which vertex to take. A norm-bounded system gives its nominal loop.
    performance_output : array_like, optional
        The output matrix; the identity by default.

    Returns
    -------
    control.StateSpace
        Its input is the disturbance w or, for a system without Bw, a signal added to u.
    """
    import control

    system = as_system(system)
    A, B, Bw = system.vertices[arguments.count("vertex", vertex, 0, len(system.vertices) - 1)]
    K = arguments.matrix("K", K, system.n_u, system.n_x)
    return control.ss(A + B @ K, Bw if system.n_w else B, output_matrix(system, performance_output), 0, system.dt)
