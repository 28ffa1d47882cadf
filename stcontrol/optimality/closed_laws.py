"""Which of the laws c, β and κ closed_forms.c takes point by point, and what it makes of them."""

from collections.abc import Callable, Iterator, Sequence

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..mesh.calculus import apart, spatial_gradient, time_derivative
from .coefficients import Coefficients
from .component import Component
from .laws import Laws, along

_FIXED, _VARYING = 1, 2


class ClosedLaws:
    """Those that are no matrix, share the reaction's rule, and for which there `is_code`.

    `state` is the whole state that the code reads. A law has a slot for each entry: first those of
    β, then c, then κ. `kinds` says of each slot whether it is absent, fixed or varying.
    """

    def __init__(self, k: Coefficients, state: Expr, is_code: Callable[[Expr], bool]) -> None:
        self._k, self._expansions = k, k.whole_laws(state)
        self._names: list[dict[str, int]] = []
        for c, varying in zip(k.components, self._expansions, strict=True):
            found = {
                name: (law, _FIXED)
                for name, law in c.transport.fixed.present()
                if not c.transport.is_number(name) and c.rule(name) == c.dx_reaction
            }
            found |= {name: (law, _VARYING) for name, law in varying.values.present()}
            self._names.append(
                {
                    n: kind
                    for n, (law, kind) in found.items()
                    if len(law.ufl_shape) < 2 and is_code(law)
                }
            )

    @property
    def kinds(self) -> str:
        """The initialiser of the table `laws`."""
        rows = (
            ", ".join(str(names.get(name, 0)) for name, _ in self._slots()) for names in self._names
        )
        return "{" + ", ".join(f"{{{row}}}" for row in rows) + "}"

    def results(self) -> Iterator[tuple[str, Expr]]:
        """Yield each entry that the code must compute, with the left side of its assignment."""
        for i, (c, names) in enumerate(zip(self._k.components, self._names, strict=True)):
            values, first, second = self._expansions[i]
            for slot, (name, entry) in enumerate(self._slots()):
                tables = {}
                if names.get(name) == _FIXED:
                    tables = {f"law[{i}][{slot}]": c.transport.fixed}
                elif names.get(name) == _VARYING:
                    tables = {f"law[{i}][{slot}]": values}
                    for a, row in enumerate(second):
                        tables[f"first[{i}][{slot}][{a}]"] = first[a]
                        tables |= {f"second[{i}][{slot}][{a}][{b}]": k for b, k in enumerate(row)}
                for place, laws in tables.items():
                    law = getattr(laws, name)
                    wanted = "CURVATURE" if place.startswith("second") else "LAWS_TOO"
                    target = f"if (wanted >= {wanted}) AT(r->{place})"
                    yield target, 0 if law is None else apart(law)[entry]

    def of_the_state(self, u: Expr, v: Expr) -> list[Form]:
        """Return what the C adds to the state equation."""
        forms = []
        for i, (c, u_c, whole, v_c) in enumerate(self._k.each(u, self._k.whole(u), v)):
            forms += self._forms(i, _FIXED, c.transport.fixed, u_c, v_c)
            forms += self._forms(i, _VARYING, self._k.laws(u)[i].values, whole, v_c)
        return forms

    def linearised(self, u: Expr, du: Expr, v: Expr) -> list[Form]:
        """Return what it adds to the derivative of that."""
        forms = []
        for i, (c, whole, du_c, v_c) in enumerate(self._k.each(self._k.whole(u), du, v)):
            values, first, _ = self._k.laws(u)[i]
            forms += self._forms(i, _FIXED, c.transport.fixed, du_c, v_c)
            forms += self._forms(i, _VARYING, values, du_c, v_c)
            forms += self._forms(i, _VARYING, along(first, du), whole, v_c)
        return forms

    def curvature(self, u: Expr, p: Expr, du: Expr, q: Expr) -> list[Form]:
        """Return what it adds to the second derivative, tested with p."""
        forms = []
        for i, (_, whole, p_c, du_c, q_c) in enumerate(self._k.each(self._k.whole(u), p, du, q)):
            _, first, second = self._k.laws(u)[i]
            twice = along([along(row, du) for row in second], q)
            for laws, moved in (twice, whole), (along(first, du), q_c), (along(first, q), du_c):
                forms += self._forms(i, _VARYING, laws, moved, p_c)
        return forms

    def _forms(self, index: int, kind: int, laws: Laws, u: Expr, v: Expr) -> list[Form]:
        c, names = self._k.components[index], self._names[index]
        taken = ((name, law) for name, law in laws.present() if names.get(name) == kind)
        return [density(c, name, law, u, v) * c.dx_reaction for name, law in taken]

    def _slots(self) -> Sequence[tuple[str, int]]:
        flow = [("velocity", axis) for axis in range(self._k.domain.dimension)]
        return [*flow, ("capacity", 0), ("diffusion", 0)]


def density(c: Component, name: str, law: Expr, u: Expr, v: Expr) -> Expr:
    """Return what the C integrates for one law."""
    if name == "diffusion":
        return law * ufl.dot(spatial_gradient(u), spatial_gradient(v))
    rate = law * time_derivative(u) if name == "capacity" else ufl.dot(law, spatial_gradient(u))
    return rate * c.tested(v)
