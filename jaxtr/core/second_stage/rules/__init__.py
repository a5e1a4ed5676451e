"""The sets of rules, and the choice among them."""

from jaxtr.core.method import Method
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.rules import default, paper
from jaxtr.core.second_stage.rules.interface import Rules


def choose(method: Method, problem: Problem, size: int) -> Rules:
    return (
        default.rules(method, problem, size) if method.safeguards else paper.rules(method, problem)
    )
