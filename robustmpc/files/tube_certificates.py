"""The content of the certificate file of a tube MPC, or of a QP-MPC that tracks."""

from typing import Any

from lmi.errors import InputError
from robustmpc.controllers.qp.controller import MOST_FACES
from robustmpc.files import qp_certificates
from robustmpc.files.fields import Fields, as_object, read_bound
from robustmpc.proofs.qp_certificate import QPCertificate
from robustmpc.proofs.tube import Observer, Steady, Tube
from robustmpc.proofs.tube_certificate import TubeCertificate
from robustmpc.systems import arguments

#: A check may have to compute this many entries of a terminal set's chains.
_MOST_ENTRIES = 20_000_000


def content(proof: TubeCertificate) -> dict[str, Any]:
    """The controller is written as a QP-MPC with no terminal set, and the rest is added."""
    tube = proof.tube
    plain = QPCertificate(
        (tube.vertex,), False, tube.stage, tube.horizon, tube.first_difference, tube.terminal_cost, None, tube.gain
    )
    parts = {"observer": tube.observer, "steady_states": tube.steady, "chain_multipliers": proof.multipliers}
    plan = None if proof.state is None else {"state": proof.state, "inputs": proof.inputs, "wanted": proof.wanted}
    added: dict[str, Any] = {"disturbance": tube.disturbance, "chain_lengths": tube.lengths, "plan": plan}
    added |= {} if tube.centre is None else {"centre": tube.centre}
    added |= {"rigid": True} if tube.rigid else {}
    return qp_certificates.content(plain) | added | {key: part and part._asdict() for key, part in parts.items()}


def read(data: Fields) -> TubeCertificate:
    plain = qp_certificates.read(data)
    if len(plain.vertices) > 1 or plain.terminal_cost is None or plain.gain is None:
        raise InputError("a tube needs one stage, a terminal_cost and a terminal_gain")
    (vertex,), lengths = plain.vertices, None
    (n, m), count = vertex.B.shape, len(plain.stage.all_limits[1])
    if plain.stage.parts()[3].any() and data["disturbance"] is not None:
        raise InputError("a tube's limits cannot depend on w")
    if data["chain_lengths"] is not None:
        lengths = arguments.vector("chain_lengths", data["chain_lengths"], count)
        most = min(MOST_FACES, _MOST_ENTRIES // (n * max(count, 1)))
        lengths = arguments.within("chain_lengths", lengths, 1, most).astype(int)
    tube = Tube(
        vertex,
        plain.stage,
        plain.horizon,
        plain.first_difference,
        plain.terminal_cost,
        plain.gain,
        None if data["disturbance"] is None else read_bound(data, "disturbance", vertex.Bw.shape[1]),
        None if data["observer"] is None else _observer(as_object(data["observer"], "observer"), n, m),
        None if data["steady_states"] is None else _steady(as_object(data["steady_states"], "steady_states"), n, m),
        lengths,
        arguments.vector("centre", data["centre"], n + m) if "centre" in data else None,
        arguments.flag("rigid", data.get("rigid", False)),
    )
    width = n + m * (tube.steady is not None)
    found = (
        None
        if data["chain_multipliers"] is None
        else qp_certificates.read_multipliers(data, "chain_multipliers", width)
    )
    if data["plan"] is None:
        return TubeCertificate(tube, found)
    plan = as_object(data["plan"], "plan")
    return TubeCertificate(
        tube,
        found,
        arguments.vector("plan.state", plan["state"], n),
        arguments.matrix("plan.inputs", plan["inputs"], tube.horizon, width - n + m),
        None if tube.steady is None else arguments.vector("plan.wanted", plan["wanted"], m),
    )


def _observer(data: Fields, n: int, m: int) -> Observer:
    C = arguments.matrix("observer.C", data["C"])
    own = arguments.count("the number of observed states", C.shape[1], 1, n)
    gains = arguments.matrix("observer.L", data["L"], own, len(C)), arguments.matrix("observer.K", data["K"], m, n)
    return Observer(C, *gains, read_bound(data, "noise", len(C)), read_bound(data, "first", own))


def _steady(data: Fields, n: int, m: int) -> Steady:
    return Steady(
        arguments.matrix("steady_states.basis", data["basis"], n + m, m),
        arguments.vector("steady_states.anchor", data["anchor"], m),
        arguments.weight("steady_states.weight", data["weight"], m, definite=True),
    )
