"""Put the means of data into UFL, on the simplices where a rule would miss them.

A datum is each largest part of an expression that holds only coordinates, numbers and measured
data. So a coefficient beside u is replaced just as the same formula is in a source or a gain, and
terms that balance still do. Smooth data stay as they are.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..mesh.domain import Domain
from ..mesh.pointwise import Formula
from .datum import Datum, Measured
from .features import Bend, Feature, Switch, features_of
from .fits import Fit, Found
from .means import moments, rough, suits_the_rule
from .supports import Supports

Flags = NDArray[np.bool_]


class Integrator:
    """Integrates each datum of a problem once. `doubts` has a warning for those that are too fine.

    `measured` has the Functions that stand for measured data. One that `is_hasty` cuts at jumps and
    leaves the rest, which is enough for a mesh that only gives a start.
    """

    def __init__(
        self, domain: Domain, measured: Mapping[fd.Function, Measured], *, is_hasty: bool = False
    ) -> None:
        self._domain, self._measured, self.is_hasty = domain, measured, is_hasty
        self._found: dict[Hashable, Any] = {}
        self.doubts: dict[str, str] = {}

    def is_data(self, terminal: Expr) -> bool:
        """Return whether a datum may hold it."""
        return isinstance(terminal, classes.SpatialCoordinate) or terminal in self._measured

    def datum(self, *values: Expr) -> tuple[Datum, list[Feature]] | None:
        """Return scalars as one Datum with its features, unless they hold more than data."""
        formula = Formula(*values)
        if not formula.is_pointwise or not all(map(self.is_data, formula.functions)):
            return None
        datum = Datum(formula, self._measured, self._domain)
        if self.is_hasty and datum.is_searched:
            return datum, []
        return datum, [k for k in features_of(datum) if not (self.is_hasty and isinstance(k, Bend))]

    def once(self, work: Callable[[], Any], *key: Hashable) -> Any:
        """Return the result of some work, which is done at the first call with this key."""
        if key not in self._found:
            self._found[key] = work()
        return self._found[key]

    def found(
        self, name: str, value: Expr, on: Supports, within: Expr | None = None, least: float = 1
    ) -> Found | None:
        """Integrate a scalar where it is rough, or where the indicator of a region is."""
        if within is not None and self.datum(within) is None:
            within = None
        if (own := self.datum(value, ufl.as_ufl(1) if within is None else within)) is None:
            return None
        datum, features = own

        def work() -> Found | None:
            if not features or (chosen := rough(on, features, least)) is None:
                return None
            found, is_in_doubt = moments(datum, features, on, chosen)
            has_kinks_alone = least == 1 and not datum.measured and _are_kinks(on, features)
            if has_kinks_alone and suits_the_rule(datum, on, chosen, found):
                return None
            if is_in_doubt:
                self.doubts[name] = (
                    f"{name} has finer features than can be integrated on this mesh, so its "
                    "integral may be wrong. Use smaller cells where it changes."
                )
            return Found(on, chosen, found, datum.kind)

        return self.once(work, datum.formula.signature, on, least, self.is_hasty)

    def replaced(
        self,
        name: str,
        value: Expr,
        on: Supports,
        within: Expr | None = None,
        fit: Fit = "mean",
        least: float = 1,
    ) -> Expr:
        """Return an expression with a `fit` of each of its data, `within` a region."""

        def change(datum: Expr) -> Expr:
            if (found := self.found(name, datum, on, within, least)) is None:
                return datum
            is_fit, fitted = self.once(partial(found.fitted, fit), id(found), fit)
            return ufl.conditional(is_fit > 0, fitted, datum)

        def mixed(condition: Expr, *sides: Expr) -> Expr | None:
            """A cell that a border cuts has a share of each side, with that side's own means."""
            inside = ufl.conditional(condition, 1.0, 0.0)
            whole = 1 if within is None else within
            if (share := self.replaced(name, inside, on, within, _means(fit))) == inside:
                return None
            first, last = (
                self.replaced(name, side, on, whole * own, _means(fit))
                for side, own in zip(sides, (inside, 1 - inside), strict=True)
            )
            spread = ufl.sqrt(share * (1 - share)) * (fit == "linear and spread")
            both = last + (share + spread) * (first - last)
            return ufl.conditional(share >= 1, first, ufl.conditional(share <= 0, last, both))

        return with_each_datum(value, self.is_data, change, mixed)

    def is_rough(self, name: str, value: Expr, on: Supports, least: float = 1) -> Flags:
        """Return on which simplices a datum in an expression is replaced."""
        flags = np.zeros(len(on.corners), dtype=bool)

        def note(datum: Expr) -> Expr:
            if found := self.found(name, datum, on, None, least):
                flags[found.chosen] = True
            return datum

        def note_the_border(condition: Expr, *_: Expr) -> None:
            note(ufl.conditional(condition, 1.0, 0.0))

        with_each_datum(value, self.is_data, note, note_the_border)
        return flags


