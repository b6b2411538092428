"""The two block updates for one column, priced from three numbers a group.

With x the centred column and z the uncentred one, a_i = zᵀV_i⁻¹z, b_i = zᵀV_i⁻¹r and c_i = zᵀV_i⁻¹x; and in
total A = xᵀV⁻¹x and B = xᵀV⁻¹r, each with its ridge term. A change (δβ, δγ) gives, exactly,

    Δ log det = Σ log(1 + δγ a_i)
    ΔS        = -2 δβ B + δβ² A - Σ δγ (b_i - δβ c_i)² / (1 + δγ a_i)

With several factors, this leaves out the products z_iᵀV⁻¹z_j between groups, so it is exact only for δγ = 0.
"""

from libc.math cimport INFINITY, fabs, log, log1p
from libc.string cimport memset

from ..linalg.dense cimport block_sums, buffer, padded

# The search for the best δγ. Its result only starts a fit, so it can be rough.
cdef idx MOST_STEPS = 30
cdef double SETTLED = 1e-6  # the fall that a step promises, in units of the objective
cdef double LEAST_CURVATURE = 0.2  # as a share of the expected; below it, the step is Fisher scoring's
cdef double LONGEST_STEP = 100  # in units of a typical group's 1 / a
cdef double LEAST_SQUARES = 1e-12  # the share of S that rounding may leave of an exact fit
cdef double BOUND_SLACK = 1e-9  # rounding must not make the proximal step's bound seem to fail


