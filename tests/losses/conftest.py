import numpy as np
import pytest


@pytest.fixture(scope="session")
def glm():
    """Fit a generalised linear model by Newton's method in NumPy; return the coefficients, means and covariance."""

    def fit(y, design, mean, variance, slope, offset=0, weights=1):
        beta = np.zeros(design.shape[1])
        for _ in range(200):
            mu = mean(design @ beta + offset)
            information = design.T @ ((weights * slope(mu) ** 2 / variance(mu))[:, None] * design)
            step = np.linalg.pinv(information) @ design.T @ (weights * (y - mu) * slope(mu) / variance(mu))
            beta += step / max(1, np.abs(step).max())
        return beta, mu, np.linalg.pinv(information)

    return fit
