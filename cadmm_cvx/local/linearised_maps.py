"""All of this process's linearised maps together, and the model that a certificate reads."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.linearisation import Fit, shrinkage
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.local.terms import Terms
from cadmm_cvx.scale.frame import Frame


@dataclass
class Snapshot:
    """What a certificate reads."""

    frame: Frame
    constant: float
    slope: Array
    blocks: list[Block]


@dataclass
class LinearisedMaps:
    agents: Splitting

    def linearise(self, y: Array) -> bool:
        """True if the sizes should be taken anew."""
        for model in self.agents.models:
            model.linearise(model.point(y))
        self.agents.moved()
        return any(model.outgrown() for model in self.agents.models)

    def shrinkage(self, y: Array, comm: Communicator) -> Array:
        """What the shared units must be divided by at y, for the sake of the most sensitive map."""

        def own() -> Array:
            each = (
                model.sensitivity(model.point(y))[: self.agents.size]
                for model in self.agents.models
            )
            return np.max([0 * y, *each], axis=0)

        found = comm.among_holders(comm.together(own), np.maximum)
        return shrinkage(np.append(comm.largest(found[: comm.shared]), found[comm.shared :]))

    def rescale(self, y: Array, shrink: Array) -> None:
        for model in self.agents.models:
            model.rescale(model.point(y), shrink)
        self.settle(y, shrink)

    def settle(self, y: Array, shrink: Array) -> None:
        """Give the other operators the sizes at y too."""
        self.agents.local = self.agents.frame.around(y, shrink)
        for block, home in zip(self.agents.blocks, self.agents.homes, strict=True):
            if isinstance(block, ProxOperator) and not home.models:
                block.settle(self.agents.local)
        self.agents.moved()

    def soften(self, soft: bool) -> None:
        for model in self.agents.closed_models:
            model.soften(soft)

    def round_kinks(self, share: float) -> None:
        for model in self.agents.closed_models:
            model.round_kinks(share)
        self.agents.moved()

    def damped(self, factor: float, natural: Array) -> Array:
        """Each row's γ for a linearisation: a factor on its natural ρ. Copies have one γ."""
        agents = self.agents
        if isinstance(agents, Terms):
            natural = natural * join([np.full(len(b.c), b.damped) for b in agents.blocks])
        gamma = factor * natural
        for model in agents.models:
            model.damp(agents.of(model, gamma) if isinstance(agents, Terms) else [gamma[:1]])
        return gamma

    def fit(self, y: Array) -> Fit:
        return Fit._make(np.sum([Fit(), *(model.fit(y) for model in self.agents.models)], axis=0))

    def reweigh(self, s: Array, answered: bool, price: float) -> bool:
        own = dict(zip(self.agents.blocks, self.agents.by_block(s), strict=True))
        models = self.agents.models
        capped = [m.reweigh([own[b] for b in m.blocks], answered, price) for m in models]
        return any(capped)

    def snapshot(self, y: Array, s: Array, shrink: Array | None) -> tuple[Snapshot, list[Array]]:
        """For the certificate: the data and the multipliers, with models and sizes taken at y."""
        parts = zip(self.agents.blocks, self.agents.by_block(s), strict=True)
        own = {b: (b, b.sharpened(y, part)) for b, part in parts}
        frame = self.agents.frame if shrink is None else self.agents.frame.around(y, shrink)
        for block, home in zip(self.agents.blocks, self.agents.homes, strict=True):
            if (
                isinstance(block, ProxOperator)
                and not home.models
                and frame is not self.agents.frame
            ):
                own[block] = (operator := copy(block)), own[block][1]
                operator.settle(frame)
        for model in self.agents.models:
            assert shrink is not None
            fresh = model.snapshot(y, [own[block][1] for block in model.blocks], shrink)
            own.update(zip(model.blocks, zip(*fresh, strict=True), strict=True))
        blocks = [block for block, _ in own.values()]
        return Snapshot(frame, self.agents.constant, self.agents.slope, blocks), [
            s for _, s in own.values()
        ]
