"""Seeded random reaction networks, and what SciPy's solvers make of them. No cutfem is used here.

A network has two to five species, and reactions of mass action, Michaelis-Menten, Hill, threshold
and pulse type. Its rate constants, half-saturations and amounts each span six decades.
"""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

_STEEPNESS = 1e-7  # of a threshold. The references take a switch as a tanh of this width


@dataclass(frozen=True)
class Reaction:
    text: str
    """Its rate, as cutfem reads it."""
    python: str
    """The same for NumPy, with a smooth switch."""
    changes: dict[str, float]


@dataclass(frozen=True)
class Network:
    initial: dict[str, float]
    reactions: list[Reaction]
    end: float
    corners: list[float]
    """The times around its pulses, at which the references start anew."""

    def rate_of(self, name: str) -> str:
        used = [each for each in self.reactions if name in each.changes]
        return " + ".join(f"({each.changes[name]!r})*{each.text}" for each in used) or "0"

    def without_pulses(self) -> "Network":
        kept = [each for each in self.reactions if "(t " not in each.text]
        return dataclasses.replace(self, reactions=kept, corners=[])

    def rates(self):
        """The function of the time and the concentrations (species, …) that gives their rates."""
        fluxes = compile("(" + "".join(f"{r.python}, " for r in self.reactions) + ")", "", "eval")
        names = list(self.initial)
        matrix = np.array([[r.changes.get(name, 0.0) for r in self.reactions] for name in names])

        def of(t, c):
            known = dict(zip(names, c, strict=True)) | {"t": t, "np": np}
            return matrix @ [flux + 0 * c[0] for flux in eval(fluxes, known)]

        return of


def random_network(seed: int, decades: float = 6.0) -> Network:
    random = np.random.default_rng(seed)

    def number() -> float:
        return float(f"{10 ** random.uniform(-decades / 2, decades / 2):.3g}")

    names = list("abcde"[: random.integers(2, 6)])
    initial = {name: number() * bool(random.random() < 0.75) for name in names}
    end = float(f"{10 ** random.uniform(-1, 2):.2g}")
    reactions, corners = [], []
    for _ in range(random.integers(len(names), 2 * len(names) + 1)):
        a, b, c = (*random.permutation(names), names[0])[:3]
        k, half = number(), number()
        made = {str(b): 1.0} if random.random() < 0.75 else {}
        kind = random.choice(list(_KINDS), p=list(_KINDS.values()))
        # Odd in the reactant, so that the references' own errors below zero die out.
        python = None
        changes = {str(a): -1.0} | made
        if kind == "first order":
            text = f"{k}*{a}"
        elif kind == "binding":
            text, python = f"{k}*{a}*{b}", f"{k}*np.minimum({a}, {b})*abs(np.maximum({a}, {b}))"
            changes = {str(a): -1.0, str(b): -1.0} | ({str(c): 1.0} if c not in (a, b) else {})
        elif kind == "autocatalysis":
            text, python = f"{k}*{a}*{b}", f"{k}*{a}*np.maximum({b}, 0)"
            changes = {str(a): -1.0, str(b): 1.0}
        elif kind == "supply":
            text, changes = f"{k}*({half} - {a})", {str(a): 1.0}
        elif kind == "michaelis":
            text, python = f"{k}*{a}/({half} + {a})", f"{k}*{a}/({half} + abs({a}))"
        elif kind == "hill":
            n = random.choice([1.5, 2, 2.7, 4])
            on = f"{c}^{n}/({half}^{n} + {c}^{n})"
            on = on if random.random() < 0.5 else f"{half}^{n}/({half}^{n} + {c}^{n})"
            text = f"{k}*{a}*{on}"
            python = f"{k}*{a}*" + on.replace("^", "**").replace(f"{c}*", f"abs({c})*")
        elif kind == "threshold":
            text = f"{k}*{a}*({c} > {half})"
            python = f"{k}*{a}*(1 + np.tanh(({c}/{half} - 1)/{_STEEPNESS}))/2"
        else:
            at = float(f"{end * random.uniform(0.1, 0.8):.3g}")
            width = float(f"{end * 10 ** random.uniform(-4, -1.5):.2g}")
            height = float(f"{k / width:.3g}")
            changes = {str(a): 1.0}
            if random.random() < 0.5:
                text = f"{height}*(t > {at})*(t < {at + width})"
                corners += [at, at + width]
            else:
                text = f"{height}*exp(-((t - {at})/{width})^2)"
                python = "0 + " + text.replace("exp", "np.exp").replace("^", "**")
                corners += [max(at + width * shift, 0) for shift in (-6, -2, 0, 2, 6)]
        reactions.append(Reaction(text, python or text, changes))
    return Network(initial, reactions, end, sorted(t for t in set(corners) if 0 < t < end))


_KINDS = {
    "first order": 0.2,
    "binding": 0.12,
    "autocatalysis": 0.08,
    "supply": 0.15,
    "michaelis": 0.17,
    "hill": 0.12,
    "threshold": 0.09,
    "pulse": 0.07,
}


class NoReference(Exception):
    """SciPy's solvers fail, or do not agree with each other."""


def course(rates, start, times, floor, method="LSODA", rtol=1e-9, most=200_000, **options):
    """The states at these ascending times, and the largest values on the way."""
    calls = 0

    def counted(t, c):
        nonlocal calls
        calls += 1
        values = rates(min(max(t, inner[0]), inner[1]), c)
        if calls > most or not np.isfinite(values).all():
            raise NoReference
        return values

    states, largest = [np.array(start, float)], np.abs(start)
    for span in itertools.pairwise(times):
        inner = np.nextafter(span, span[::-1])
        with np.errstate(all="ignore"):
            found = solve_ivp(counted, span, states[-1], method, rtol=rtol, atol=floor, **options)
        if not found.success or not np.isfinite(found.y).all():
            raise NoReference
        states.append(found.y[:, -1])
        largest = np.maximum(largest, np.abs(found.y).max(axis=1))
    return states, largest
