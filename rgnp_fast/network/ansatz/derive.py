"""From a problem to its ansatz: B and D, then the scales, then the networks' features."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...errors import ProblemError
from ...forward.ansatz import CORE, FAST, Ansatz
from ...forward.system import Placement
from ...problem.advice import advice
from ...problem.conditions import Condition, Kind
from ...problem.pde import PDE
from ...problem.probe import Probe
from ...symbolic import graph
from ...symbolic.graph import Expr, apply, product, total
from ...symbolic.variables import coordinate
from .conditions.construction import Construction, construct, holds
from .conditions.corners import Corner, weak_corners
from .enrichments import features, placement
from .enrichments.enrichment import REACH, taper, towards
from .enrichments.stretching import operator_size, outlet_layer
from .enrichments.survey import Survey, survey
from .on_parts import bare_ansatz, network_ansatz
from .scales import balance
from .scales.balance import Residual
from .scales.growth import error_growth, evolving

_SOFT_WEIGHT = 0.35  # much more makes training stiff, and much less lets the condition slip
_TRIAL_KINK = 0.3  # its size, in the typical N from which the scales are found
# Distances in unit coordinates, over which the residual is tapered:
_WEAK_CORNER_REACH = 0.3  # where conditions disagree only with the equations
_CONTACT_REACH = 0.05  # where a cut touches a face
_OUTLET_REACH = 0.1  # a condition that acts through a thinner layer counts for less


def _fixes_a_value(c: Condition) -> bool:
    return c.kind != Kind.PERIODIC and c.coefficients[0] is not graph.ZERO


class _Derivation:
    """The steps from a problem to its ansatz, and what they share."""

    def __init__(self, pde: PDE, fourier: int, factors: Sequence[float] | None) -> None:
        self.pde, self.fourier, self.factors = pde, fourier, factors or [1.0] * len(pde.fields)
        self.survey: Survey = survey(pde)
        self.frame, self.singularities = self.survey.setting.frame, self.survey.singularities
        foci = [s.focus for s in self.singularities if s.focus]
        self.placement = placement.placement(self.frame, foci)
        self.probe = self.survey.setting.probe
        if self.placement:  # scales are to hold where training looks
            place = Placement(pde.domain, self.placement)
            self.probe = Probe(pde.name, pde.domain, pde.priors, 256, place)
        self.built = [self._construct(f) for f in range(len(pde.fields))]
        self.disagreeing = [
            c for one in self.built for c in one.corners if c.is_in_domain(self.probe)
        ]
        self.corners = list({c.angle: c for c in self.disagreeing}.values())
        self.growth = error_growth(pde, [one.b for one in self.built], self.survey.setting.probe)
        self.weak = self._weak_corners()
        foci += [towards(c.centre(self.frame.dims)) for c in self.weak if c.breaks_a_constraint]
        self.placement = placement.placement(self.frame, foci)
        exact = {o for one in self.built for c in one.exact for o in self.survey.candidates[c]}
        self.soft = {i: c for i, c in enumerate(pde.conditions) if c not in exact}

    def _kinks(self, field: int, built: Construction) -> list[Expr]:
        probe = self.survey.setting.probe
        return [
            f for i in self.pde.interfaces for f in features.of_interface(field, i, built, probe)
        ]

    def _spatial(self, field: int, built: Construction) -> list[Expr]:
        """The features whose shape decides which conditions can be exact."""
        probe = self.survey.setting.probe
        plain = features.of_coordinates(built, self.frame, self.fourier) + self._kinks(field, built)
        return plain + features.of_singularities(field, self.singularities, built, probe)

    def _construct(self, field: int) -> Construction:
        conditions = [c for c in self.survey.candidates if c.field == field]
        lifts, inputs = self.survey.lifts[field], partial(self._spatial, field)
        return construct(conditions, self.survey.setting, lifts, inputs)

    def _weak_corners(self) -> list[Corner]:
        pde, built = self.pde, self.built
        probe = pde.probe()
        exact = [c for one in built for c in one.exact]
        b, d = [one.b for one in built], [one.d for one in built]
        corners = weak_corners(pde, exact, b, d, probe, self.survey.setting.spread)
        taken = [c.faces for c in self.corners] + [
            {a.face, b.face} for a, b in self.survey.switched
        ]
        return [corner for corner in corners if corner.faces not in taken]

    def _steepen(self) -> None:
        """Makes D rise faster from singular points on faces with values, as the field does."""
        for one, corner in itertools.product(self.built, self.corners + self.weak):
            if not one.flat and all(
                one.vanishing.get(c.face) for c in (corner.first, corner.second)
            ):
                one.d = one.d / (corner.distance + CORE)
        probe = self.survey.setting.probe
        for f, one in enumerate(self.built):
            steep = [s for s in self.singularities if s.steepens and s.acts_on(f)]
            logs = [
                features.conforming(
                    [-s.steepens * apply("log", s.distance + CORE)], s.distance, one, probe
                )[0]
                for s in steep
            ]
            if logs and one.d is not graph.ONE:
                trial = replace(one, d=one.d * total(apply("exp", log) for log in logs))
                if all(holds(c, trial, self._spatial(f, one), probe) for c in one.exact):
                    one.d = trial.d

    def _taper(self) -> Expr:
        order = max(self.survey.setting.spread.orders)
        strong = (max(0, order - c.first.order - c.second.order) for c in self.corners)
        tapers = [taper(c.distance, n, REACH) for c, n in zip(self.corners, strong, strict=True)]
        tapers += [taper(c.distance, 1, _WEAK_CORNER_REACH) for c in self.weak]
        contacts = [one.contact for one in self.built if one.contact.args]
        tapers += [taper(contact, order, _CONTACT_REACH) for contact in contacts]
        return product(tapers + [s.taper for s in self.singularities])

    def _trial(self, field: int) -> Expr:
        """A typical N, with every kink that it may have."""
        wave = balance.trial_wave([self.frame.coordinate(a) for a in range(self.frame.dims)])
        kinks = self._kinks(field, self.built[field])
        return wave + _TRIAL_KINK * total(kinks) / max(1, len(kinks)) ** 0.5

    def _local_weights(self) -> list[Expr]:
        """For each equation, what evens out its residual over the domain."""
        shared, weights = self._taper(), []
        for equation in self.pde.equations:
            equations = [local for local in self.survey.equations if local.equation is equation]
            weights.append(
                shared / operator_size(equations[0], self.frame) if equations else shared
            )
        return weights

    def _influence(self, c: Condition) -> Expr | float:
        """How much a soft condition affects the field inside the domain, from 0 to 1."""
        layer = outlet_layer(self.survey.equations[c.field], c) if c.field >= 0 else None
        return 1.0 if layer is None else layer / (layer + _OUTLET_REACH)

    def _scale(self) -> list[Expr]:
        """Scales each field's D in place, and returns the weight of each equation and soft condition."""
        pde, probe, built = self.pde, self.probe, self.built
        # On a boundary, a singular field's slope is unbounded too, but less so.
        softened = product(apply("sqrt", s.taper) for s in self.singularities)
        edges = [
            Residual(balance.without_integrals(c.residual, pde.domain.lengths), c.place)
            for c in self.soft.values()
        ]
        for f, one in enumerate(built):
            if edges and not any(map(_fixes_a_value, one.exact)):
                one.b = one.b + balance.find_level(f, edges, [other.b for other in built], probe)
        b, residuals = [one.b for one in built], [*map(Residual, pde.equations), *edges]
        local = self._local_weights()
        local += [graph.ONE if c.kind == Kind.INTEGRAL else softened for c in self.soft.values()]
        evened = balance.weighted(local, residuals)
        trials = [one.d * self._trial(f) for f, one in enumerate(built)]
        orders, divergences = pde.orders, balance.divergences_of(pde)
        exchanging = self.growth >= FAST and len(evolving(pde)) == len(built) > 1
        sizes, divisors = balance.find_scales(
            evened, b, trials, probe, divergences, exchanging, self.factors
        )
        d = [size * one.d for size, one in zip(sizes, built, strict=True)]

        factors = list[Expr | float](balance.equation_weights(pde))
        factors += [_SOFT_WEIGHT * self._influence(c) for c in self.soft.values()]
        weights = [w * f / divisor for w, f, divisor in zip(local, factors, divisors, strict=True)]

        # Balancing terms is known to mislead in these cases.
        if pde.domain.dims == 1 or edges or max(orders) > 2 or any(one.flat for one in built):
            inputs = [
                features.of_coordinates(one, self.frame) + self._kinks(f, one)
                for f, one in enumerate(built)
            ]
            growth = balance.pilot_growth(balance.weighted(weights, residuals), b, d, inputs, probe)
            d = [size * factor for size, factor in zip(growth, d, strict=True)]
        for one, factor in zip(built, d, strict=True):
            one.d = factor
        return weights

    def _networks(self) -> dict[tuple[Expr, ...], list[int]]:
        """Each network's features, and the fields that share them."""
        pde, probe, cuts = self.pde, self.probe, self.survey.cut_distances
        # With an unbounded B as a feature, the network could change a point source's strength.
        bounded = not any(lift.is_unbounded for lifts in self.survey.lifts for lift in lifts)
        lifts = features.of_lifts([one.b for one in self.built], probe) if bounded else []
        gaps = list(dict.fromkeys([*cuts, *self.survey.setting.gaps.values()]))
        phases = features.phases(pde, self.survey.setting.probe)
        networks: dict[tuple[Expr, ...], list[int]] = {}
        for f, one in enumerate(self.built):
            inputs = self._spatial(f, one) + features.of_corners(one, self.corners + self.weak)
            inputs += features.of_parameters(pde.priors) + features.of_tables(pde, probe)
            inputs += features.of_phases(phases, one, self.survey.setting.probe)
            for function in pde.functions.values():
                inputs += features.of_function(function, one, self.survey.setting.probe)
            if not one.flat and not one.periodic:
                inputs += [2 * gap - 1 for gap in gaps] + lifts
            elif not one.flat and len(self.built) == 1 and not gaps:
                inputs += lifts
            elif pde.functions and not one.periodic:  # B carries a function that must be undone
                inputs += features.flattened(lifts, one, self.survey.setting.probe)
            networks.setdefault(tuple(inputs), []).append(f)
        return networks

    def _warnings(self) -> list[str]:
        axes = list(self.pde.domain.bounds.items())
        messages = []
        for pair in [(c.first, c.second) for c in self.disagreeing] + self.survey.switched:
            place = ", ".join(f"{axes[c.axis][0]}={axes[c.axis][1][c.face.side]:g}" for c in pair)
            messages.append(
                f"'{pair[0].text}' and '{pair[1].text}' disagree{' in slope' * bool(pair[0].order)} at "
                f"the corner ({place}). Both hold away from it; the solution is less accurate close to it"
            )
        return advice(self.pde) + list(dict.fromkeys(messages))

    def _notes(self) -> list[str]:
        domain, notes = self.pde.domain, []
        for face, layer in self.frame.layers.items():
            name = domain.names[face.axis]
            notes.append(
                f"{name} is stretched: logarithmic from {name} = {domain.bounds[name][face.side]:g}, down "
                f"to a distance of {layer.thickness * domain.lengths[face.axis]:.2g} ({layer.reason})"
            )
        if self.growth >= FAST:
            notes.append(
                f"an early error may grow by {self.growth:.2g} e-folds, so early times count most"
            )
        return notes + [f"singular: {s.title}" for s in self.singularities]

    def ansatz(self) -> Ansatz:
        self._steepen()
        weights, networks = self._scale(), self._networks()
        stretched = range(self.frame.dims if self.frame.stretched else 0)
        return Ansatz(
            [one.b for one in self.built],
            [one.d for one in self.built],
            [list(inputs) for inputs in networks],
            list(networks.values()),
            weights,
            list(self.soft),
            self.placement,
            [self.frame.coordinate(axis) for axis in stretched],
            [self.frame.inverse(axis, coordinate(axis)) for axis in stretched],
            [c.distance for c in self.corners + self.weak]
            + [s.distance for s in self.singularities],
            self._warnings(),
            self._notes(),
            bool(self.placement or self.singularities or self.pde.interfaces or self.pde.tables),
            self.survey.has_small_cut,
            self.growth,
        )


def derive(pde: PDE, fourier: int = 0, factors: Sequence[float] | None = None) -> Ansatz:
    """The ansatz of a problem.

    `factors` correct each field's scale, and so the equations' weights.
    """
    if not pde.domain.has_distances:
        return network_ansatz(pde, factors)
    try:
        return _Derivation(pde, fourier, factors).ansatz()
    except graph.TooLarge as error:
        raise ProblemError(f"{pde.name}: with its conditions built in, {error}") from None


def derive_for_basis(pde: PDE, fourier: int = 0) -> Ansatz:
    """The same for a basis. It needs the layers and singular points, and those are found from distances."""
    return derive(pde, fourier) if pde.domain.has_distances else bare_ansatz(pde)
