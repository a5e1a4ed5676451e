"""Each factor by itself, against SciPy; and the search for a sparse matrix's entries."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxtr.core import cg, factors, preconditioners
from jaxtr.core.factors import band, cholesky, either
from jaxtr.core.problem import Problem
from jaxtr.running.sparsity import answered
from jaxtr.sparse import pattern, search
from jaxtr.sparse.bridge import Host
from jaxtr.sparse.ldl import Analysis
from jaxtr.sparse.pattern import Pattern
from tests.problems import tolerance

N = 300


def graph(kind, size, seed=0):
    """A definite matrix with that pattern, whose rows differ in size."""
    rng, index = np.random.default_rng(seed), np.arange(size)
    offsets = {"chain": (1, 2), "mesh": (1, 17, 18), "arrow": (1,), "web": ()}[kind]
    pairs = [(index[:-k], index[k:]) for k in offsets]
    pairs += [(index, np.full(size, k)) for k in (3, 7)] * (kind == "arrow")
    pairs += [(index, rng.permutation(size)) for _ in range(3)] * (kind == "web")
    rows, columns = map(np.concatenate, zip(*pairs, strict=True))
    links = sparse.csr_array((rng.uniform(0.5, 2, len(rows)), (rows, columns)), (size, size))
    links = sparse.triu(links + links.T, 1)
    links, units = links + links.T, sparse.diags_array(10 ** rng.uniform(-0.5, 0.5, size))
    return sparse.csr_array(units @ (sparse.diags_array(links.sum(1) + 0.01) - links) @ units)


def found(matrix, dtype, known=None, most=10**7):
    """What the search makes of it, and the products that it took."""
    products, size = [], matrix.shape[0]

    def product(v):
        products.append(v)
        return (matrix.astype(dtype) @ v.astype(dtype)).astype(float)

    v = np.random.default_rng(1).uniform(1, 2, size).astype(dtype).astype(float)
    known = sparse.csr_array((size, size)) if known is None else known
    asking = search.completed(known, v, product(v), float(np.finfo(dtype).eps), most)
    return answered(asking, product), len(products)


@pytest.mark.parametrize("kind", ["chain", "mesh", "arrow", "web"])
def test_the_search_finds_every_entry_and_no_other(kind, dtype):
    matrix = graph(kind, 20_000)
    whole, products = found(matrix, dtype)
    assert (whole.astype(bool) != matrix.astype(bool)).nnz == 0
    assert products < tolerance(dtype, 400, 250)
    colours = len((own := Pattern(whole)).readings)
    assert colours < 25
    assert_allclose(
        answered(own.sampled(), lambda v: matrix @ v).data, matrix.sorted_indices().data
    )


def test_a_dense_row_is_found_whole_though_each_entry_is_lost_beside_the_others_in_float32():
    shared = sparse.csr_array(np.random.default_rng(0).uniform(0, 2e-3, (1, 5000)))
    matrix = sparse.block_array([[[[5.0]], shared], [shared.T, graph("mesh", 5000)]], format="csr")
    whole, products = found(matrix, np.float32)
    assert_allclose(whole[[0]].toarray(), matrix[[0]].toarray(), rtol=1e-6)
    assert (whole.astype(bool) < matrix.astype(bool)).nnz == 0
    assert products < 400


def test_the_search_corrects_what_is_known_and_soon_gives_up_on_a_dense_matrix():
    old, new = graph("chain", N), graph("mesh", N)
    assert abs(found(new, float, old)[0] - new).max() < 1e-8
    whole, products = found(np.ones((N, N)), float)
    assert (whole, products < 10) == (None, True)
    assert found(new, float, most=new.nnz // 2)[0] is None


@pytest.mark.parametrize("kind", ["mesh", "arrow", "web"])
def test_the_fill_is_counted_exactly_and_held_to_its_limit(kind, monkeypatch):
    matrix = graph(kind, N)
    lower = splu(matrix.tocsc(), "NATURAL", 0, options={"SymmetricMode": True}).L
    expected = np.sum(lower.toarray() != 0, axis=0) - 1
    assert_allclose(pattern.fill(matrix), expected)
    assert Pattern(matrix).counts.sum() <= 1.2 * expected.sum()
    monkeypatch.setattr(pattern, "MOST_ENTRIES", expected.sum() - 1)
    assert pattern.fill(matrix) is None


def test_a_pattern_grows_with_its_contacts_but_not_with_another_graph():
    chain = graph("chain", N)
    touching = sparse.csr_array(([1.0, 1.0], ([0, N - 1], [N - 1, 0])), (N, N))
    grown = Pattern(chain).joined(chain + touching)
    assert grown.joined(chain).structure.nnz == chain.nnz + 2
    assert grown.joined(web := graph("web", N)).structure.nnz == web.nnz


def factor_of(name, dtype):
    """With whatever must be kept alive."""
    eps, like = float(np.finfo(dtype).eps), jnp.zeros(N, dtype)
    problem = Problem(evaluate=None, size=N, eps=eps, product_error=eps, product_width=16)
    if name != "sparse":
        return {"dense": cholesky, "band": band}[name].factor(problem, like), None
    # It knows only the diagonal, and must find the rest.
    host = Host(Analysis(Pattern(sparse.eye_array(N, format="csr")), (), eps, problem.step_work))
    return host.handle.factor(like), host


@pytest.mark.parametrize("name", ["dense", "band", "sparse"])
def test_a_factor_solves_on_its_face(name, dtype):
    rng, definite = np.random.default_rng(0), graph("mesh", N).toarray()
    (factor, _host), b = factor_of(name, dtype), rng.normal(size=N).astype(dtype)

    @jax.jit
    def solve(matrix, free, most):
        made = factor.factorise(lambda v: matrix @ v, free, most)
        return (
            made.found,
            made.products,
            jnp.where(free, factor.solve(made.arrays, jnp.where(free, b, 0)), 0),
        )

    for free in (np.ones(N, bool), rng.random(N) < 0.7):
        is_found, products, x = solve(definite.astype(dtype), free, 1000)
        expected = scipy.linalg.solve(definite[free][:, free], b[free], assume_a="pos")
        assert is_found
        assert products <= {"dense": N, "band": band.PRODUCTS, "sparse": 300}[name]
        assert_allclose(x[free], expected, atol=tolerance(dtype, 2e-2, 1e-8) * abs(expected).max())
    # A singular matrix has a factor; an indefinite one has none, or a definite one.
    lowest = np.linalg.eigvalsh(definite)[0] * np.eye(N)
    is_found, _, x = solve((definite - lowest).astype(dtype), free | True, 1000)
    assert is_found & (x @ b > 0)
    is_found, _, x = solve((definite - 2 * lowest).astype(dtype), free | True, 1000)
    assert x @ b > 0 if is_found else name == "dense"


def test_a_factor_is_built_once_cg_has_spent_its_cost_and_is_kept_while_it_serves():
    stiff = graph("mesh", N).toarray()
    factor, _host = factor_of("dense", np.float64)
    x, free, far = jnp.zeros(N), jnp.ones(N, bool), jnp.asarray(jnp.inf, float)
    b = np.random.default_rng(0).normal(size=N)

    @jax.jit
    def solve(matrix, cache):
        run = cg.prepare(lambda v: matrix @ v, -b, cg.Truncation(far, far, 1e-10, 4 * N))
        source = factors.Source(factor, lambda v: matrix @ v, jnp.ones(N))
        return factors.solve(source, run, free, cache, jnp.int32(4 * N), jnp.int32(10**6))

    cache = preconditioners.blank(x)._replace(held=factors.nothing(factor, x))
    cost, other = int(factor.blank().cost), np.diag(np.logspace(-3, 3, N))
    for matrix, least, most in [
        (np.eye(N) + stiff / 1e3, 1, 20),  # no factor
        (stiff, cost + N, cost + N + 5),
        (stiff * 2, 2, 5),  # the same one
        (stiff + np.eye(N) / 1e4, 3, 20),
        (other, N, cost + N + 5),  # a new one
    ]:
        solution, cache = solve(matrix, cache)
        assert_allclose(matrix @ solution.step, b, atol=1e-8)
        assert least <= solution.steps <= most


def test_the_band_gives_way_to_the_dense_factor_if_the_matrix_is_wide():
    both = either.factor(*(factor_of(name, np.float64)[0] for name in ("band", "dense")), 4)
    free, b = jnp.ones(N, bool), np.random.default_rng(0).normal(size=N)

    @jax.jit
    def renewed(matrix, last):
        made = both.renew(last.arrays, lambda v: matrix @ v, free, 1000)
        return made, both.solve(made.arrays, b)

    for kind, expected in ("mesh", [band.PRODUCTS] * 2), ("web", [1, N]):
        matrix, made = graph(kind, N).toarray(), both.blank()
        for products in expected:
            made, x = renewed(matrix, made)
            assert (made.products, made.found) == (products, products > 1)
        assert_allclose(matrix @ x, b, atol=1e-6)


@pytest.mark.cpu  # an accelerator holds the band in blocks
def test_the_choice_of_a_factor_inside_a_program():
    def chosen(size, **facts):
        problem = dataclasses.replace(Problem(None, size, 1e-7, 1e-7), **facts)
        factor = factors.choose(problem, jnp.zeros(size))
        arrays = jax.tree.leaves(factor and jax.eval_shape(factor.blank))
        return [array.size // size for array in arrays if array.size > size]

    narrow = band.WIDTH + 1
    costly = [chosen(size, coupled=True) for size in (40, 500, 2000, 5000)]
    assert costly == [[], [500], [narrow, 2000], [narrow]]
    assert [chosen(size, coupled=True, local=False) for size in (2000, 5000)] == [[2000], []]
    assert chosen(500, coupled=True, sharded=True) == []
