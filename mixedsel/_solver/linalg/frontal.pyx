"""The sparse Cholesky factor L of M = I + Λ ZᵀW Z Λ for several factors, where Λ² = Γ, by the frontal method.

elimination.py has the order and the terms. A node's rows B of ZᵀW Z, less the updates from the nodes inside
it, give F = L_node⁻¹ Λ and T = F B; TᵀT is then taken from the front. What is left at the end is dense.

`invert` goes back over the nodes for the entries of Ω = Λ M⁻¹ Λ in the factor's pattern. With C = Γ⁻¹FᵀT
split into the node's own columns i and its other members b,

    Z_iᵀV⁻¹Z_i = C_i - C_b Ω_bb C_bᵀ,    Ω_ib = -Γ C_b Ω_bb,    Ω_ii = FᵀF + Γ C_b Ω_bb C_bᵀ Γ
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.string cimport memcmp, memcpy, memset

from .blocked cimport cholesky_blocked, inverse_scratch, invert_blocked, solve_blocked
from .dense cimport (
    buffer, inverse_factor, multiply, multiply_from, multiply_into, padded, row_dots, scale_rows,
    scatter_rows, subtract_rows,
)

from .elimination import Nesting

# A variance of zero is raised to this, which changes no digit of V. Every small quantity is then a multiple
# of λ with full relative precision, so dividing by γ gives the derivatives at zero.
cdef double LEAST_VARIANCE = 1e-40
cdef double FIRST_JITTER = 1e-15, MOST_JITTER = 1  # shares of the diagonal; only NaN outlasts the second
cdef double NODE_WORK = 200  # multiply-adds that take as long as a small node


cdef class FrontalCholesky:
    def __init__(self, GroupIndex grouping):
        self.grouping = grouping
        self.nesting = Nesting(np.asarray(grouping.level), np.asarray(grouping.n_levels))
        self.count, self.trial_count, self.first_position = np.full((3, grouping.n_factors), -1, np.intp)
        self.solved = np.zeros(0)

    cdef idx dense_size(self, const idx* count) except -1:
        """The order of the dense matrix if the factors had so many columns."""
        return self.nesting.n_dense(tuple([count[factor] for factor in range(self.grouping.n_factors)]))

    cdef int arrange(self, const idx* factor_of, idx q) except -1 nogil:
        """Make room for q columns on these factors. The caller then fills `z`, and calls `assemble`."""
        cdef idx n_factors = self.grouping.n_factors, factor, j
        memset(&self.trial_count[0], 0, n_factors * sizeof(idx))
        for j in range(q):
            self.trial_count[factor_of[j]] += 1
        if memcmp(&self.trial_count[0], &self.count[0], n_factors * sizeof(idx)):
            with gil:
                self.count[:] = -1  # in case the allocation fails
                self._allocate()
                self.count[:] = self.trial_count
            self._number_effects()
        memset(&self.trial_count[0], 0, n_factors * sizeof(idx))
        for j in range(q):
            factor = self.factor_of[j] = factor_of[j]
            self.offset[j] = self.first[factor] + self.trial_count[factor]
            self.position[j] = self.first_position[factor] + self.trial_count[factor]
            self.trial_count[factor] += 1
        return 0

    cdef int _allocate(self) except -1:
        count = np.array(self.trial_count)
        plan = self.nesting.plan(count)
        self.rank, self.first, self.member_start = plan.rank, plan.first, plan.member_start
        self.node_factor, self.node_level = plan.node_factor, plan.node_level
        self.member, self.member_place = plan.member, plan.member_place
        self.n_chained, self.n_dense = plan.n_chained, plan.n_dense
        self.q, self.size = count.sum(), count @ self.grouping.n_levels
        self.corner = count @ (plan.rank < plan.n_chained)
        self.first_position = (plan.rank < plan.rank[:, None]) @ count
        self.factor_of, self.offset, self.position = np.zeros((3, self.q + 1), np.intp)
        own, members = count[plan.node_factor], np.diff(plan.member_start)
        self.panel_start = np.append(0, own * ((members + 7) // 8 + (own + 7) // 8) * 8).cumsum()
        cdef idx q = count.max(), widest = members.max(initial=0), order = self.corner + self.n_dense
        self.z = self.effect = self.front = self.posterior = None  # freed before the next are made
        self.z = np.empty((self.grouping.n, max(self.q, 1)))
        self.effect = np.empty_like(self.z, np.intp)
        self.reduced, self.whitened = np.zeros((2, self.panel_start[len(own)] + 8))
        self.front, self.posterior = buffer(order, order), buffer(order, order)
        self.root_gamma, self.precision = np.zeros((2, self.size + 1))
        self.information, self.where = np.zeros((self.size, q)), np.zeros(self.size, np.intp)
        self.square, self.inverse_root = buffer(q, q), buffer(q, q)
        self.panel, self.spread = buffer(q, widest), buffer(q, widest)
        self.of_node = Submatrix(q, widest, order, self.grouping)
        self.diagonal, self.excess = np.zeros((2, self.n_dense + 1))
        self.scratch = np.empty(inverse_scratch(self.n_dense))
        return 0

    cdef int _number_effects(self) except -1 nogil:
        cdef idx factor, row, j
        for factor in range(self.grouping.n_factors):
            for row in range(self.grouping.n):
                for j in range(self.count[factor]):
                    self.effect[row, self.first_position[factor] + j] = (
                        self.first[factor] + self.grouping.level[factor, row] * self.count[factor] + j)
        return 0

    cdef idx _open(self, idx node) except -1 nogil:
        """Turn `of_node` to a node's members, and return their number."""
        self.of_node.places = &self.member_place[self.member_start[node]]
        return self.member_start[node + 1] - self.member_start[node]

    cdef int assemble(self) except -1 nogil:
        """Sum each node's rows of ZᵀW Z."""
        cdef idx node, factor, group, q, ld, start, members, own, i, j, t, row
        cdef double* panel
        cdef const double* z
        cdef const idx* effect
        for node in range(self.node_factor.shape[0]):
            factor, start = self.node_factor[node], self.member_start[node]
            group = self.grouping.first_group[factor] + self.node_level[node]
            q, members = self.count[factor], self.member_start[node + 1] - start
            ld, panel = padded(members) + padded(q), &self.reduced[self.panel_start[node]]
            memset(panel, 0, q * ld * sizeof(double))
            for i in range(members):
                self.where[self.member[start + i]] = i
            own = self.first_position[factor]
            for i in range(self.grouping.group_start[group], self.grouping.group_start[group + 1]):
                row = self.grouping.by_group[i]
                z, effect = &self.z[row, own], &self.effect[row, own]
                for t in range(q):
                    for j in range(self.q - own):
                        panel[t * ld + self.where[effect[j]]] += z[t] * z[j]
            self.grouping.spend(4 * q * self.q * self.grouping.group_size(group))
        return 0

    cdef int factorise(self, const double* variance_ratio) except -1 nogil:
        """Set the factor and `log_det`. Where rounding leaves M indefinite, raise its diagonal."""
        cdef idx j, level, effect, node
        cdef double gamma, root, jitter = 0
        for j in range(self.q):
            gamma = max(variance_ratio[j], LEAST_VARIANCE)
            root = sqrt(gamma)
            for level in range(self.grouping.n_levels[self.factor_of[j]]):
                effect = self.offset[j] + level * self.count[self.factor_of[j]]
                self.root_gamma[effect], self.precision[effect] = root, 1 / gamma
        self.inverted = False
        while jitter <= MOST_JITTER:
            self.log_det = 0
            for j in range(self.corner + self.n_dense):
                memset(&self.front[j, 0], 0, (j + 1) * sizeof(double))
                self.grouping.spend(4 * j)
            for node in range(self.node_factor.shape[0]):
                self._eliminate(node)
            if self._factor_dense(jitter):
                return 0
            jitter = max(1000 * jitter, FIRST_JITTER)
        with gil:
            raise FloatingPointError("the random effects' cross-products are not finite")

    cdef int _eliminate(self, idx node) except -1 nogil:
        cdef idx members = self._open(node), q = self.count[self.node_factor[node]], wide = padded(members)
        cdef idx ld = wide + padded(q), ld_panel = ld, lds = self.square.shape[1], i, j
        cdef const double* root = &self.root_gamma[self.member[self.member_start[node]]]
        cdef const idx* places = self.of_node.places
        cdef double* panel = &self.reduced[self.panel_start[node]]
        cdef double* whitened = &self.whitened[self.panel_start[node]]
        if self.rank[self.node_factor[node]] > 0:
            for i in range(q):
                memcpy(&self.panel[i, 0], &panel[i * ld], wide * sizeof(double))
            for i in range(q):
                for j in range(i, members):
                    self.panel[i, j] += self.front[places[j], places[i]]
                    self.front[places[j], places[i]] = 0
                for j in range(i):
                    self.panel[i, j] = self.panel[j, i]
            panel, ld_panel = &self.panel[0, 0], self.panel.shape[1]
        for i in range(q):
            for j in range(padded(q)):
                self.square[i, j] = root[i] * root[j] * panel[i * ld_panel + j] if j < q else 0
        self.log_det += inverse_factor(&self.inverse_root[0, 0], &self.square[0, 0], lds, q)
        for i in range(q):
            for j in range(i + 1):
                whitened[i * ld + wide + j] = self.inverse_root[i, j] * root[j]
        multiply(whitened, ld, &whitened[wide], ld, 1, panel, ld_panel, q, q, wide, 0)
        self.of_node.subtract_gram(&self.front[0, 0], self.front.shape[1], whitened, ld, q, q, members)
        return self.grouping.spend(NODE_WORK)

    cdef bint _factor_dense(self, double jitter) except -1 nogil:
        """Add the dense effects' own ZᵀW Z to the front, and factor it."""
        cdef idx size = self.n_dense, ld = self.front.shape[1], start = self.size - size, i, j, row
        cdef idx q = self.q - self.corner
        cdef double* dense = &self.front[self.corner, self.corner]
        cdef const double* root = &self.root_gamma[start]
        cdef const double* z
        cdef const idx* effect
        cdef double* line
        for row in range(self.grouping.n if q else 0):
            z, effect = &self.z[row, self.corner], &self.effect[row, self.corner]
            for i in range(q):
                line = &dense[(effect[i] - start) * ld]
                for j in range(i):
                    line[effect[j] - start] += z[i] * z[j]
                line[effect[i] - start] += (1 + jitter) * z[i] * z[i]
        self.grouping.spend(2 * self.grouping.n * q * q)
        for i in range(size):
            for j in range(i + 1):
                dense[i * ld + j] *= root[i] * root[j]
            self.diagonal[i] = dense[i * ld + i]
            dense[i * ld + i] += 1
            self.grouping.spend(2 * i)
        if not cholesky_blocked(dense, ld, size, self.grouping):
            return False
        for i in range(size):
            self.log_det += 2 * log(dense[i * ld + i])
        return True

    cdef int invert(self) except -1 nogil:
        """Set `information`, unless that is done."""
        cdef idx node
        if not self.inverted:
            self._invert_dense()
            for node in range(self.node_factor.shape[0] - 1, -1, -1):
                self._invert_node(node)
        self.inverted = True
        return 0

    cdef double trace(self, idx column) except? -1 nogil:
        """Of Z_jᵀV⁻¹Z_j for one column, after `invert`."""
        cdef idx factor = self.factor_of[column], own = self.offset[column] - self.first[factor], level
        cdef double total = 0
        for level in range(self.grouping.n_levels[factor]):
            total += self.information[self.offset[column] + level * self.count[factor], own]
        return total

    cdef int _invert_dense(self) except -1 nogil:
        """Z_iᵀV⁻¹Z_i is a block of Λ⁻¹(I - M⁻¹)Λ⁻¹. Its diagonal is summed from small parts."""
        cdef idx size = self.n_dense, ld = self.front.shape[1], start = self.size - size, factor, q, top, i, j
        cdef const double* factored = &self.front[self.corner, self.corner]
        cdef const double* root = &self.root_gamma[start]
        cdef double* inverse = &self.posterior[self.corner, self.corner]
        cdef double pivot
        invert_blocked(inverse, &self.excess[0], factored, ld, size, &self.scratch[0], self.grouping)
        for factor in range(self.grouping.n_factors):
            q = self.count[factor] if self.rank[factor] >= self.n_chained else 0
            for top in range(q * self.grouping.n_levels[factor]):
                i = self.first[factor] - start + top
                for j in range(i - top % q, i - top % q + q):
                    self.information[start + i, j - i + top % q] = -inverse[i * ld + j] / (root[i] * root[j])
                pivot = self.diagonal[i]  # becomes L_ii² - 1
                for j in range(i):
                    pivot -= factored[i * ld + j] ** 2
                self.information[start + i, top % q] = self.precision[start + i] * (
                    pivot / factored[i * ld + i] ** 2 - self.excess[i])
                self.grouping.spend(2 * i)
        for i in range(size):
            for j in range(size):
                inverse[i * ld + j] *= root[i] * root[j]
            self.grouping.spend(2 * size)
        return 0

    cdef int _invert_node(self, idx node) except -1 nogil:
        cdef idx members = self._open(node), q = self.count[self.node_factor[node]], wide = padded(members)
        cdef idx ld = wide + padded(q), ldp = self.panel.shape[1], own = self.member[self.member_start[node]]
        cdef idx i, j, t
        cdef const double* whitened = &self.whitened[self.panel_start[node]]
        cdef const idx* places = self.of_node.places
        cdef double entry
        multiply(&self.panel[0, 0], ldp, &whitened[wide], 1, ld, whitened, ld, q, q, wide, 0)
        scale_rows(&self.panel[0, 0], ldp, &self.panel[0, 0], ldp, &self.precision[own], q, wide)
        self.of_node.premultiply(&self.spread[0, 0], &self.panel[0, 0], ldp, q, q, members,
                                 &self.posterior[0, 0], self.posterior.shape[1])  # C_b Ω_bb
        for i in range(q):
            row_dots(&self.square[i, 0], &self.panel[0, 0], ldp, &self.spread[i, 0], q, wide)
            for j in range(q):
                self.information[own + i, j] = self.panel[i, j] - self.square[i, j]
        for i in range(q if self.rank[self.node_factor[node]] > 0 else 0):
            for j in range(members):
                if j < q:
                    entry = self.square[i, j] / (self.precision[own + i] * self.precision[own + j])
                    for t in range(q):
                        entry += whitened[t * ld + wide + i] * whitened[t * ld + wide + j]
                else:
                    entry = -self.spread[i, j] / self.precision[own + i]
                self.posterior[places[i], places[j]] = self.posterior[places[j], places[i]] = entry
        return self.grouping.spend(NODE_WORK)

    cdef double* _room_for_node(self, idx width) except NULL nogil:
        if self.solved.shape[0] <= self.q * width:
            with gil:
                self.solved = buffer(0, self.q * width)[0]
        return &self.solved[0]

    cdef int forward(self, double* b, idx width) except -1 nogil:
        """b = L⁻¹Λ b"""
        cdef idx node, q, members, wide, ld, start = self.size - self.n_dense
        cdef const double* whitened
        cdef const idx* member
        cdef double* solved = self._room_for_node(width)
        cdef double* dense = &b[start * width]
        for node in range(self.node_factor.shape[0]):
            q, member = self.count[self.node_factor[node]], &self.member[self.member_start[node]]
            members = self.member_start[node + 1] - self.member_start[node]
            wide, whitened = padded(members), &self.whitened[self.panel_start[node]]
            ld = wide + padded(q)
            multiply(solved, width, &whitened[wide], ld, 1, &b[member[0] * width], width, q, q, width, 0)
            memcpy(&b[member[0] * width], solved, q * width * sizeof(double))
            multiply_into(b, width, &member[q], &whitened[q], 1, ld, solved, width, members - q, q, width, -1)
            self.grouping.spend(q * members * width / 2 + NODE_WORK)
        scale_rows(dense, width, dense, width, &self.root_gamma[start], self.n_dense, width)
        return solve_blocked(&self.front[self.corner, self.corner], self.front.shape[1], self.n_dense, dense,
                             width, width, False, self.grouping)

    cdef int backward(self, double* b, idx width) except -1 nogil:
        """b = Λ L⁻ᵀ b. After `forward`, that turns ZᵀW x into the BLUPs Γ ZᵀV⁻¹x."""
        cdef idx node, q, members, wide, ld, start = self.size - self.n_dense
        cdef const double* whitened
        cdef const idx* member
        cdef double* solved = self._room_for_node(width)
        cdef double* dense = &b[start * width]
        solve_blocked(&self.front[self.corner, self.corner], self.front.shape[1], self.n_dense, dense, width,
                      width, True, self.grouping)
        scale_rows(dense, width, dense, width, &self.root_gamma[start], self.n_dense, width)
        for node in range(self.node_factor.shape[0] - 1, -1, -1):
            q, member = self.count[self.node_factor[node]], &self.member[self.member_start[node]]
            members = self.member_start[node + 1] - self.member_start[node]
            wide, whitened = padded(members), &self.whitened[self.panel_start[node]]
            ld = wide + padded(q)
            memcpy(solved, &b[member[0] * width], q * width * sizeof(double))
            multiply_from(solved, width, &whitened[q], ld, 1, b, width, &member[q], q, members - q, width, -1)
            multiply(&b[member[0] * width], width, &whitened[wide], 1, ld, solved, width, q, q, width, 0)
            self.grouping.spend(q * members * width / 2 + NODE_WORK)
        return 0

    cdef int add_to_effects(self, double* b, const double* tile, idx ld, idx first, idx count,
                            idx width) except -1 nogil:
        """b += ZᵀW^½ tile, for a tile of `count` rows."""
        scatter_rows(b, width, &self.effect[first, 0], 0, &self.z[first, 0], self.q, tile, ld, count, width)
        return self.grouping.spend(self.q * count * width / 2)

    cdef int take_from_rows(self, double* tile, idx ld, idx first, idx count, const double* b,
                            idx width) except -1 nogil:
        """tile -= W^½ Z b"""
        subtract_rows(tile, ld, &self.effect[first, 0], 0, &self.z[first, 0], self.q, b, width, count, width)
        return self.grouping.spend(self.q * count * width / 2)
