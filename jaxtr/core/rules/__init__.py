"""The sets of rules, and the choice among them."""

from jaxtr.core.method import Method
from jaxtr.core.problem import Problem
from jaxtr.core.rules import paper, plain, preconditioned
from jaxtr.core.rules.interface import Rules


def choose(method: Method, problem: Problem, second: bool) -> Rules:
    if not method.safeguards:
        return paper.rules(method, problem)
    return (preconditioned if second else plain).rules(method, problem)
