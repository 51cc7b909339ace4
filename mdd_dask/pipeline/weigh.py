"""The step that turns down into `W`: weigh each node by its share of the integral."""

from dataclasses import dataclass

import numpy as np

from mdd_dask import linalg
from mdd_dask.linalg import Array
from mdd_dask.pipeline.job import Job, Learnt, Step, Where


@dataclass(frozen=True)
class Weigh(Step):
    """`weights` are those of the receivers. Shots that are left out weigh nothing."""

    weights: np.ndarray

    @classmethod
    def of(cls, job: Job) -> "Weigh | None":
        return cls(job.geometry.weights)

    def apply(self, learnt: Learnt, stacks: list[Array], where: Where) -> list[Array]:
        if stacks[0] is not None:
            posed, nodes = where.posed.geometry.weights, where.nodes
            weights = posed[nodes[0]] if nodes else self.weights[where.columns[0]]
            real = stacks[0].view(np.float32)
            real *= linalg.beside(real, weights.astype(np.float32)[:, None])
        for stack in stacks if where.posed.left_out else ():
            if stack is not None:
                stack[:, :, linalg.beside(stack, np.array(where.posed.left_out))] = 0
        return stacks
