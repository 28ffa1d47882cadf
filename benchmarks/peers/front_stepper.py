"""A time stepper for the problems of random_fronts.py with d = 1, which shares no code with ours.

It takes differences in space, and Crank–Nicolson steps for the diffusion with Adams–Bashforth steps
for the reaction. The gradient is that of the discrete J, and L-BFGS-B minimises it.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import NDArray
from problems.random_fronts import Front, profile

Array = NDArray[np.float64]
# R is constant beyond this, where no optimum lies, or a trial control could blow Fisher's state up.
_LARGEST = 2


class Stepper:
    """The front's problem on `finer` times its steps. A control has a row for each time step."""

    def __init__(self, front: Front, finer: tuple[int, int] = (2, 4)) -> None:
        self._front, (n, m) = front, np.multiply(front.steps, finer)
        h, self._step = front.lengths[0] / n, front.duration / m
        self.x, self.t = h * (np.arange(n) + 0.5), self._step * (np.arange(m) + 0.5)
        self._area = h * self._step
        self._target = profile(front.target, [self.x], self.t[:, None], np)
        second = np.eye(n, k=1) + np.eye(n, k=-1)
        half = self._step / 2 * front.diffusion / h**2 * (second - np.diag(second.sum(axis=1)))
        self._solve = scipy.linalg.inv(np.eye(n) - half)
        self._reaction = np.polynomial.Polynomial([0, *front.cubic])

    def objective(self, z: Array) -> tuple[float, Array]:
        """Return J less its L¹ term, and its gradient in L²."""
        step, (a, b, c) = self._step, self._front.cubic
        u = np.empty((len(z) + 1, len(self.x)))
        u[0] = profile(self._front.initial, [self.x], 0, np)
        before = self._reaction(u[0])
        for i, force in enumerate(z):
            held = np.clip(u[i], -_LARGEST, _LARGEST)
            rate = held * (a + held * (b + c * held))
            u[i + 1] = self._solve @ (2 * u[i] + step * (force - 1.5 * rate + 0.5 * before)) - u[i]
            before = rate
        miss, slope = (u[1:] + u[:-1]) / 2 - self._target, self._reaction.deriv()(u)
        slope[np.abs(u) > _LARGEST] = 0
        p, pull = np.zeros((len(z) + 1, len(self.x))), step * miss[-1] / 2
        for i in reversed(range(len(z))):
            p[i] = self._solve @ pull
            pull = 2 * p[i] - pull + step * slope[i] * (0.5 * p[i + 1] - 1.5 * p[i])
            pull += step * (miss[i] + miss[i - 1]) / 2
        rho = self._front.rho
        return float(self._area * np.sum(miss**2 + rho * z**2) / 2), p[:-1] + rho * z

    def free(self) -> float:
        """Return J for the zero control."""
        return self.objective(np.zeros_like(self._target))[0]

    def least(self, start: Callable[[Array, Array], Array], gradients: int = 1000) -> float:
        """Return the least J that so many gradients reach from the control `start`(x, t)."""
        front, signs = self._front, np.array([1, -1])[:, None, None]
        scale = 1 / front.duration

        def objective(unknowns: Array) -> tuple[float, Array]:
            parts = scale * unknowns.reshape(2, *self._target.shape)
            value, gradient = self.objective(parts[0] - parts[1])
            slopes = scale * (signs * gradient + front.mu).ravel()
            return value / self._area + front.mu * parts.sum(), slopes

        parts = np.maximum(signs * np.clip(start(self.x, self.t), *front.bounds), 0)
        upper = np.repeat([front.bounds[1], -front.bounds[0]], self._target.size) / scale
        found = scipy.optimize.minimize(
            objective,
            parts.ravel() / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, upper),
            options={"maxfun": gradients, "ftol": 1e-8, "gtol": 0},
        )
        return float(found.fun * self._area)