cdef class Block:
    def __init__(self, idx n_groups):
        self.n_groups = n_groups
        self.a, self.b, self.c, self.z1 = buffer(3, n_groups)

    cdef int set_scale(self, Likelihood likelihood) except -1 nogil:
        self.n, self.squares = likelihood.n * likelihood.profiled, likelihood.squares
        return 0

    cdef int resize(self, idx n_groups) except -1 nogil:
        """Use fewer groups than there is room for."""
        cdef idx i
        self.n_groups = n_groups
        for i in range(n_groups, padded(n_groups)):
            self.a[i] = self.b[i] = self.c[i] = 0
        return 0

    cdef int hold_beta(self) except -1 nogil:
        """Price the variance alone from now on."""
        memset(&self.c[0], 0, self.n_groups * sizeof(double))
        self.xr, self.xx = 0, 1
        return 0

    cdef int _sum(self, double d_beta, double d_gamma) except -1 nogil:
        block_sums(&self.sums, &self.a[0], &self.b[0], &self.c[0], padded(self.n_groups), d_gamma, d_beta)
        return 0

    cdef double precision(self) noexcept nogil:
        return self.n / self.squares if self.n else 1

    cdef double loss(self, double d_squares) noexcept nogil:
        """The change in the objective for a change in S."""
        return self.n * log1p(max(d_squares / self.squares, 1e-15 - 1)) if self.n else d_squares

    cdef double log_det(self, double d_gamma) except? -1 nogil:
        cdef double total = 0, product = 1, term
        cdef idx i
        for i in range(self.n_groups if d_gamma else 0):
            term = 1 + d_gamma * self.a[i]
            if term <= 0:  # rounding, on removing a variance that explains nearly everything
                return INFINITY
            product *= term
            if not 1e-150 < product < 1e150:
                total, product = total + log(product), 1
        return total + log(product)

    cdef double change(self, double d_beta, double d_gamma) except? -1 nogil:
        cdef double d_squares = d_beta * (d_beta * self.xx - 2 * self.xr)
        if d_gamma:
            self._sum(0, d_gamma)
            d_squares -= d_gamma * (self.sums.bb - d_beta * (2 * self.sums.bc - d_beta * self.sums.cc))
        return self.log_det(d_gamma) + self.loss(d_squares)

    cdef double best_change(self, double d_gamma) except? -1 nogil:
        """The change at the best δβ for this δγ."""
        cdef double xx = self.xx, xr = self.xr, d_squares = 0
        if d_gamma:
            self._sum(0, d_gamma)
            xx, xr = xx - d_gamma * self.sums.cc, xr - d_gamma * self.sums.bc
            d_squares = -d_gamma * self.sums.bb
        return self.log_det(d_gamma) + self.loss(d_squares - (xr * xr / xx if xx > 0 else 0))

    cdef double best_variance(self) except -1 nogil:
        """The best δγ ≥ 0.

        The slope in δγ is P - N, with P = Σ a d, N = Σ e² d² / σ², d = 1 / (1 + δγ a) and e = b - δβ c.
        Newton's method runs on P / N = 1, which is linear if the groups are alike. It starts inside, as a
        slope that is positive at zero can hide a lower minimum.
        """
        cdef double d_beta = self.xr / self.xx, d_gamma, xx, xr, precision, p, n, curve, step
        cdef idx _
        self._sum(d_beta, 0)
        if not self.sums.aa > 0:
            return 0
        d_gamma = self.sums.a / self.sums.aa
        for _ in range(MOST_STEPS):
            self._sum(d_beta, d_gamma)
            xx, xr = self.xx - d_gamma * self.sums.cc, self.xr - d_gamma * self.sums.bc
            if not xx > 0:
                break
            precision = self.n / max(self.squares - d_gamma * self.sums.bb - xr * xr / xx,
                                     LEAST_SQUARES * self.squares) if self.n else 1
            p, n = self.sums.a, precision * self.sums.ee
            curve = 2 * precision * self.sums.eea * p - self.sums.aa * n
            step = (n - p) * (n / curve if curve > LEAST_CURVATURE * self.sums.aa * n else 1 / self.sums.aa)
            step = min(max(step, -d_gamma), LONGEST_STEP * p / self.sums.aa)
            d_gamma += step
            if fabs(step * (n - p)) + precision * xx * (xr / xx - d_beta) ** 2 < SETTLED:
                break
            d_beta = xr / xx
        return d_gamma

    cdef double take_over(self, Block other, const double* link, double old, double* gamma) except? -1 nogil:
        """The price, with β held, of removing another column's variance `old` and taking the best `gamma`.

        `link` has each group's zᵀV⁻¹z for the two columns. The removal is a rank-one update of this block.
        """
        cdef double change = other.log_det(-old), d_squares = 0, share
        cdef idx i
        gamma[0] = 0
        if change == INFINITY:
            return change
        for i in range(self.n_groups):
            share = old / (1 - old * other.a[i])
            d_squares += share * other.b[i] ** 2
            self.a[i] += share * link[i] * link[i]
            self.b[i] += share * link[i] * other.b[i]
        change += self.loss(d_squares)
        self.hold_beta()
        self.squares += d_squares
        gamma[0] = self.best_variance()
        change += self.change(0, gamma[0])
        self.squares = other.squares
        return change

    cdef int price_exact(self, Prices* out, double beta, double gamma, bint may_vary) except -1 nogil:
        """The least change that each role allows."""
        out.absent, out.fixed = self.change(-beta, -gamma), self.best_change(-gamma)
        out.random, out.variance_ratio = 0 if gamma else out.fixed, gamma
        if may_vary and not gamma and self.xx > 0:
            out.variance_ratio = self.best_variance()
            out.random = self.best_change(out.variance_ratio)
        return 0

    cdef int price_proximal(self, Prices* out, double beta, double gamma, bint may_vary) except -1 nogil:
        """Each role's minimum of the quadratic bound about a gradient step of length 1 / L.

        Taking the role with the least bound plus penalty is the paper's hierarchical threshold. L doubles
        from the curvature in β until the bound holds at all three points.
        """
        cdef double precision = self.precision()
        cdef double lipschitz = max(2 * precision * self.xx, 1e-100)
        cdef bint holds = False
        self._sum(0, 0)
        self.slope_beta = -2 * precision * self.xr
        self.slope_gamma = self.sums.a - precision * self.sums.bb if may_vary else 0
        while not holds and lipschitz < 1e100:
            out.variance_ratio, holds = max(gamma - self.slope_gamma / lipschitz, 0), True
            out.absent = self._bound(-beta, -gamma, lipschitz, &holds)
            out.fixed = self._bound(-self.slope_beta / lipschitz, -gamma, lipschitz, &holds)
            out.random = self._bound(-self.slope_beta / lipschitz, out.variance_ratio - gamma, lipschitz,
                                     &holds)
            lipschitz *= 2
        return 0

    cdef double _bound(self, double d_beta, double d_gamma, double lipschitz, bint* holds) except? -1 nogil:
        """The quadratic bound on a change. `holds` is cleared if the change exceeds it."""
        cdef double bound = (self.slope_beta * d_beta + self.slope_gamma * d_gamma
                             + lipschitz * (d_beta * d_beta + d_gamma * d_gamma) / 2)
        holds[0] = holds[0] and self.change(d_beta, d_gamma) <= bound + BOUND_SLACK * (1 + fabs(bound))
        return bound