def with_each_datum(
    value: Expr,
    is_data: Callable[[Expr], bool],
    change: Callable[[Expr], Expr],
    mixed: Callable[..., Expr | None] = lambda *_: None,
) -> Expr:
    """Change each largest scalar part that holds some terminals of data, and else only numbers.

    A choice between other parts whose condition is such a datum may be `mixed`.
    """
    has_data, has_more = dict[Expr, bool](), dict[Expr, bool]()
    for node in unique_post_traversal(value):
        is_number = isinstance(node, classes.ConstantValue | classes.MultiIndex | classes.Label)
        is_leaf = not (node.ufl_operands or is_number)
        has_data[node] = is_data(node) if is_leaf else any(has_data[k] for k in node.ufl_operands)
        is_foreign = is_leaf and not has_data[node]
        has_more[node] = is_foreign or any(has_more[k] for k in node.ufl_operands)

    def is_datum(node: Expr) -> bool:
        is_value = not (isinstance(node, classes.Condition) or node.ufl_free_indices)
        return is_value and has_data[node] and not has_more[node]

    new, waiting = dict[Expr, Expr](), [value]
    while waiting:
        if (node := waiting.pop()) in new or not has_data[node]:
            continue
        new[node], operands = node, node.ufl_operands
        if is_datum(node):
            new[node] = entrywise(change, node)
        elif isinstance(node, classes.Product) and not node.ufl_free_indices:
            factors = list(_factors(node))
            data = [k for k in factors if is_datum(k)]
            if len(data) > 1 and (own := change(whole := math.prod(data))) != whole:
                others = math.prod(k for k in factors if not is_datum(k))
                new[node] = own * with_each_datum(others, is_data, change, mixed)
        elif isinstance(node, classes.Conditional) and not has_more[operands[0]]:
            new[node] = node if (both := mixed(*operands)) is None else both
        if new[node] == node and not (is_datum(node) or isinstance(node, classes.Derivative)):
            waiting += operands
    changed = {old: k for old, k in new.items() if k != old}
    return ufl.replace(value, changed) if changed else value


def entrywise(change: Callable[[Expr], Expr], value: Expr) -> Expr:
    """Return a scalar, a vector or a matrix with each entry changed."""
    if not value.ufl_shape:
        return change(value)
    old = [value[index] for index in np.ndindex(value.ufl_shape)]
    entries = np.empty(len(old), dtype=object)
    for i, entry in enumerate(old):
        entries[i] = change(entry)
    is_same = all(a is b for a, b in zip(entries, old, strict=True))
    return value if is_same else ufl.as_tensor(entries.reshape(value.ufl_shape).tolist())


def _are_kinks(on: Supports, features: list[Feature]) -> bool:
    """Return whether kinks are all that is rough."""
    others = [k for k in features if not (isinstance(k, Switch) and k.is_kink)]
    return len(others) < len(features) and rough(on, others) is None


def _means(fit: Fit) -> Fit:
    return "plain mean" if fit == "plain mean" else "mean"


def _factors(product: Expr) -> Iterator[Expr]:
    waiting = [product]
    while waiting:
        if isinstance(node := waiting.pop(), classes.Product):
            waiting += node.ufl_operands
        else:
            yield node
