"""Counts the runs of disciplines, whoever asks for them, until they are run at the optimum."""

import copy

import numpy as np

from coopt.discipline_worker.discipline import built, layout_of

NEAR = 1e-4  # of the optimum


class Stop(BaseException):
    """Ends a solver from inside a discipline, past its handlers."""


class Counted:
    """A function that answers a point only once, so that no solver pays for a repeat."""

    def __init__(self, function, tally, on_answer=None):
        self.function, self.tally, self.on_answer = function, tally, on_answer
        self.answers = {}
        self.calls = 0

    def __getattr__(self, name):
        return getattr(self.function, name)  # a program tells coopt how its deck rounds

    def __call__(self, inputs):
        key = b"".join(np.asarray(inputs[name], float).tobytes() for name in sorted(inputs))
        if key not in self.answers:
            self.calls += 1
            if self.tally.total(self.tally.counts()) > self.tally.budget:
                raise Stop
            self.answers[key] = copy.deepcopy(self.function(inputs))
        if self.on_answer:
            self.on_answer(inputs, self.answers[key])
        return copy.deepcopy(self.answers[key])


class Tally:
    """Watches the disciplines of a case, with their Jacobians or without.

    `reached` is each discipline's (function, Jacobian) calls when their latest runs first agreed
    on a feasible design near the optimum. No solver's own idea of an iterate is needed.
    """

    def __init__(self, case, analytic, budget=np.inf, stop=False):
        self.case, self.budget, self.stop = case, budget, stop
        self.reached = None
        self.latest = {}
        self.disciplines = [self._counted(built(d), analytic) for d in case.build().disciplines]

    def counts(self):
        return {
            d.name: (d.function.calls, d.jacobian.calls if d.jacobian else 0)
            for d in self.disciplines
        }

    @staticmethod
    def total(counts):
        return sum(map(sum, counts.values()))

    def _counted(self, original, analytic):
        layout = layout_of(original)
        assert not layout.links, "the benchmark judges no links"

        def note(inputs, outputs):
            self.latest[original.name] = (
                by_problem_name(layout.inputs, layout.model_inputs, inputs),
                by_problem_name(layout.outputs, layout.model_outputs, outputs),
            )
            if self.reached is None and self._is_optimal():
                self.reached = self.counts()
                if self.stop:
                    raise Stop

        discipline = copy.copy(original)
        discipline.function = Counted(original.function, self, note)
        given = original.jacobian if analytic else None
        discipline.jacobian = given and Counted(given, self)
        discipline.hessian, discipline.journal = None, False
        return discipline

    def _is_optimal(self):
        if len(self.latest) < len(self.disciplines):
            return False
        objective, shared, limited = 0.0, {}, []
        for discipline in self.disciplines:
            layout, (inputs, outputs) = layout_of(discipline), self.latest[discipline.name]
            objective += sum(o.weight * outputs[o.name].item() for o in layout.objectives)
            limited += [(inputs[q.name], q.lower, q.upper) for q in layout.local + layout.reads]
            for values, quantities in ((inputs, layout.reads), (outputs, layout.couplings)):
                for q in quantities:
                    first = shared.setdefault(q.name, values[q.name])
                    limited.append((values[q.name], first, first))
            limited += [
                (outputs[q.name], q.lower, q.upper) for q in layout.constraints + layout.couplings
            ]
        return objective <= self.case.optimum + NEAR * abs(self.case.optimum) and all(
            np.all(
                np.abs(value - np.clip(value, *sides)) <= self.case.feasible * abs(value).clip(1)
            )
            for value, *sides in limited
        )


def by_problem_name(ours, theirs, values):
    pairs = zip(ours.shapes, theirs.shapes, strict=True)
    return {name: np.array(values[model_name], float).ravel() for name, model_name in pairs}
