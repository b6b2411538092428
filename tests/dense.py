"""The objective by dense linear algebra, and the best subset by brute force. Nothing here uses the solver."""

import itertools

import numpy as np
from scipy import optimize


def covariance(z, gamma, group, weights=None):
    """V = W⁻¹ + Z Γ Zᵀ within groups, as one n × n matrix."""
    weights = np.ones(len(group)) if weights is None else weights
    return np.diag(1 / weights) + (group[:, None] == group) * ((z * gamma) @ z.T)


def objective(y, x, beta, z, gamma, group, weights=None, shrinkage=0.0):
    """log det V + n log S."""
    v, residual = covariance(z, gamma, group, weights), y - x @ beta
    return np.linalg.slogdet(v)[1] + len(y) * np.log(residual @ np.linalg.solve(v, residual) + shrinkage)


def deviance(value, n):
    """-2 log-likelihood from the objective."""
    return value + n * (1 + np.log(2 * np.pi / n))


class Subsets:
    """Maximum-likelihood fits of any support, each with a fixed and a random intercept."""

    def __init__(self, data):
        self.names = [name for name in data if name.startswith("x")]
        columns = np.column_stack([np.ones(len(data)), data[self.names], data["y"]])
        self.grams = np.array(
            [part.T @ part for g in set(data["group"]) if len(part := columns[data["group"] == g])]
        )
        self.n = len(data)

    def _value_and_slope(self, gamma, fixed, random):
        both = [*fixed, -1]
        zz, za = self.grams[:, random][:, :, random], self.grams[:, random][:, :, both]
        inner = np.eye(len(random)) + zz * gamma
        solved = np.linalg.solve(inner, np.concatenate([za, zz], axis=2))
        zva, zvz = solved[:, :, : len(both)], solved[:, :, len(both) :]
        total = self.grams.sum(0)[np.ix_(both, both)] - np.einsum("gja,j,gjb->ab", za, gamma, zva)
        mix = np.append(-np.linalg.solve(total[:-1, :-1], total[:-1, -1]), 1)
        squares = mix @ total @ mix
        slope = np.einsum("gjj->j", zvz) - self.n / squares * ((zva @ mix) ** 2).sum(0)
        return np.linalg.slogdet(inner)[1].sum() + self.n * np.log(squares), slope

    def deviance(self, roles):
        """`roles` has 0, 1 or 2 for each column: absent, fixed or random."""
        return self._fit(roles)[0]

    def _fit(self, roles):
        """The deviance, and the columns whose variance came out as zero."""
        fixed, random = ([0] + [j + 1 for j, role in enumerate(roles) if role >= least] for least in (1, 2))
        found = optimize.minimize(
            self._value_and_slope,
            np.full(len(random), 0.1),
            args=(fixed, random),
            jac=True,
            bounds=[(0, None)] * len(random),
            options={"ftol": 1e-13, "gtol": 1e-7},
        )
        zeros = [j - 1 for j, gamma in zip(random, found.x, strict=True) if j and not gamma]
        return deviance(found.fun, self.n), zeros

    def roles(self, result):
        return tuple((name in result.fixed_terms) + (name in result.random_terms) for name in self.names)

    def everything(self):
        """The deviance of all 3^p supports. A fit with a zero variance also stands for those without it."""
        known = {}
        for roles in itertools.product((2, 1, 0), repeat=len(self.names)):
            if roles not in known:
                value, zeros = self._fit(roles)
                same = itertools.product(*[(1, 2) if j in zeros else (role,) for j, role in enumerate(roles)])
                known.update(dict.fromkeys(same, value))
        return known


def penalty(roles, alpha):
    return sum(alpha * (role >= 1) + (1 - alpha) * (role == 2) for role in roles)
