"""Independent answers: the authors' own, and the paper's algorithm on dense NumPy matrices."""

from functools import reduce
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

# name: seed, samples, shape, rank, noise, active rows
DENSE_CASES = {
    "cube": (1, 2000, (10, 10, 10), (3, 3, 3), 5, None),
    "uneven": (2, 3000, (12, 16, 9), (2, 4, 3), 5, None),
    "larger": (3, 4000, (20, 20, 20), (3, 3, 3), 5, None),
    "rank5": (4, 4000, (10, 10, 10), (5, 5, 5), 5, None),
    "matrix": (5, 4000, (50, 50), (2, 2), 10, None),
    "matrix_uneven": (6, 3000, (30, 45), (4, 4), 10, None),
}
SPARSE_CASES = {f"sparse{seed}": (seed, 3000, (20, 20, 20), (3, 3, 3), 5, 8) for seed in range(11, 16)}


def authors_case(name):
    """x, y, the truth and the authors' estimate. The order of the draws defines the problem."""
    seed, n, shape, rank, noise, active = (DENSE_CASES | SPARSE_CASES)[name]
    draw = np.random.RandomState(seed)
    core, factors = draw.standard_normal(rank), []
    for size in zip(shape, rank, strict=True):
        factors.append(draw.standard_normal(size))
        if active:
            factors[-1][draw.permutation(size[0])[active:]] = 0
    truth = kron(factors) @ core.ravel()
    x = draw.standard_normal((n, len(truth)))
    y = x @ truth + noise * draw.standard_normal(n)
    with np.load(Path(__file__).parent / "fixtures" / "authors_estimates.npz") as estimates:
        return x.reshape(n, *shape), y, truth.reshape(shape), estimates[name]


def kron(matrices):
    return reduce(np.kron, matrices)


def matricise(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def textbook_islet(x, y, rank):
    """The paper's order-d algorithm, line by line, with explicit Kronecker products."""
    n, shape, modes = len(y), x.shape[1:], range(len(rank))
    covariance = np.tensordot(y, x, 1) / n
    u = [np.linalg.svd(matricise(covariance, k))[0][:, : rank[k]] for k in modes]

    def others(k):
        return kron(u[:k] + u[k + 1 :])

    for _ in range(100):
        for k in modes:
            u[k] = np.linalg.svd(matricise(covariance, k) @ others(k))[0][:, : rank[k]]
    core = (kron(u).T @ covariance.ravel()).reshape(rank)
    v = [np.linalg.qr(matricise(core, k).T)[0] for k in modes]
    rest = [np.linalg.svd(u[k])[0][:, rank[k] :] for k in modes]
    blocks = [x.reshape(n, -1) @ kron(u)]
    for k in modes:
        right = others(k) @ v[k]
        blocks.append(np.array([(rest[k].T @ matricise(sample, k) @ right).ravel() for sample in x]))
    solution = np.linalg.lstsq(np.hstack(blocks), y)[0]
    body, *arms = np.split(solution, np.cumsum([block.shape[1] for block in blocks])[:-1])
    lifted = []
    for k in modes:
        joint = matricise(body.reshape(rank), k) @ v[k]
        lifted.append((u[k] @ joint + rest[k] @ arms[k].reshape(-1, rank[k])) @ np.linalg.inv(joint))
    return (kron(lifted) @ body).reshape(shape)


def dense_wide_ridge(x, y, width, penalty):
    """Ridge on the projections onto each mode's leading eigenvectors: the coefficient and the intercept."""
    centred = x - x.mean(0)
    fibres = [matricise(centred, k + 1) for k in range(len(width))]
    basis = kron([np.linalg.eigh(each @ each.T)[1][:, -w:] for each, w in zip(fibres, width, strict=True)])
    sketches = centred.reshape(len(x), -1) @ basis
    solution = basis @ np.linalg.solve(sketches.T @ sketches + penalty * np.eye(basis.shape[1]), sketches.T @ y)
    return solution.reshape(x.shape[1:]), y.mean() - x.mean(0).ravel() @ solution


def dense_evidence(sketches, y, covariance, penalty):
    """The log Bayes factor of a Gaussian prior against no signal, from n × n matrices, with the noise profiled out."""
    n = len(y) - 1
    contrasts = np.linalg.svd(np.eye(len(y)) - 1 / len(y))[0][:, :n].T
    sketches, y = contrasts @ sketches, contrasts @ y
    marginal = np.eye(n) + sketches @ covariance @ sketches.T / penalty
    return -(n * np.log(y @ np.linalg.solve(marginal, y) / (y @ y)) + np.linalg.slogdet(marginal)[1]) / 2


def scikit_learn_fit(x, y, weights, family, ridge):
    """Its coefficients (outputs, entries) on flat rows."""
    exact, rows = {"tol": 1e-10, "max_iter": 2000}, np.asarray(x, float).reshape(len(x), -1)
    if family == "gaussian":
        model = Ridge(ridge)
    elif family == "poisson":
        model = PoissonRegressor(alpha=ridge / float(weights.sum()), **exact)
    else:
        model = LogisticRegression(C=1 / ridge if ridge else np.inf, **exact)
    return model.fit(rows, np.asarray(y), np.asarray(weights, float)).coef_.reshape(-1, rows.shape[1])
