"""The choice of a route for a `Generalized` model."""

from .._contracts.plan import Attempt, Facts
from .laplace import Laplace, LeanLaplace


def routes(facts: Facts) -> list[Attempt]:
    method, usual = facts.method, Attempt.as_given(facts.method)
    is_score = facts.is_fit or facts.purpose == "loglik"
    if not is_score or type(method) is not Laplace or method.samples:
        return [usual]
    lean = LeanLaplace(0, iterations=method.iterations)
    return [usual.shortcut(lean, "The search for the mode needs no covariances."), usual]
