"""Shows the solver's inner quantities, so that tests can hold them against dense algebra."""

import numpy as np

from .engine cimport Engine
from .linalg.dense cimport idx
from .model.state cimport State
from .search.block cimport Block
from .search.descent cimport Descent


def derivatives(Engine engine, const double[::1] variance_ratio):
    """The objective with β profiled out, and its gradient and Hessian in γ, on the engine's support."""
    cdef State state = State(engine.state.rules)
    cdef idx q = engine.state.q
    state.copy_from(engine.state)
    engine.fitter.likelihood.load(state)
    engine.fitter.likelihood.evaluate(&variance_ratio[0])
    engine.fitter.likelihood.differentiate(state, True)
    engine.fitter.newton.reserve(q)
    engine.fitter.newton.inverse_total = 0
    engine.fitter.newton._set_hessian(q, True, 0)
    return (engine.fitter.likelihood.value, np.array(engine.fitter.likelihood.gradient[:q]),
            np.array(engine.fitter.newton.hessian[:q, :q]))


def prices(Engine engine):
    """Every change of one term's role, as (term, role, change in the objective, its first column's γ)."""
    cdef Descent descent = engine._descent()
    cdef idx j
    descent.reload()
    descent.pricer.prepare(engine.state)
    descent.pricer.price_active(engine.state)
    if descent.pricer.working is not None:
        descent.pricer.working.chosen = False
    descent.pricer.price_absent(engine.state)
    listed = []
    for j in range(descent.moves.count):
        move = descent.moves.items[j]
        gamma = descent.pricer.variance_start[max(move.factor, 0), engine.state.rules.start[move.term]]
        listed.append((move.term, move.role, move.change, gamma))
    return listed


def variance_sums(Engine engine, bint refined=False):
    """The `observed` and `expected` matrices at the γ last given to `derivatives`."""
    cdef idx q = engine.state.q
    if refined:
        engine.fitter.covariance.refine_expected(engine.fitter.likelihood.sums)
    lower = np.tril(engine.fitter.likelihood.sums.observed[:q, :q])
    return lower + np.tril(lower, -1).T, np.array(engine.fitter.likelihood.sums.expected[:q, :q])


def group_products(Engine engine, idx factor, idx column):
    """A column's a, b and c by group, and its A and B, as block.pyx defines them."""
    cdef Descent descent = engine._descent()
    cdef Block block = descent.pricer.block
    descent.reload()
    descent.pricer.prepare(engine.state)
    descent.pricer.scan.fetch(block, factor, column, 0)
    return *np.array([block.a, block.b, block.c])[:, :block.n_groups], block.xx, block.xr
