"""A stack, bound to a cube."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spatlat._types import Array, Sampler
from spatlat.data import passes
from spatlat.data.grid import Grid, describe, in_memory
from spatlat.engine.estimator import check_options
from spatlat.engine.problem import Problem
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.choosing import spread_exog
from spatlat.methods.stacks.em import StackEM
from spatlat.methods.stacks.images import Images
from spatlat.methods.stacks.layers import Layers, as_cube, layer_axis
from spatlat.models.base import Model
from spatlat.models.stacks.law import StackLaw


@dataclass(frozen=True, eq=False)
class StackProblem(Problem[StackLaw, Grid]):
    kind, restarts = "stack", False
    not_mixed = "This needs a Gaussian mixed model, and Stack() is none."

    images: Images = field(kw_only=True)
    progress: bool = field(default=True, kw_only=True)

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec, progress: bool = True) -> Self:
        if spec.formula is not None or not spec.mean:
            raise ModelError("Each layer of a Stack() has its own mean; give covariates as exog=.")
        grid = in_memory(as_cube(data))
        if (axis := layer_axis(grid, spec.options.get("layers"))) is None:
            raise DataError(
                f"Stack() needs dates or bands of an image, and the grid is {describe(grid.shape)}"
                "; if one axis holds them, name it with layers=."
            )
        values, exog = spec.transform.of(grid).values, spread_exog(grid, spec.exog)
        images = Images(StackLaw(model), Layers(grid, axis), values, exog)
        return cls(images.law, grid, spec, images=images, progress=progress)

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> StackLaw:
        plane = tuple(map(int, layout["plane"]))
        if len(plane) != 2 or not 1 < np.prod(plane, dtype=float) < 2**31:
            raise ValueError("its plane has no such shape")
        return StackLaw(model).on(plane, layout["layers"], np.array(layout["parents"], int))

    @property
    def term_names(self) -> tuple[str, ...]:
        return ()

    def method(self) -> StackEM:
        if (method := self.spec.method) not in ("auto", "whittle"):
            raise ModelError(f"For Stack(), method must be 'auto' or 'whittle', not {method!r}.")
        options = {name: x for name, x in self.spec.options.items() if name != "layers"}
        check_options(StackEM, options)
        return StackEM(self.images, **options, progress=self.progress)

    def placed(self, x: Array, mean: Array, scale: Array) -> Array:
        """From standardised images to [layers, rows, columns], with NaN for the empty layers."""
        images = self.images
        found = np.full(images.values.shape, np.nan)
        for k, t in enumerate(images.order, images.first):
            found[t] = images.layers.narrowed(x[k]) * scale[k] + mean[k]
        return found

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        parts, images = self.model.parts(theta), self.images
        spectrum = self.model.spectrum(parts)

        def draw(rng: np.random.Generator) -> Array:
            x = rng.standard_normal((len(parts.mean), np.prod(self.model.shape)), np.float32)
            self.model.bands.core.colour(spectrum, x)
            x -= x.mean(axis=1, keepdims=True)
            return images.layers.cube(self.placed(x, parts.mean, parts.scale))

        return draw

    def noise(self, theta: Array, beta: Array) -> Array:
        """What each observed cell holds that the rest do not foretell, over its layer's usual."""
        parts, images = self.model.parts(theta), self.images
        x, solver = images.standardised(parts.mean, parts.scale), images.gaps.at(parts)
        solver.move(x, 0.3, 50, np.random.default_rng(0))
        self.model.bands.core.precision(solver.spectrum, x)
        sizes = np.sqrt([np.mean(image**2) + 1e-30 for image in x])
        return self.placed(x, 0 * sizes, 1 / sizes) + 0 * images.values

    def layout(self) -> dict[str, Any]:
        law, checks = self.model, passes.fingerprint(self.data.values)
        return {"checks": checks, "plane": law.shape, "layers": law.names, "parents": law.parents}
