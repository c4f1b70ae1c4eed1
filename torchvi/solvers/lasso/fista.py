"""The method for a LASSO whose A can only be applied."""

from typing import Unpack

from torchvi.engine.options import Options
from torchvi.solvers.projected_gradient import ProjectedGradient


class RestartedFISTA(ProjectedGradient):
    """The proximal gradient method with momentum, which restarts whenever it points uphill."""

    public = False

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(accelerate=True, **options)
